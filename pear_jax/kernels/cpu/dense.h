// A linear map, and an MLP whose hidden layer never leaves the cache.
// The MLP's widths are whole vectors. `d_x` is the gradient with respect to x.
#pragma once

#include "functions.h"
#include "rows.h"

namespace dense {

using Blocks = std::initializer_list<Matrix>;  // at most three

// A kernel or its transpose, copied so that each panel of columns is contiguous. Read in place,
// a panel's rows would compete for a few cache sets.
class Packed {
 public:
  Packed(Matrix kernel, Index inputs, Index outputs, bool transposed)
      : inputs_(inputs), outputs_(outputs), padded_(round_up(outputs, kLanes)),
        panels_(padded_, inputs, Scratch::kUncleared) {
    for_panels(padded_, [&](Index column, int vectors) {
      const Matrix panel{panels_.at(column), vectors * kLanes};
      const Index width = lesser(panel.stride, outputs - column);
      if (width < panel.stride) memset(panel.data, 0, inputs * panel.stride * sizeof(float));
      if (transposed) transpose(kernel.from(column), panel, width, inputs);
      else copy(kernel.from(0, column), panel, inputs, width);
    });
  }

  // y = x kernel + bias, where the bias is whole vectors or null. Meanwhile, the blocks of rows
  // that are needed next come from memory, a few lines with each tile.
  APART void apply(Matrix x, const float* bias, Matrix y, Index rows, Blocks next) const {
    const Index tiles = kBlock / kTileRows * divide_up(outputs_, 3 * kLanes);
    struct { const float* at; Index share; } upcoming[3] = {};
    Index count = 0;
    for (Matrix block : next)
      upcoming[count++] = {block.data, divide_up(kBlock * block.stride, tiles)};
    alignas(64) float spare[kTileRows * 3 * kLanes];  // takes a tile that would overrun y's rows
    for_panels(padded_, [&](Index column, auto vectors) INLINED {
      const bool ragged = column + vectors * kLanes > outputs_;
      auto start = [=](Index, Index c) INLINED {
        return bias ? load(bias + column + c) : Vector{};
      };
      for (Index first = 0; first < rows; first += kTileRows) {
        for (Index i = 0; i < count; upcoming[i].at += upcoming[i].share, ++i)
          for (Index k = 0; k < upcoming[i].share; k += kLine)
            __builtin_prefetch(upcoming[i].at + k);
        const Index height = lesser(kTileRows, rows - first);
        const Matrix tile = ragged ? Matrix{spare, 3 * kLanes} : y.from(first, column);
        multiply_panel<vectors>(x.from(first), {panels_.at(column), vectors * kLanes}, height, 0,
                                inputs_, start, into(tile));
        if (ragged) copy(tile, y.from(first, column), height, outputs_ - column);
      }
    });
  }

 private:
  Index inputs_, outputs_, padded_;
  Scratch panels_;
};

// The (inputs, outputs) kernel at operand `index`, and the bias that follows it.
struct Layer {
  Index inputs, outputs;
  Scratch bias;
  Packed kernel;

  Layer(Call call, int index)
      : inputs(call.size(index, 0)), outputs(call.size(index, 1)),
        bias(1, round_up(outputs, kLanes)),
        kernel({call.input(index), outputs}, inputs, outputs, false) {
    if (call.input(index + 1)) copy_row(call.input(index + 1), bias.data, outputs);
  }

  void apply(Matrix x, Matrix y, Index rows, Blocks next) const {
    kernel.apply(x, bias.data, y, rows, next);
  }
};

// The backward pass of that layer.
struct Reverse {
  Index inputs, outputs;
  Packed kernel;

  Reverse(Call call, int index, bool input_wanted = true)
      : inputs(call.size(index, 0)), outputs(call.size(index, 1)),
        kernel({call.input(index), outputs}, outputs, input_wanted ? inputs : 0, true) {}

