// A linear map, and an MLP whose hidden layer never leaves the cache.
// Widths are whole vectors. `d_x` is the gradient with respect to x.
#pragma once

#include "rows.h"

namespace dense {

constexpr Matrix kZero{nullptr, 0};

// The (inputs, outputs) kernel at operand `index`, and the bias that follows it.
struct Layer {
  Index inputs, outputs;
  Matrix kernel, bias;

  Layer(Call call, int index)
      : inputs(call.size(index, 0)), outputs(call.size(index, 1)),
        kernel{call.input(index), outputs}, bias{call.input(index + 1), 0} {}

  void apply(Matrix x, Matrix y, Index rows) const {
    multiply(x, kernel, bias, y, rows, outputs, inputs);
  }
};

class Reverse : public Layer {
 public:
  Reverse(Call call, int index) : Layer(call, index), transposed_(outputs, inputs) {
    transpose(kernel, transposed_, inputs, outputs);
  }

  Index parameters() const { return (inputs + 1) * outputs; }

  // Adds the gradients of the kernel and the bias to `sums`, then writes d_x, which may be x.
  void pull_back(Matrix x, Matrix d_y, Matrix d_x, float* sums, Index rows) const {
    const Matrix d_kernel{sums, outputs};
    multiply(transposed(x), d_y, d_kernel, d_kernel, inputs, outputs, rows);
    for (Index c = 0; c < outputs; c += kLanes) {
      Vector sum = {};
      for (Index r = 0; r < rows; ++r) sum += load(d_y.at(r, c));
      store(d_kernel.at(inputs, c), load(d_kernel.at(inputs, c)) + sum);
    }
    multiply(d_y, transposed_, kZero, d_x, rows, inputs, outputs);
  }

 private:
  Scratch transposed_;
};

struct Gelu {
  Vector value, slope;
};

// x Phi(x), with the normal distribution's tail from Abramowitz and Stegun's formula 26.2.17.
// Its error, under 7.5e-8, is that of rounding Phi to float32.
INLINE Gelu gelu(Vector x) {
  const Vector t = 1 / (1 + 0.2316419f * maximum(x, -x));
  const Vector density = 0.3989422804f * power_of_two(x * x * (-0.5f * kLog2E));
  Vector series = (1.330274429f * t - 1.821255978f) * t + 1.781477937f;
  series = ((series * t - 0.356563782f) * t + 0.319381530f) * t;
  const Vector tail = density * series, below = x < 0 ? tail : 1 - tail;
  return {x * below, below + x * density};
}

}  // namespace dense

// Operands: x, kernel, bias.
inline void linear_forward(Call call) {
  const dense::Layer layer(call, 1);
  const Matrix x{call.input(0), layer.inputs}, y{call.output(0), layer.outputs};
  for_rows(call, call.size(0, 0), [&](Index first, Index rows) {
    for (Index r = first; r < first + rows; r += kBlock)
      layer.apply(x.from(r), y.from(r), lesser(kBlock, first + rows - r));
  });
}

inline void linear_backward(Call call) {
  const dense::Reverse layer(call, 1);
  const Matrix x{call.input(0), layer.inputs}, d_x{call.output(0), layer.inputs};
  const Matrix d_y{call.input(3), layer.outputs};
  const auto sizes = {layer.inputs * layer.outputs, layer.outputs};
  sum_over_rows(call, call.size(0, 0), sizes, [&](Index first, Index rows, float* sums) {
    for (Index r = first; r < first + rows; r += kBlock)
      layer.pull_back(x.from(r), d_y.from(r), d_x.from(r), sums, lesser(kBlock, first + rows - r));
  });
}

// Operands: x, then the kernel and the bias of each of two layers.
inline void mlp_forward(Call call) {
  const dense::Layer expand(call, 1), contract(call, 3);
  const Matrix x{call.input(0), expand.inputs}, y{call.output(0), contract.outputs};
  for_rows(call, call.size(0, 0), [&](Index first, Index rows) {
    const Scratch hidden(kBlock, expand.outputs, Scratch::kUncleared);
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r);
      expand.apply(x.from(r), hidden, count);
      for (float *h = hidden.data, *end = hidden.at(count); h < end; h += kLanes)
        store(h, dense::gelu(load(h)).value);
      contract.apply(hidden, y.from(r), count);
    }
  });
}

// Computes the hidden layer again, so training keeps nothing but x.
inline void mlp_backward(Call call) {
  const dense::Reverse expand(call, 1), contract(call, 3);
  const Matrix x{call.input(0), expand.inputs}, d_x{call.output(0), expand.inputs};
  const Matrix d_y{call.input(5), contract.outputs};
  const Index width = expand.outputs;
  const auto sizes = {expand.inputs * width, width, width * contract.outputs, contract.outputs};
  sum_over_rows(call, call.size(0, 0), sizes, [&](Index first, Index rows, float* sums) {
    const Scratch hidden(kBlock, width, Scratch::kUncleared);
    const Scratch slopes(kBlock, width, Scratch::kUncleared);
    float *const h = hidden.data, *const slope = slopes.data;
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r), size = count * width;
      expand.apply(x.from(r), hidden, count);
      for (Index i = 0; i < size; i += kLanes) {
        const dense::Gelu activated = dense::gelu(load(h + i));
        store(h + i, activated.value);
        store(slope + i, activated.slope);
      }
      contract.pull_back(hidden, d_y.from(r), hidden, sums + expand.parameters(), count);
      for (Index i = 0; i < size; i += kLanes) store(h + i, load(h + i) * load(slope + i));
      expand.pull_back(x.from(r), hidden, d_x.from(r), sums, count);
    }
  });
}
