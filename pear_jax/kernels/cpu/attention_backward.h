// Computes the weights again, which is cheaper than reading them from memory. The softmax's
// statistics are known by now, so lanes can run along the keys, as the bias table's rows do:
// matrices here are indexed (query or channel, key). `d_x` is the gradient with respect to x.
#pragma once

#include "attention.h"

namespace attention {

// Queries go in fours. With no table, all add their gradients to one row that nobody reads.
inline Index table_rows(const Problem& p) { return p.bias ? round_up(p.tokens, 4) : 1; }

template <int Width>
class Backward {
 public:
  Backward(const Problem& problem, Index table, Matrix parts)
      : p(problem), d_bias_{parts.at(table), p.bias ? p.padded : 0},
        bias_(table_rows(p), p.padded),
        keys_(p.width, p.padded), values_(p.width, p.padded), d_keys_(p.width, p.padded),
        d_values_(p.width, p.padded), labels_(1, p.padded), weights_(kRows, p.padded),
        d_scores_(kRows, p.padded), queries_(kRows, p.width), d_queries_(kRows, p.width),
        d_attended_(kRows, p.width) {
    memset(d_bias_.data, 0, table_rows(p) * p.padded * sizeof(float));
    if (p.bias) copy(p.table(p.bias, table), bias_, p.tokens, p.tokens, kLog2E);
    for (Index q = 0; q < (p.bias ? p.tokens : 1); ++q)
      for (Index k = p.tokens; k < p.padded; ++k) *bias_.at(q, k) = kNever;
    if (!p.bias) bias_.stride = 0;
  }

  void run(Call call, const Head& head, const Head& next) {
    const Index tokens = p.tokens;
    float *const d_out = call.input(3), *const out = call.input(4), *const d_qkv = call.output(0);
    const Matrix statistics = head.statistics(call.input(5));
    transpose(head.part(p.qkv, 1), keys_, tokens, width());
    transpose(head.part(p.qkv, 2), values_, tokens, width());
    memset(d_keys_.data, 0, width() * p.padded * sizeof(float));
    memset(d_values_.data, 0, width() * p.padded * sizeof(float));
    ahead_ = {{next.part(p.qkv, 0), next.part(p.qkv, 1), next.part(p.qkv, 2), next.attended(out),
               next.part(d_qkv, 0), next.part(d_qkv, 1), next.part(d_qkv, 2), next.attended(d_out)},
              tokens};
    const uint32_t* labels = head.labels();
    if (labels) memcpy(labels_.data, labels, tokens * sizeof *labels);
    for (Index first = 0; first < tokens; first += kRows) {
      const Index rows = lesser(kRows, tokens - first);
      copy(head.part(p.qkv, 0).from(first), queries_, rows, width(), p.scale() * kLog2E);
      read_gradient(head.attended(d_out).from(first), head.attended(out).from(first),
                    statistics.at(1, first), rows);
      copy_row(statistics.at(0, first), tops_, rows);
      if (labels) weigh<true>(first, rows);
      else weigh<false>(first, rows);
      add_over_queries(d_attended_, weights_, d_values_, rows);
      add_over_queries(queries_, d_scores_, d_keys_, rows);
      row_products(d_scores_, keys_, d_queries_, round_up(rows, 4), width(), p.padded);
      copy(d_queries_, head.part(d_qkv, 0).from(first), rows, width(), p.scale());
    }
    transpose(d_keys_, head.part(d_qkv, 1), width(), tokens, 1 / kLog2E);
    transpose(d_values_, head.part(d_qkv, 2), width(), tokens);
  }

 private:
  static constexpr Index kRows = 16;  // queries whose scores are in cache at once

  Index width() const { return Width ? Width : p.width; }

