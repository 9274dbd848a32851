// A depthwise convolution that pads the image itself. Lanes run along the channels.
// Operands: x (batch, row, column, c), weights (tap, c), bias (c), taps (tap, 2) and
// sources (padded row, padded column). A tap is a row and a column of the kernel. A source is the
// cell that a place of the padded image repeats, or -1 for zero; the image lies in their middle.
#pragma once

#include <vector>

#include "rows.h"

namespace depthwise {

constexpr int kRun = 8;  // cells whose sums are in registers at once

struct Problem {
  const Index batch, rows, columns, channels, width, taps, padded_rows, padded_columns;
  const Index top, left, bands;
  const int32_t *const places, *const sources;
  const Scratch weights;  // its last row is the bias

  explicit Problem(Call call)
      : batch(call.size(0, 0)), rows(call.size(0, 1)), columns(call.size(0, 2)),
        channels(call.size(0, 3)), width(round_up(channels, kLanes)), taps(call.size(1, 0)),
        padded_rows(call.size(4, 0)), padded_columns(call.size(4, 1)),
        top((padded_rows - rows) / 2), left((padded_columns - columns) / 2),
        bands(lesser(rows, round_up(divide_up(rows, 16), 2))), places(call.input<int32_t>(3)),
        sources(call.input<int32_t>(4)), weights(taps + 1, width) {
    copy({call.input(1), channels}, weights, taps, channels);
    copy_row(call.input(2), weights.at(taps), channels);
  }

  Matrix image(float* all, Index sample) const {
    return {all + sample * rows * columns * channels, channels};
  }

  // How far each tap lies from the kernel's corner, in floats of an image with such rows.
  std::vector<Index> offsets(Index row_cells) const {
    std::vector<Index> found(taps);
    for (Index t = 0; t < taps; ++t)
      found[t] = (places[2 * t] * row_cells + places[2 * t + 1]) * width;
    return found;
  }
};

// Some rows of an image, with cells as whole vectors. Cell (row, column) is x's cell
// source(row, column), or zero if that is negative. A run of spare cells follows.
struct Band : Scratch {
  template <class Source>
  Band(const Problem& p, Matrix x, Index rows, Index columns, Source source)
      : Scratch(rows * columns + kRun, p.width, kUncleared) {
    memset(at(rows * columns), 0, kRun * p.width * sizeof(float));
    for (Index r = 0; r < rows; ++r) {
      for (Index c = 0; c < columns; ++c) {
        const Index cell = source(r, c);
        float* const to = at(r * columns + c);
        for (Index k = cell < 0 ? 0 : p.width - kLanes; k < p.width; k += kLanes)
          store(to + k, Vector{});
        if (cell >= 0) copy_row(x.at(cell), to, p.channels);
      }
    }
  }
};

// out[cell] = start + the sum over taps of weights[tap] in[cell + offsets[tap]], for one row.
APART inline void weigh_row(const Problem& p, Matrix in, const Index* offsets, bool biased,
                            Matrix out, Index cells) {
  const Index width = p.width;
  for (Index first = 0; first < cells; first += kRun) {
    for (Index c = 0; c < width; c += kLanes) {
      Vector sums[kRun];
      UNROLL for (int i = 0; i < kRun; ++i)
        sums[i] = biased ? load(p.weights.at(p.taps, c)) : Vector{};
      for (Index t = 0; t < p.taps; ++t) {
        const Vector weight = load(p.weights.at(t, c));
        const float* const from = in.at(first, c) + offsets[t];
        UNROLL for (int i = 0; i < kRun; ++i) sums[i] += weight * load(from + i * width);
      }
      UNROLL for (int i = 0; i < kRun; ++i) store(out.at(first + i, c), sums[i]);
    }
  }
}

// Adds one row's part of the gradients of the weights and the bias. d_y is zero past its cells.
APART inline void add_gradients(const Problem& p, Matrix in, const Index* offsets, Matrix d_y,
                                Matrix sums) {
  const Index width = p.width;
  for (Index first = 0; first < p.columns; first += kRun) {
    for (Index c = 0; c < width; c += kLanes) {
      Vector d[kRun], total = {};
      UNROLL for (int i = 0; i < kRun; ++i) total += d[i] = load(d_y.at(first + i, c));
      store(sums.at(p.taps, c), load(sums.at(p.taps, c)) + total);
      for (Index t = 0; t < p.taps; ++t) {
        const float* const from = in.at(first, c) + offsets[t];
        Vector sum = load(sums.at(t, c));
        UNROLL for (int i = 0; i < kRun; ++i) sum += d[i] * load(from + i * width);
        store(sums.at(t, c), sum);
      }
    }
  }
}

// Calls visit(row, that row's corner in the padded image, the taps' offsets) for a band's rows.
template <class Visit>
void for_band(const Problem& p, Matrix x, Index band, Visit visit) {
  const Index first = p.rows * band / p.bands, end = p.rows * (band + 1) / p.bands;
  const Band padded(p, x, end - first + 2 * p.top, p.padded_columns, [&](Index r, Index c) {
    return p.sources[(first + r) * p.padded_columns + c];
  });
  const std::vector<Index> offsets = p.offsets(p.padded_columns);
  for (Index row = first; row < end; ++row)
    visit(row, padded.from((row - first) * p.padded_columns), offsets.data());
}

// The gradient of a band of the padded image. The image's own part goes to d_x, and the rest to
// `margins`, which has a row for each place of the padded image.
inline void pull_back(const Problem& p, Matrix d_y, Index band, Matrix d_x, Matrix margins) {
  const Index first = p.padded_rows * band / p.bands, end = p.padded_rows * (band + 1) / p.bands;
  const Index row_cells = p.padded_columns + 2 * p.left;
  const Band padded(p, d_y, end - first + 2 * p.top, row_cells, [&](Index r, Index c) {
    r += first - 2 * p.top, c -= 2 * p.left;
    return r < 0 || r >= p.rows || c < 0 || c >= p.columns ? -1 : r * p.columns + c;
  });
  std::vector<Index> offsets = p.offsets(row_cells);
  for (Index& offset : offsets) offset = (2 * p.top * row_cells + 2 * p.left) * p.width - offset;
  const Scratch out(p.padded_columns + kRun, p.width, Scratch::kUncleared);
  for (Index row = first; row < end; ++row) {
    weigh_row(p, padded.from((row - first) * row_cells), offsets.data(), false, out,
              p.padded_columns);
    const Matrix margin = margins.from(row * p.padded_columns);
    if (row < p.top || row >= p.top + p.rows) {
      copy(out, margin, p.padded_columns, p.channels);
      continue;
    }
    copy(out, margin, p.left, p.channels);
    copy(out.from(p.left), d_x.from((row - p.top) * p.columns), p.columns, p.channels);
    copy(out.from(p.left + p.columns), margin.from(p.left + p.columns), p.left, p.channels);
  }
}

inline void add_margins(const Problem& p, Matrix margins, Matrix d_x) {
  for (Index row = 0; row < p.padded_rows; ++row) {
    const bool inside = row >= p.top && row < p.top + p.rows;
    for (Index column = 0; column < p.padded_columns; ++column) {
      if (inside && column >= p.left && column < p.left + p.columns) continue;
      const Index place = row * p.padded_columns + column;
      if (p.sources[place] >= 0) add_row(margins.at(place), d_x.at(p.sources[place]), p.channels);
    }
  }
}

}  // namespace depthwise

