// A gated MLP of two inputs side by side: contract(silu(gate) value).
// Operands: x, context, then the kernel and the bias of each of two layers. The first layer gives
// the gates and then the values, which are the second result. The hidden and output widths are
// whole vectors. `d_x` is the gradient with respect to x.
#pragma once

#include "dense.h"

namespace gated_mlp {

// Two (row, channel) arrays, read and written as if they were joined along the channels.
struct Pair {
  Matrix left, right;

  void join(Index first, Index rows, Matrix to) const {
    copy(left.from(first), to, rows, left.stride);
    copy(right.from(first), to.from(0, left.stride), rows, right.stride);
  }
  void split(Matrix from, Index first, Index rows) const {
    copy(from, left.from(first), rows, left.stride);
    copy(from.from(0, left.stride), right.from(first), rows, right.stride);
  }
};

// One vector from each of four rows, which make a bundle.
// Past the last row, rows repeat.
struct Column {
  Index rows[4], column;

  INLINE Bundle read(Matrix m) const { return EACH(load(m.at(rows[i], column))); }
  INLINE void write(Matrix m, const Bundle& values) const {
    UNROLL for (int i = 0; i < 4; ++i) store(m.at(rows[i], column), values[i]);
  }
};

template <class Visit>
INLINE void for_columns(Index rows, Index width, Visit visit) {
  for (Index r = 0, last = rows - 1; r < rows; r += 4)
    for (Index c = 0; c < width; c += kLanes)
      visit(Column{{r, lesser(r + 1, last), lesser(r + 2, last), lesser(r + 3, last)}, c});
}

APART inline void activate(Matrix both, Matrix hidden, Index rows, Index width) {
  for_columns(rows, width, [=](const Column& at) INLINED {
    const Bundle gate = at.read(both), open = sigmoid(gate), value = at.read(both.from(0, width));
    at.write(hidden, EACH(gate[i] * open[i] * value[i]));
  });
}

// Writes the gradients of the gates and values. The hidden layer's gradient becomes that layer.
APART inline void pull_back(Matrix both, Matrix hidden, Matrix d_both, Index rows, Index width) {
  for_columns(rows, width, [=](const Column& at) INLINED {
    const Bundle gate = at.read(both), open = sigmoid(gate), value = at.read(both.from(0, width));
    const Bundle d = at.read(hidden), silu = EACH(gate[i] * open[i]);
    at.write(d_both, EACH(d[i] * value[i] * (open[i] + silu[i] * (1 - open[i]))));
    at.write(d_both.from(0, width), EACH(d[i] * silu[i]));
    at.write(hidden, EACH(silu[i] * value[i]));
  });
}

struct Block : Scratch {
  explicit Block(Index width) : Scratch(kBlock, spread_stride(width), kUncleared) {}
};

}  // namespace gated_mlp

inline void gated_mlp_forward(Call call) {
  const dense::Layer expand(call, 2), contract(call, 4);
  const gated_mlp::Pair x{{call.input(0), call.size(0, 1)}, {call.input(1), call.size(1, 1)}};
  const Matrix y{call.output(0), contract.outputs}, both{call.output(1), expand.outputs};
  for_rows(call, call.size(0, 0), [&](Index first, Index rows) {
    const gated_mlp::Block joined(expand.inputs), hidden(contract.inputs);
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r), next = r + count;
      x.join(r, count, joined);
      expand.apply(joined, both.from(r), count, {x.left.from(next), x.right.from(next), y.from(r)});
      gated_mlp::activate(both.from(r), hidden, count, contract.inputs);
      contract.apply(hidden, y.from(r), count, {both.from(next)});
    }
  });
}

inline void gated_mlp_backward(Call call) {
  const dense::Reverse expand(call, 2), contract(call, 4);
  const gated_mlp::Pair x{{call.input(0), call.size(0, 1)}, {call.input(1), call.size(1, 1)}};
  const gated_mlp::Pair d_x{{call.output(0), x.left.stride}, {call.output(1), x.right.stride}};
  const Matrix d_y{call.input(6), contract.outputs}, both{call.input(7), expand.outputs};
  const auto shapes = {expand.kernel_shape(), expand.bias_shape(), contract.kernel_shape(),
                       contract.bias_shape()};
  sum_over_rows(call, call.size(0, 0), shapes, 2, [&](Index first, Index rows, float* sums) {
    const gated_mlp::Block joined(expand.inputs), hidden(contract.inputs), d_both(expand.outputs);
    for (Index r = first; r < first + rows; r += kBlock) {
      const Index count = lesser(kBlock, first + rows - r), next = r + count;
      contract.kernel.apply(d_y.from(r), nullptr, hidden, count,
                            {both.from(r), x.left.from(r), x.right.from(r)});
      gated_mlp::pull_back(both.from(r), hidden, d_both, count, contract.inputs);
      contract.add_gradients(hidden, d_y.from(r), sums + expand.parameters(), count);
      x.join(r, count, joined);
      expand.pull_back(joined, d_both, joined, sums, count,
                       {d_x.left.from(r), d_x.right.from(r), d_y.from(next)});
      d_x.split(joined, r, count);
    }
  });
}
