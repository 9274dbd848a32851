// Computes the weights again, which is cheaper than reading them from memory. The softmax's
// statistics are known by now, so lanes can run along the keys, as the bias table's rows do:
// matrices here are indexed (query or channel, key). `d_x` is the gradient with respect to x.
#pragma once

#include "attention.h"

namespace attention {

template <int Width>
class Backward {
 public:
  Backward(const Problem& problem, Index table, Matrix d_bias)
      : p(problem), d_bias_(d_bias), bias_(p.bias ? p.tokens : 1, p.padded),
        keys_(p.width, p.padded), values_(p.width, p.padded), d_keys_(p.width, p.padded),
        d_values_(p.width, p.padded), labels_(1, p.padded), weights_(kRows, p.padded),
        queries_(kRows, p.width), d_queries_(kRows, p.width), d_attended_(kRows, p.width) {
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
      weigh(first, rows, labels, statistics.at(0, first));
      add_over_queries(d_attended_, d_values_, rows);
      weights_to_score_gradients(first, rows);
      add_over_queries(queries_, d_keys_, rows);
      row_products(weights_, keys_, d_queries_, round_up(rows, 4), width(), p.padded);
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

  // The product a b, where b has a column for each key.
  template <class Start, class Finish>
  INLINE void for_keys(Factor a, Matrix b, Index rows, Index depth, Start start, Finish finish) {
    for_panels(p.padded, [&](Index column, auto vectors) INLINED {
      ahead_.fetch();
      multiply_panel<vectors>(a, b, rows, column, depth, start, finish);
    });
  }

  // The softmax's numerators, from the same sums in the same order as in the forward pass.
  APART void weigh(Index first, Index rows, const uint32_t* labels, const float* tops) {
    const Matrix weights = weights_;
    for_keys(Matrix{queries_.data, width()}, keys_, rows, width(), from(bias_.from(first)),
             [=](Index q, Index k, Vector score) INLINED {
               store(weights.at(q, k), score - tops[q]);
             });
    for (Index q = 0; labels && q < rows; ++q)
      for (Index k = 0; k < p.padded; k += kLanes)
        store(weights.at(q, k), mask(load(weights.at(q, k)), labels_.at(0, k), labels[first + q]));
    for (float *at = weights.data, *end = weights.at(rows); at < end; at += Bundle::kFloats)
      power_of_two(Bundle::at(at)).put(at);
  }

  APART void weights_to_score_gradients(Index first, Index rows) {
    const Matrix weights = weights_, d_bias = d_bias_.from(first);
    for_keys(
        Matrix{d_attended_.data, width()}, values_, rows, width(),
        [this](Index q, Index) INLINED { return splat(offsets_[q]); },
        [=](Index q, Index k, Vector d_weight) INLINED {
          const Vector d_score = d_weight * load(weights.at(q, k));
          store(weights.at(q, k), d_score);
          store(d_bias.at(q, k), load(d_bias.at(q, k)) + d_score);
        });
  }

  // sums += transposed(factors) weights
  APART void add_over_queries(Matrix factors, Matrix sums, Index rows) {
    for_keys(transposed({factors.data, width()}), weights_, width(), rows, from(sums), into(sums));
  }

  const Problem& p;
  const Matrix d_bias_;
  Scratch bias_, keys_, values_, d_keys_, d_values_, labels_;
  Scratch weights_, queries_, d_queries_, d_attended_;
  Lookahead<8> ahead_;
  float offsets_[kRows];  // minus each query's weighted mean of its weights' gradients
};

}  // namespace attention

inline void attention_backward(Call call) {
  const attention::Problem p(call);
  // With no table, all queries add their gradients to one row that nobody reads.
  const Scratch parts(p.tasks(), (p.bias ? p.tokens : 1) * p.padded, Scratch::kUncleared);
  call.parallel(p.tasks(), [&](Index task) {
    memset(parts.at(task), 0, parts.stride * sizeof(float));
    const Matrix d_bias{parts.at(task), p.bias ? p.padded : 0};
    attention::run_task<attention::Backward>(call, p, task, d_bias);
  });
  if (!p.bias) return;
  call.parallel(p.tables(), [&](Index table) {
    const Matrix own = parts.from(table * p.shares);
    sum_rows(own, p.shares, parts.stride);
    copy({own.data, p.padded}, p.table(call.output(1), table), p.tokens, p.tokens);
  });
}