inline void depthwise_forward(Call call) {
  const depthwise::Problem p(call);
  call.parallel(p.batch * p.bands, [&](Index task) {
    const Matrix x = p.image(call.input(0), task / p.bands);
    const Matrix y = p.image(call.output(0), task / p.bands);
    const Scratch out(p.columns + depthwise::kRun, p.width, Scratch::kUncleared);
    depthwise::for_band(p, x, task % p.bands, [&](Index row, Matrix in, const Index* offsets) {
      depthwise::weigh_row(p, in, offsets, true, out, p.columns);
      copy(out, y.from(row * p.columns), p.columns, p.channels);
    });
  });
}

// d_x is empty if it is not wanted.
inline void depthwise_backward(Call call) {
  const depthwise::Problem p(call);
  const Index places = p.padded_rows * p.padded_columns;
  const Scratch margins(call.output(0) ? p.batch * places : 0, p.channels, Scratch::kUncleared);
  const auto shapes = {Shape{p.taps, p.channels}, Shape{1, p.channels}};
  sum_over_tasks(call, p.batch * p.bands, shapes, 1, [&](Index task, float* sums) {
    const Index sample = task / p.bands, band = task % p.bands;
    const Matrix x = p.image(call.input(0), sample), d_y = p.image(call.input(5), sample);
    const Scratch d_row(p.columns + depthwise::kRun, p.width);
    depthwise::for_band(p, x, band, [&](Index row, Matrix in, const Index* offsets) {
      copy(d_y.from(row * p.columns), d_row, p.columns, p.channels);
      depthwise::add_gradients(p, in, offsets, d_row, {sums, p.width});
    });
    if (!call.output(0)) return;
    const Matrix d_x = p.image(call.output(0), sample);
    depthwise::pull_back(p, d_y, band, d_x, margins.from(sample * places));
  });
  if (!call.output(0)) return;
  call.parallel(p.batch, [&](Index sample) {
    depthwise::add_margins(p, margins.from(sample * places), p.image(call.output(0), sample));
  });
}
