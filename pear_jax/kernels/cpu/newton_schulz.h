// Muon's five Newton-Schulz steps, X <- X p(X'X), for many matrices at once.
// Operands: the three coefficients of p, then the matrices. Each has its result.
#pragma once

#include <algorithm>
#include <vector>

#include "dense.h"

namespace newton_schulz {

constexpr float kEpsilon = 1e-8f;
constexpr Index kPanel = 2 * kLanes;

// A symmetric matrix, padded with zeros to whole vectors.
struct Symmetric : Scratch {
  explicit Symmetric(Index side) : Scratch(side, spread_stride(side)), side(side) {}

  void clear() const { memset(data, 0, side * stride * sizeof(float)); }

  // Adds a' b on and above the diagonal.
  void add_upper(Matrix a, Matrix b, Index depth) const {
    for (Index column = 0; column < side; column += kPanel) {
      const Index width = lesser(kPanel, side - column);
      add_product(transposed(a), b.from(0, column), from(0, column), column + width, width, depth);
    }
  }

  void mirror() const {
    for (Index column = kPanel; column < side; column += kPanel)
      transpose(from(0, column), from(column), column, lesser(kPanel, side - column));
  }

  // Polynomials of one symmetric matrix commute, so their products are symmetric too.
  void set_product(const Symmetric& a, const Symmetric& b) const {
    clear();
    add_upper(a, b, side);
    mirror();
  }

  const Index side;
};

// x has `rows` rows, no fewer than its columns, which are padded with zeros to `side`.
inline void iterate(Matrix x, Index rows, Index side, const float* p) {
  const Symmetric gram(side), factor(side), total(side), spare(side);
  const Scratch block(kBlock, spread_stride(side), Scratch::kUncleared);
  // The next X'X is p X'X p, so several steps need only one pass over a tall X. More than three
  // would magnify the rounding of X'X beyond that of the steps themselves.
  const Index most = 2 * rows >= 3 * side ? 3 : 1;
  for (Index left = 5; left > 0; left -= most) {
    gram.clear();
    for (Index r = 0; r < rows; r += 2 * kBlock)
      gram.add_upper(x.from(r), x.from(r), lesser(2 * kBlock, rows - r));
    gram.mirror();
    for (Index step = 0; step < lesser(most, left); ++step) {
      if (step) spare.set_product(factor, gram), gram.set_product(spare, factor);
      factor.set_product(gram, gram);
      for (Index r = 0; r < side; ++r) {
        for (Index c = 0; c < side; c += kLanes)
          store(factor.at(r, c), p[1] * load(gram.at(r, c)) + p[2] * load(factor.at(r, c)));
        *factor.at(r, r) += p[0];
      }
      if (step) spare.set_product(total, factor);
      copy(step ? spare : factor, total, side, side);
    }
    const dense::Packed packed(total, side, side, false);
    for (Index r = 0; r < rows; r += kBlock) {
      const Index count = lesser(kBlock, rows - r);
      copy(x.from(r), block, count, side);
      packed.apply(block, nullptr, x.from(r), count, {});
    }
  }
}

inline float norm(Matrix m, Index rows, Index columns) {
  double total = 0;
  for (Index first = 0; first < rows; first += kTileRows) {
    Vector squares = {};
    for (Index r = first; r < lesser(first + kTileRows, rows); ++r)
      for (Index c = 0; c < columns; c += kLanes) squares += load(m.at(r, c)) * load(m.at(r, c));
    for (int lane = 0; lane < kLanes; ++lane) total += squares[lane];
  }
  return __builtin_sqrt(total);
}

}  // namespace newton_schulz

inline void orthogonalise(Call call) {
  // The dearest matrices go first, so that the threads finish together.
  std::vector<std::pair<Index, Index>> order;
  for (Index i = 1; i < call.inputs(); ++i) {
    const Index rows = call.size(i, 0), columns = call.size(i, 1);
    order.push_back({-lesser(rows, columns) * rows * columns, i});
  }
  std::sort(order.begin(), order.end());
  call.parallel(order.size(), [&](Index task) {
    const Index i = order[task].second, rows = call.size(i, 0), columns = call.size(i, 1);
    const Matrix in{call.input(i), columns}, out{call.output(i - 1), columns};
    const Index length = greater(rows, columns), side = round_up(lesser(rows, columns), kLanes);
    const Scratch x(length, spread_stride(side));
    if (rows < columns) transpose(in, x, rows, columns);
    else copy(in, x, rows, columns);
    copy(x, x, length, side, 1 / (newton_schulz::norm(x, length, side) + newton_schulz::kEpsilon));
    newton_schulz::iterate(x, length, side, call.input(0));
    if (rows < columns) transpose(x, out, columns, rows);
    else copy(x, out, rows, columns);
  });
}
