// The product of a sparse matrix of dense blocks with x (batch, row, channel).
// Operands: x, then the weights and the tables that kernels/block_sparse.py describes.
#pragma once

#include "runtime.h"

namespace block_sparse {

constexpr Index kBand = 8;  // rows of a block that share a span of columns
static_assert(kBand % kTileRows == 0);

// A block, and some of its copies. Offsets are into the weights and into the indices.
struct Piece {
  int32_t weights, row_stride, column_stride, rows, columns, spans;
  int32_t sources, targets, copies, index_stride;
};

// Sets the copies' sources side by side, multiplies them, and hands out the result.
APART inline void apply(const Piece& piece, const float* weights, const int32_t* indices, Matrix x,
                        Matrix y, bool adds, float* scratch) {
  const Index width = x.stride, used = piece.copies * width, padded = round_up(used, kLanes);
  const Matrix band{scratch, spread_stride(used)}, gathered = band.from(kBand);
  for (Index column = 0; column < piece.columns; ++column) {
    const int32_t* sources = indices + piece.sources + column * piece.index_stride;
    store(gathered.at(column, padded - kLanes), Vector{});
    for (Index copy = 0; copy < piece.copies; ++copy)
      copy_row(x.at(sources[copy]), gathered.at(column, copy * width), width);
  }
  const int32_t* span = indices + piece.spans;
  for (Index first = 0; first < piece.rows; first += kBand, span += 2) {
    const float* corner =
        weights + piece.weights + first * piece.row_stride + Index{span[0]} * piece.column_stride;
    product({corner, piece.row_stride, piece.column_stride}, gathered.from(span[0]), band, kBand,
            padded, span[1] - span[0]);
    for (Index row = 0; row < lesser(kBand, piece.rows - first); ++row) {
      const int32_t* targets = indices + piece.targets + (first + row) * piece.index_stride;
      for (Index copy = 0; copy < piece.copies; ++copy) {
        if (adds) add_row(band.at(row, copy * width), y.at(targets[copy]), width);
        else copy_row(band.at(row, copy * width), y.at(targets[copy]), width);
      }
    }
  }
}

}  // namespace block_sparse

// Rounds run one after another. The tasks of a round write to different rows.
inline void block_sparse_product(Call call) {
  using block_sparse::Piece;
  const Index batch = call.size(0, 0), inputs = call.size(0, 1), width = call.size(0, 2);
  const Index outputs = call.output_size(0, 1);
  const Piece* pieces = call.input<Piece>(3);
  const int32_t *tasks = call.input<int32_t>(4), *rounds = call.input<int32_t>(5);
  const bool adds = *call.input<int32_t>(6);
  if (adds) {
    constexpr Index kSlice = 1 << 17;
    const Index total = batch * outputs * width;
    call.parallel(divide_up(total, kSlice), [&](Index slice) {
      const Index first = slice * kSlice;
      memset(call.output(0) + first, 0, lesser(kSlice, total - first) * sizeof(float));
    });
  }
  for (Index round = 0; round + 1 < call.size(5, 0); ++round) {
    const Index count = rounds[round + 1] - rounds[round];
    call.parallel(batch * count, [&](Index job) {
      const Index sample = job / count, task = rounds[round] + job % count;
      const Piece *const begin = pieces + tasks[task], *const end = pieces + tasks[task + 1];
      Index most = 0;
      for (const Piece* p = begin; p < end; ++p)
        most = greater(most, (p->columns + block_sparse::kBand) * spread_stride(p->copies * width));
      const Scratch scratch(1, most, Scratch::kUncleared);
      const Matrix x{call.input(0) + sample * inputs * width, width};
      const Matrix y{call.output(0) + sample * outputs * width, width};
      for (const Piece* p = begin; p < end; ++p)
        block_sparse::apply(*p, call.input(1), call.input<int32_t>(2), x, y, adds, scratch.data);
    });
  }
}
