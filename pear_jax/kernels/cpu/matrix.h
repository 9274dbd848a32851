// Products and transposes of matrices that are small enough to stay in cache.
#pragma once

#include "simd.h"

// Rows of a register tile. AVX-512 and NEON have 32 vector registers, the others 16.
#if defined(__AVX512F__) || defined(__aarch64__) || LANES == 16
constexpr int kTileRows = 8;
#else
constexpr int kTileRows = 4;
#endif

constexpr Index kLine = 16;  // floats in a cache line

// Rows are contiguous and `stride` floats apart.
struct Matrix {
  float* data;
  Index stride;

  float* at(Index row, Index column = 0) const { return data + row * stride + column; }
  Matrix from(Index row, Index column = 0) const { return {at(row, column), stride}; }
};

// The left factor of a product is read one number at a time, so it may be a transposed view.
struct Factor {
  const float* data;
  Index row_stride, column_stride;

  Factor(Matrix m) : data(m.data), row_stride(m.stride), column_stride(1) {}
  Factor(const float* first, Index rows, Index columns)
      : data(first), row_stride(rows), column_stride(columns) {}
};

INLINE Factor transposed(Matrix m) { return {m.data, 1, m.stride}; }

// One register tile of a b. `start(row, column)` gives each vector's first value, and
// `finish(row, column, vector)` takes its last, which is how other work is fused in.
template <int Rows, int Vectors, class Start, class Finish>
INLINE void multiply_tile(Factor a, Matrix b, Index row, Index column, Index depth, Start start,
                          Finish finish) {
  Vector sums[Rows][Vectors];
  UNROLL for (int r = 0; r < Rows; ++r)
    UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] = start(row + r, column + v * kLanes);
  const float* left = a.data + row * a.row_stride;
  const float* right = b.at(0, column);
  auto step = [&]() INLINED {
    Vector factors[Vectors];
    UNROLL for (int v = 0; v < Vectors; ++v) factors[v] = load(right + v * kLanes);
    UNROLL for (int r = 0; r < Rows; ++r)
      UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] += left[r * a.row_stride] * factors[v];
    left += a.column_stride;
    right += b.stride;
  };
  if constexpr (Rows > 1)
    for (; depth >= 4; depth -= 4) step(), step(), step(), step();
  for (; depth > 0; --depth) step();
  UNROLL for (int r = 0; r < Rows; ++r)
    UNROLL for (int v = 0; v < Vectors; ++v) finish(row + r, column + v * kLanes, sums[r][v]);
}

// All rows of a b, in the `Vectors` vectors from `column` on.
template <int Vectors, class Start, class Finish>
INLINE void multiply_panel(Factor a, Matrix b, Index rows, Index column, Index depth, Start start,
                           Finish finish) {
  Index row = 0;
  for (; row + kTileRows <= rows; row += kTileRows)
    multiply_tile<kTileRows, Vectors>(a, b, row, column, depth, start, finish);
  for (; row < rows; ++row) multiply_tile<1, Vectors>(a, b, row, column, depth, start, finish);
}

// Cuts whole vectors of columns into panels, and calls visit(first column, vectors as a type).
template <class Visit>
INLINE void for_panels(Index columns, Visit visit) {
  for (Index column = 0; column < columns;) {
    const Index left = (columns - column) / kLanes, vectors = left == 4 ? 2 : lesser(left, 3);
    if (vectors == 3) visit(column, std::integral_constant<int, 3>());
    if (vectors == 2) visit(column, std::integral_constant<int, 2>());
    if (vectors == 1) visit(column, std::integral_constant<int, 1>());
    column += vectors * kLanes;
  }
}

constexpr auto from_zero = [](Index, Index) INLINED { return Vector{}; };
INLINE auto from(Matrix m) { return [=](Index r, Index c) INLINED { return load(m.at(r, c)); }; }
INLINE auto into(Matrix m) {
  return [=](Index r, Index c, Vector sum) INLINED { store(m.at(r, c), sum); };
}

// All of a b, for whole vectors of columns.
template <class Start, class Finish>
INLINE void multiply(Factor a, Matrix b, Index rows, Index columns, Index depth, Start start,
                     Finish finish) {
  for_panels(columns, [&](Index column, auto vectors) INLINED {
    multiply_panel<vectors>(a, b, rows, column, depth, start, finish);
  });
}

// out = a transposed(b), for a depth of whole vectors and rows and columns in fours.
// Lanes run along the depth, which keeps them full when `out` is narrower than a vector.
INLINE void row_products(Matrix a, Matrix b, Matrix out, Index rows, Index columns, Index depth) {
  constexpr int kRows = kTileRows / 2;
  for (Index row = 0; row < rows; row += kRows) {
    for (Index column = 0; column < columns; column += 4) {
      Vector sums[4 * kRows];
      UNROLL for (int i = 0; i < 4 * kRows; ++i) sums[i] = Vector{};
      for (Index k = 0; k < depth; k += kLanes)
        UNROLL for (int i = 0; i < 4 * kRows; ++i)
          sums[i] += load(a.at(row + i / 4, k)) * load(b.at(column + i % 4, k));
      UNROLL for (int r = 0; r < kRows; ++r) store(out.at(row + r, column), sum_each(sums + 4 * r));
    }
  }
}