  Shape kernel_shape() const { return {inputs, outputs}; }
  Shape bias_shape() const { return {1, outputs}; }
  Index parameters() const { return kernel_shape().size() + bias_shape().size(); }

  // Adds the gradients of the kernel and the bias to `sums`. d_y's rows are whole vectors.
  void add_gradients(Matrix x, Matrix d_y, float* sums, Index rows) const {
    const Matrix d_kernel{sums, kernel_shape().stride()};
    float* const d_bias = d_kernel.at(inputs);
    for (Index r = 0; r < rows; ++r)
      for (Index c = 0; c < outputs; c += kLanes)
        store(d_bias + c, load(d_bias + c) + load(d_y.at(r, c)));
    add_product(transposed(x), d_y, d_kernel, inputs, d_kernel.stride, rows);
  }

  // Does that, then writes d_x, which may be x.
  void pull_back(Matrix x, Matrix d_y, Matrix d_x, float* sums, Index rows, Blocks next) const {
    add_gradients(x, d_y, sums, rows);
    kernel.apply(d_y, nullptr, d_x, rows, next);
  }
};

// A block of the hidden layer. The extra cache line spreads a column over all cache sets.
struct Hidden : Scratch {
  explicit Hidden(Index width)
      : Scratch(kBlock, round_up(width, Bundle::kFloats) + kLine), width(width) {}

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
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r), next = r + count;
      layer.apply(x.from(r), y.from(r), count, {x.from(next), y.from(next)});
    }
  });
}

// d_x is empty if it is not wanted.
inline void linear_backward(Call call) {
  const dense::Reverse layer(call, 1, call.output(0));
  const Matrix x{call.input(0), layer.inputs}, d_x{call.output(0), layer.inputs};
  const Matrix d_y{call.input(3), layer.outputs};
  const auto shapes = {layer.kernel_shape(), layer.bias_shape()};
  const bool ragged = layer.outputs % kLanes;
  sum_over_rows(call, call.size(0, 0), shapes, 1, [&](Index first, Index rows, float* sums) {
    const Scratch padded(ragged ? kBlock : 0, layer.bias_shape().stride());
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r), next = r + count;
      if (ragged) copy(d_y.from(r), padded, count, layer.outputs);
      const Matrix d = ragged ? Matrix(padded) : d_y.from(r);
      if (!d_x.data) layer.add_gradients(x.from(r), d, sums, count);
      else layer.pull_back(x.from(r), d, d_x.from(r), sums, count,
                           {x.from(next), d_y.from(next), d_x.from(next)});
    }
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
      expand.apply(x.from(r), hidden, count, {y.from(r)});
      hidden.for_bundles(count, [=](Index at) INLINED {
        Gelu(Bundle::at(h + at)).value().put(h + at);
      });
      contract.apply(hidden, y.from(r), count, {x.from(r + count)});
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
  const auto shapes = {expand.kernel_shape(), expand.bias_shape(), contract.kernel_shape(),
                       contract.bias_shape()};
  sum_over_rows(call, call.size(0, 0), shapes, 1, [&](Index first, Index rows, float* sums) {
    const dense::Hidden hidden(width), slopes(width);
    float *const h = hidden.data, *const slope = slopes.data;
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r);
      again.apply(x.from(r), hidden, count, {d_y.from(r)});
      hidden.for_bundles(count, [=](Index at) INLINED {
        const Gelu gelu(Bundle::at(h + at));
        gelu.value().put(h + at);
        gelu.slope().put(slope + at);
      });
      contract.pull_back(hidden, d_y.from(r), hidden, sums + expand.parameters(), count,
                         {d_x.from(r)});
      hidden.for_bundles(count, [=](Index at) INLINED {
        const Bundle d = Bundle::at(h + at), factor = Bundle::at(slope + at);
        EACH(d[i] * factor[i]).put(h + at);
      });
      expand.pull_back(x.from(r), hidden, d_x.from(r), sums, count, {x.from(r + count)});
    }
  });
}