  // Normalising these few numbers stands in for normalising all the weights.
  void read_gradient(Matrix d_out, Matrix out, const float* normalisers, Index rows) {
    for (Index q = 0; q < rows; ++q) {
      Four along = {};
      for (Index c = 0; c < width(); c += 4) {
        const Four d = normalisers[q] * load<Four>(d_out.at(q, c));
        store(d_attended_.at(q, c), d);
        along -= d * load<Four>(out.at(q, c));
      }
      offsets_[q] = (along[0] + along[1]) + (along[2] + along[3]);
    }
  }

  // The softmax's numerators, from the same sums in the same order as in the forward pass, and the
  // scores' gradients. The products for the one run while the other's exponentials wait.
  template <bool Masked>
  APART void weigh(Index first, Index rows) {
    const Index depth = width(), padded = p.padded;
    const Matrix bias = bias_.from(first), d_bias = d_bias_.from(first);
    const Matrix keys{keys_.data, padded}, values{values_.data, padded};
    const Matrix weights{weights_.data, padded}, d_scores{d_scores_.data, padded};
    const Matrix queries{queries_.data, depth}, d_attended{d_attended_.data, depth};
    const float* const labels = labels_.data;
    auto tile = [&](Index q, Index k, auto vectors) INLINED {
      Bundle scores[vectors];
      multiply_tile<4, vectors>(
          queries, keys, q, k, depth, from(bias), [&](Index r, Index c, Vector score) INLINED {
            if (Masked) score = mask(score, labels + c, load<uint32_t>(labels + first + r));
            scores[(c - k) / kLanes].v[r - q] = score - tops_[r];
          });
      UNROLL for (int v = 0; v < vectors; ++v) scores[v] = power_of_two(scores[v]);
      multiply_tile<4, vectors>(
          d_attended, values, q, k, depth,
          [&](Index r, Index) INLINED { return splat(offsets_[r]); },
          [&](Index r, Index c, Vector d_weight) INLINED {
            const Vector weight = scores[(c - k) / kLanes][r - q], d_score = d_weight * weight;
            store(weights.at(r, c), weight);
            store(d_scores.at(r, c), d_score);
            store(d_bias.at(r, c), load(d_bias.at(r, c)) + d_score);
          });
    };
    constexpr int kVectors = kTileRows / 4;
    for (Index q = 0; q < rows; q += 4) {
      Index k = 0;
      for (; k + kVectors * kLanes <= padded; k += kVectors * kLanes) {
        if (k % (2 * kLanes) == 0) ahead_.fetch();
        tile(q, k, std::integral_constant<int, kVectors>());
      }
      if (k < padded) tile(q, k, std::integral_constant<int, 1>());
    }
  }

  // sums += transposed(factors) weights
  APART void add_over_queries(Matrix factors, Matrix weights, Matrix sums, Index rows) {
    for_panels(p.padded, [&](Index column, auto vectors) INLINED {
      ahead_.fetch();
      multiply_panel<vectors>(transposed({factors.data, width()}), weights, width(), column, rows,
                              from(sums), into(sums));
    });
  }

  const Problem& p;
  const Matrix d_bias_;
  Scratch bias_, keys_, values_, d_keys_, d_values_, labels_;
  Scratch weights_, d_scores_, queries_, d_queries_, d_attended_;
  Lookahead<8> ahead_;
  float tops_[kRows] = {};
  float offsets_[kRows] = {};  // minus each query's weighted mean of its weights' gradients
};

}  // namespace attention

inline void attention_backward(Call call) {
  const attention::Problem p(call);
  const Scratch parts(p.tables() * p.shares, attention::table_rows(p) * p.padded,
                      Scratch::kUncleared);
  call.parallel(p.tasks(), [&](Index task) {
    const Matrix of_share{parts.at(task % p.shares), p.shares * parts.stride};
    attention::run_task<attention::Backward>(call, p, task, of_share);
  });
  if (!p.bias) return;
  call.parallel(p.tables(), [&](Index table) {
    const Matrix own = parts.from(table * p.shares);
    sum_rows(own, p.shares, parts.stride);
    copy({own.data, p.padded}, p.table(call.output(1), table), p.tokens, p.tokens);
  });
}