// Covers `count` floats with the widest pieces that fit: visit(first, a value of that type).
template <class Visit>
INLINE void for_pieces(Index count, Visit visit) {
  Index at = 0;
  for (; at + kLanes <= count; at += kLanes) visit(at, Vector{});
  for (; at + 4 <= count; at += 4) visit(at, Four{});
  for (; at < count; ++at) visit(at, 0.0f);
}

INLINE void copy_row(const float* from, float* to, Index count, float scale = 1) {
  for_pieces(count, [=](Index at, auto piece) INLINED {
    store(to + at, scale * load<decltype(piece)>(from + at));
  });
}

INLINE void add_row(const float* from, float* to, Index count) {
  for_pieces(count, [=](Index at, auto piece) INLINED {
    store(to + at, load<decltype(piece)>(to + at) + load<decltype(piece)>(from + at));
  });
}

// to = scale from.
INLINE void copy(Matrix from, Matrix to, Index rows, Index columns, float scale = 1) {
  for (Index r = 0; r < rows; ++r) copy_row(from.at(r), to.at(r), columns, scale);
}

// A stride of an odd number of cache lines, which spreads a column over all cache sets.
constexpr Index spread_stride(Index columns) { return (divide_up(columns, kLine) | 1) * kLine; }

// out = a b, and out += a b: one copy of the code, for products with nothing fused in.
APART inline void product(Factor a, Matrix b, Matrix out, Index rows, Index columns, Index depth) {
  multiply(a, b, rows, columns, depth, from_zero, into(out));
}
APART inline void add_product(Factor a, Matrix b, Matrix out, Index rows, Index columns,
                              Index depth) {
  multiply(
      a, b, rows, columns, depth,
      [=](Index r, Index c) INLINED { return __builtin_prefetch(out.at(r, c)), Vector{}; },
      [=](Index r, Index c, Vector sum) INLINED { store(out.at(r, c), load(out.at(r, c)) + sum); });
}

// The lanes of a and b in turn, from lane `First` of each on.
template <int First, int... Lane>
INLINE Vector interleave(Vector a, Vector b, std::integer_sequence<int, Lane...>) {
  return shuffle<(First + Lane / 2 + Lane % 2 * kLanes)...>(a, b);
}

// Transposes kLanes x kLanes floats in registers.
INLINE void transpose_square(Matrix from, Matrix to, float scale) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
  Vector v[kLanes], mixed[kLanes];
  UNROLL for (int i = 0; i < kLanes; ++i) v[i] = scale * load(from.at(i));
  UNROLL for (int round = 0; round < __builtin_ctz(kLanes); ++round) {
    UNROLL for (int i = 0; i < kLanes / 2; ++i) {
      mixed[2 * i] = interleave<0>(v[i], v[i + kLanes / 2], lanes);
      mixed[2 * i + 1] = interleave<kLanes / 2>(v[i], v[i + kLanes / 2], lanes);
    }
    UNROLL for (int i = 0; i < kLanes; ++i) v[i] = mixed[i];
  }
  UNROLL for (int i = 0; i < kLanes; ++i) store(to.at(i), v[i]);
}

// As `transpose`, for matrices that are narrower than a vector.
inline void transpose_narrow(Matrix from, Matrix to, Index rows, Index columns, float scale) {
  const Index whole_rows = rows / 4 * 4, whole_columns = columns / 4 * 4;
  for (Index r = 0; r < whole_rows; r += 4) {
    for (Index c = 0; c < whole_columns; c += 4) {
      Four v[4];
      UNROLL for (int i = 0; i < 4; ++i) v[i] = scale * load<Four>(from.at(r + i, c));
      const Four low01 = shuffle<0, 4, 1, 5>(v[0], v[1]), high01 = shuffle<2, 6, 3, 7>(v[0], v[1]);
      const Four low23 = shuffle<0, 4, 1, 5>(v[2], v[3]), high23 = shuffle<2, 6, 3, 7>(v[2], v[3]);
      store(to.at(c, r), shuffle<0, 1, 4, 5>(low01, low23));
      store(to.at(c + 1, r), shuffle<2, 3, 6, 7>(low01, low23));
      store(to.at(c + 2, r), shuffle<0, 1, 4, 5>(high01, high23));
      store(to.at(c + 3, r), shuffle<2, 3, 6, 7>(high01, high23));
    }
  }
  for (Index r = whole_columns < columns ? 0 : whole_rows; r < rows; ++r)
    for (Index c = r < whole_rows ? whole_columns : 0; c < columns; ++c)
      *to.at(c, r) = scale * *from.at(r, c);
}

// to = scale transposed(from), where `from` has the given shape. The last squares may overlap.
inline void transpose(Matrix from, Matrix to, Index rows, Index columns, float scale = 1) {
  if (lesser(rows, columns) < kLanes) return transpose_narrow(from, to, rows, columns, scale);
  for (Index row = 0; row < rows; row += kLanes) {
    for (Index column = 0; column < columns; column += kLanes) {
      const Index r = lesser(row, rows - kLanes), c = lesser(column, columns - kLanes);
      transpose_square(from.from(r, c), to.from(c, r), scale);
    }
  }
}
