// LayerNorm in one pass over memory. Operands: x (row, channel), scale, bias, epsilon.
// The width is whole vectors. `d_x` is the gradient with respect to x.
#pragma once

#include "rows.h"

namespace layer_norm {

// Up to four rows, which share the cost of summing across lanes. The variance is taken around
// the mean, so a large offset does no harm.
struct Rows {
  Matrix x;
  Index count, width;
  Four mean, inverse_deviation;

  INLINE Rows(Matrix first, Index left, float epsilon)
      : x(first), count(lesser(left, 4)), width(first.stride) {
    mean = average([&](Index r, Index c) INLINED { return load(x.at(r, c)); });
    const Four variance =
        average([&](Index r, Index c) INLINED { return centred(r, c) * centred(r, c); });
    UNROLL for (int r = 0; r < 4; ++r)
      inverse_deviation[r] = __builtin_sqrtf(variance[r] + epsilon);
    inverse_deviation = 1 / inverse_deviation;
  }

  // Each row's mean of term(row, column).
  template <class Term>
  INLINE Four average(Term term) const {
    Vector sums[4] = {};
    for_vectors([&](int r, Index c) INLINED { sums[r] += term(r, c); });
    return sum_each(sums) * (1.0f / width);
  }

  template <class Visit>
  INLINE void for_vectors(Visit visit) const {
    for (Index c = 0; c < width; c += kLanes)
      UNROLL for (int r = 0; r < 4; ++r) if (r < count) visit(r, c);
  }

  INLINE Vector centred(Index r, Index c) const { return load(x.at(r, c)) - mean[r]; }
  INLINE Vector standard(Index r, Index c) const { return centred(r, c) * inverse_deviation[r]; }
};

// Calls visit(first row, row count) with a constant count of four wherever it can.
template <class Visit>
INLINE void in_fours(Index first, Index rows, Visit visit) {
  for (; rows >= 4; first += 4, rows -= 4) visit(first, 4);
  if (rows) visit(first, rows);
}

}  // namespace layer_norm

inline void layer_norm_forward(Call call) {
  const Index width = call.size(0, 1);
  const Matrix x{call.input(0), width}, y{call.output(0), width};
  const float *scale = call.input(1), *bias = call.input(2), epsilon = *call.input(3);
  for_rows(call, call.size(0, 0), [=](Index start, Index length) {
    layer_norm::in_fours(start, length, [=](Index first, Index count) INLINED {
      const layer_norm::Rows rows(x.from(first), count, epsilon);
      rows.for_vectors([&](int r, Index c) INLINED {
        store(y.at(first + r, c), rows.standard(r, c) * load(scale + c) + load(bias + c));
      });
    });
  });
}

inline void layer_norm_backward(Call call) {
  const Index width = call.size(0, 1);
  const Matrix x{call.input(0), width}, d_x{call.output(0), width}, d_y{call.input(4), width};
  const float *scale = call.input(1), epsilon = *call.input(3);
  const auto shapes = {Shape{1, width}, Shape{1, width}};
  sum_over_rows(call, call.size(0, 0), shapes, 1, [=](Index start, Index length, float* sums) {
    float *d_scale = sums, *d_bias = sums + width;
    layer_norm::in_fours(start, length, [=](Index first, Index count) INLINED {
      const layer_norm::Rows rows(x.from(first), count, epsilon);
      const auto d = from(d_y.from(first));
      const auto scaled = [&](int r, Index c) INLINED { return d(r, c) * load(scale + c); };
      const Four mean = rows.average(scaled);
      const Four along =
          rows.average([&](int r, Index c) INLINED { return scaled(r, c) * rows.standard(r, c); });
      rows.for_vectors([&](int r, Index c) INLINED {
        const Vector standard = rows.standard(r, c), centred = scaled(r, c) - mean[r];
        store(d_scale + c, load(d_scale + c) + d(r, c) * standard);
        store(d_bias + c, load(d_bias + c) + d(r, c));
        store(d_x.at(first + r, c), (centred - along[r] * standard) * rows.inverse_deviation[r]);
      });
    });
  });
}
