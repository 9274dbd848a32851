// A circular convolution along each ring of cells. Lanes run along the fields.
// Operands: x (batch, field, cell), weights (batch, ring, place), shifts (batch, ring),
// cells (ring, place) and lengths (ring). Place j of a ring becomes the sum over k of
// weights[k] x[j - shift - k].
#pragma once

#include "runtime.h"

namespace circulant {

// y = the convolution of x with w, where what wraps round the ring is multiplied by `sign`.
// Rows of x and y are one vector each, and y has a tile of rows to spare.
inline void convolve(const float* w, float sign, Matrix x, Matrix y, Index length, float* spare) {
  for (Index k = 0; k < length; ++k) spare[k] = sign * w[k], spare[length + k] = w[k];
  for (Index k = 0; k < kTileRows; ++k) spare[2 * length + k] = 0;
  product({spare + length, 1, -1}, x, y, round_up(length, kTileRows), kLanes, length);
}

// The sums and the differences of a ring's two halves convolve apart, at half the cost, and the
// sums can be halved again. This overwrites w and x.
inline void convolve_by_halves(float* w, Matrix x, Matrix y, Index length, float* spare) {
  if (length % 2 || length < 32) return convolve(w, 1, x, y, length, spare);
  const Index half = length / 2;
  auto butterfly = [half](Matrix m) {
    for (Index j = 0; j < half; ++j) {
      const Vector a = load(m.at(j)), b = load(m.at(half + j));
      store(m.at(j), a + b), store(m.at(half + j), a - b);
    }
  };
  for (Index k = 0; k < half; ++k) {
    const float a = w[k] / 2, b = w[half + k] / 2;
    w[k] = a + b, w[half + k] = a - b;
  }
  butterfly(x);
  convolve_by_halves(w, x, y, half, spare);
  convolve(w + half, -1, x.from(half), y.from(half), half, spare);
  butterfly(y);
}

}  // namespace circulant

inline void convolve_rings(Call call) {
  const Index fields = call.size(0, 1), cells = call.size(0, 2);
  const Index rings = call.size(3, 0), places = call.size(3, 1), groups = divide_up(fields, kLanes);
  call.parallel(call.size(0, 0) * groups, [&](Index task) {
    const Index sample = task / groups, first = task % groups * kLanes;
    const Index count = lesser(kLanes, fields - first), offset = (sample * fields + first) * cells;
    const Scratch by_cell(cells, kLanes, Scratch::kUncleared), w(3, places + kTileRows);
    const Scratch x(places, kLanes), y(places + kTileRows, kLanes);
    if (count < kLanes) memset(by_cell.data, 0, cells * sizeof(Vector));
    transpose({call.input(0) + offset, cells}, by_cell, count, cells);
    for (Index ring = 0; ring < rings; ++ring) {
      const int32_t* own = call.input<int32_t>(3) + ring * places;
      const Index length = call.input<int32_t>(4)[ring], index = sample * rings + ring;
      const Index shift = (call.input<int32_t>(2)[index] % length + length) % length;
      for (Index j = 0; j < length; ++j)
        store(x.at(j), load(by_cell.at(own[j - shift + (j < shift ? length : 0)])));
      copy_row(call.input(1) + index * places, w.data, length);
      circulant::convolve_by_halves(w.data, x, y, length, w.at(1));
      for (Index j = 0; j < length; ++j) store(by_cell.at(own[j]), load(y.at(j)));
    }
    transpose(by_cell, {call.output(0) + offset, cells}, cells, count);
  });
}
