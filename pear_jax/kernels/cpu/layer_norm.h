// LayerNorm in one pass over memory. Operands: x (row, channel), scale, bias, epsilon.
// The width is whole vectors. `d_x` is the gradient with respect to x.
#pragma once

#include "rows.h"

namespace layer_norm {

// The sum over the lanes, in every lane.
INLINE Vector total(Vector v) {
  UNROLL for (int lanes = kLanes; lanes > 1; lanes /= 2) v = add_pairs(v, v);
  return v;
}

// Standardises one row. The variance is taken around the mean, so a large offset does no harm.
struct Row {
  const float* x;
  Vector mean;
  float inverse_deviation;

  INLINE Row(const float* row, Index width, float epsilon) : x(row) {
    Vector sum = {}, squares = {};
    for (Index c = 0; c < width; c += kLanes) sum += load(x + c);
    mean = total(sum) * (1.0f / width);
    for (Index c = 0; c < width; c += kLanes) squares += centred(c) * centred(c);
    inverse_deviation = 1 / __builtin_sqrtf(total(squares)[0] * (1.0f / width) + epsilon);
  }

  INLINE Vector centred(Index c) const { return load(x + c) - mean; }
  INLINE Vector standard(Index c) const { return centred(c) * inverse_deviation; }
};

}  // namespace layer_norm

inline void layer_norm_forward(Call call) {
  const Index width = call.size(0, 1);
  const Matrix x{call.input(0), width}, y{call.output(0), width};
  const float *scale = call.input(1), *bias = call.input(2), epsilon = *call.input(3);
  for_rows(call, call.size(0, 0), [=](Index first, Index rows) {
    for (Index r = first; r < first + rows; ++r) {
      const layer_norm::Row row(x.at(r), width, epsilon);
      for (Index c = 0; c < width; c += kLanes)
        store(y.at(r, c), row.standard(c) * load(scale + c) + load(bias + c));
    }
  });
}

inline void layer_norm_backward(Call call) {
  const Index width = call.size(0, 1);
  const Matrix x{call.input(0), width}, d_x{call.output(0), width}, d_y{call.input(4), width};
  const float *scale = call.input(1), epsilon = *call.input(3);
  sum_over_rows(call, call.size(0, 0), {width, width}, [=](Index first, Index rows, float* sums) {
    float *d_scale = sums, *d_bias = sums + width;
    for (Index r = first; r < first + rows; ++r) {
      const layer_norm::Row row(x.at(r), width, epsilon);
      Vector mean = {}, along = {};
      for (Index c = 0; c < width; c += kLanes) {
        const Vector d = load(d_y.at(r, c)), product = d * row.standard(c);
        store(d_scale + c, load(d_scale + c) + product);
        store(d_bias + c, load(d_bias + c) + d);
        mean += d * load(scale + c);
        along += product * load(scale + c);
      }
      mean = layer_norm::total(mean) * (1.0f / width);
      along = layer_norm::total(along) * (1.0f / width);
      for (Index c = 0; c < width; c += kLanes) {
        const Vector d = load(d_y.at(r, c)) * load(scale + c);
        store(d_x.at(r, c), (d - mean - along * row.standard(c)) * row.inverse_deviation);
      }
    }
  });
}
