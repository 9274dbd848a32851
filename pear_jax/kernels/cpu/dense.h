// A linear map, and an MLP whose hidden layer never leaves the cache.
// Widths are whole vectors. `d_x` is the gradient with respect to x.
#pragma once

#include "functions.h"
#include "rows.h"

namespace dense {

// A kernel or its transpose, copied so that each panel of columns is contiguous. Read in place,
// a panel's rows would compete for a few cache sets.
class Packed {
 public:
  Packed(Matrix kernel, Index inputs, Index outputs, bool transposed)
      : inputs_(inputs), outputs_(outputs), panels_(outputs, inputs, Scratch::kUncleared) {
    for_panels(outputs, [&](Index column, int vectors) {
      const Matrix panel{panels_.at(column), vectors * kLanes};
      if (transposed) transpose(kernel.from(column), panel, panel.stride, inputs);
      else copy(kernel.from(0, column), panel, inputs, panel.stride);
    });
  }

  // y = x kernel + bias, where the bias may be null.
  APART void apply(Matrix x, const float* bias, Matrix y, Index rows) const {
    // While the kernel fits the second-level cache, it is best to finish a few rows at a time.
    const Index step = inputs_ * outputs_ <= 1 << 16 ? kTileRows : rows;
    for (Index first = 0; first < rows; first += step) {
      for_panels(outputs_, [&](Index column, auto vectors) INLINED {
        multiply_panel<vectors>(
            x.from(first), {panels_.at(column), vectors * kLanes}, lesser(step, rows - first), 0, inputs_,
            [=](Index, Index c) INLINED { return bias ? load(bias + column + c) : Vector{}; },
            into(y.from(first, column)));
      });
    }
  }

 private:
  Index inputs_, outputs_;
  Scratch panels_;
};

// The (inputs, outputs) kernel at operand `index`, and the bias that follows it.
struct Layer {
  Index inputs, outputs;
  const float* bias;
  Packed kernel;

  Layer(Call call, int index)
      : inputs(call.size(index, 0)), outputs(call.size(index, 1)), bias(call.input(index + 1)),
        kernel({call.input(index), outputs}, inputs, outputs, false) {}

  void apply(Matrix x, Matrix y, Index rows) const { kernel.apply(x, bias, y, rows); }
};

// The backward pass of that layer.
struct Reverse {
  Index inputs, outputs;
  Packed kernel;

  Reverse(Call call, int index)
      : inputs(call.size(index, 0)), outputs(call.size(index, 1)),
        kernel({call.input(index), outputs}, outputs, inputs, true) {}

  Index parameters() const { return (inputs + 1) * outputs; }

  // Adds the gradients of the kernel and the bias to `sums`, then writes d_x, which may be x.
  void pull_back(Matrix x, Matrix d_y, Matrix d_x, float* sums, Index rows) const {
    const Matrix d_kernel{sums, outputs};
    float* const d_bias = d_kernel.at(inputs);
    for (Index r = 0; r < rows; ++r)
      for (Index c = 0; c < outputs; c += kLanes)
        store(d_bias + c, load(d_bias + c) + load(d_y.at(r, c)));
    multiply(
        transposed(x), d_y, inputs, outputs, rows,
        [=](Index r, Index c) INLINED { return __builtin_prefetch(d_kernel.at(r, c)), Vector{}; },
        [=](Index r, Index c, Vector sum) INLINED {
          store(d_kernel.at(r, c), load(d_kernel.at(r, c)) + sum);
        });
    kernel.apply(d_y, nullptr, d_x, rows);
  }
};

// A block of the hidden layer. The extra cache line spreads a column over all cache sets.
struct Hidden : Scratch {
  explicit Hidden(Index width) : Scratch(kBlock, round_up(width, Bundle::kFloats) + 16), width(width) {}

  template <class Visit>
  INLINE void for_bundles(Index rows, Visit visit) const {
    for (Index r = 0; r < rows; ++r)
      for (Index c = 0; c < width; c += Bundle::kFloats) visit(r * stride + c);
  }

  const Index width;
};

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
    const dense::Hidden hidden(expand.outputs);
    float* const h = hidden.data;
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r);
      expand.apply(x.from(r), hidden, count);
      hidden.for_bundles(count, [=](Index i) INLINED { Gelu(Bundle::at(h + i)).value().put(h + i); });
      contract.apply(hidden, y.from(r), count);
    }
  });
}

// Computes the hidden layer again, so training keeps nothing but x.
inline void mlp_backward(Call call) {
  const dense::Layer again(call, 1);
  const dense::Reverse expand(call, 1), contract(call, 3);
  const Matrix x{call.input(0), expand.inputs}, d_x{call.output(0), expand.inputs};
  const Matrix d_y{call.input(5), contract.outputs};
  const Index width = expand.outputs;
  const auto sizes = {expand.inputs * width, width, width * contract.outputs, contract.outputs};
  sum_over_rows(call, call.size(0, 0), sizes, [&](Index first, Index rows, float* sums) {
    const dense::Hidden hidden(width), slopes(width);
    float *const h = hidden.data, *const slope = slopes.data;
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r);
      again.apply(x.from(r), hidden, count);
      hidden.for_bundles(count, [=](Index at) INLINED {
        const Gelu gelu(Bundle::at(h + at));
        gelu.value().put(h + at);
        gelu.slope().put(slope + at);
      });
      contract.pull_back(hidden, d_y.from(r), hidden, sums + expand.parameters(), count);
      hidden.for_bundles(count, [=](Index at) INLINED {
        const Bundle d = Bundle::at(h + at), factor = Bundle::at(slope + at);
        EACH(d[i] * factor[i]).put(h + at);
      });
      expand.pull_back(x.from(r), hidden, d_x.from(r), sums, count);
    }
  });
}
