// Window attention whose scores never leave the cache.
//
// Heads are narrower than a vector, so lanes run along the queries: every matrix here is indexed
// (key or channel, query), and the softmax needs no sums across lanes. Scores are in base 2.
#pragma once

#include "runtime.h"

namespace attention {

constexpr Index kStrip = 2 * kLanes;  // queries whose scores are in the first-level cache at once
constexpr Index kPanel = 128;         // queries whose scores the backward pass keeps at once
constexpr float kMasked = -100 * kLog2E;

// Operands: qkv (batch, window, token, 3, head, width), bias (group, head, token, token) and
// labels (window, token). A task takes one head through a share of one group's windows.
struct Problem {
  Index batch, windows, tokens, heads, width, groups, padded, shares;
  float *qkv, *bias;
  int32_t* labels;

  explicit Problem(Call call)
      : batch(call.size(0, 0)), windows(call.size(0, 1)), tokens(call.size(0, 2)),
        heads(call.size(0, 4)), width(call.size(0, 5)), groups(greater(call.size(1, 0), 1)),
        padded(round_up(tokens, kLanes)), qkv(call.input(0)), bias(call.input(1)),
        labels(call.input<int32_t>(2)) {
    const Index worthwhile = divide_up(members() * tokens * tokens, 1 << 17);
    shares = lesser(lesser(members(), worthwhile), divide_up(48, tables()));
  }

  Index tables() const { return groups * heads; }
  Index members() const { return batch * windows / groups; }
  float scale() const { return 1 / __builtin_sqrtf(width); }

  // Counts windows through the batch.
  Index window(Index group, Index member) const {
    const Index run = windows / groups;
    return member / run * windows + group * run + member % run;
  }
  Matrix part(float* packed, Index window, Index which, Index head) const {
    return {packed + ((window * tokens * 3 + which) * heads + head) * width, 3 * heads * width};
  }
  Matrix attended(float* all, Index window, Index head) const {
    return {all + (window * tokens * heads + head) * width, heads * width};
  }
  Matrix table(float* all, Index index) const { return {all + index * tokens * tokens, tokens}; }
};

// One head of one window, copied out of the packed operand.
class Head {
 public:
  Head(const Problem& problem, Index table)
      : p(problem), head(table % p.heads), queries(p.width, p.padded), keys(p.tokens, p.width),
        values(p.tokens, p.width), bias_(p.bias ? p.tokens : 1, p.padded), labels_(1, p.padded) {
    if (!p.bias) bias_.stride = 0;
    else transpose(p.table(p.bias, table), bias_, p.tokens, p.tokens, kLog2E);
  }

  void read(Index window) {
    transpose(p.part(p.qkv, window, 0, head), queries, p.tokens, p.width, p.scale() * kLog2E);
    copy(p.part(p.qkv, window, 1, head), keys, p.tokens, p.width);
    copy(p.part(p.qkv, window, 2, head), values, p.tokens, p.width);
    masked_ = false;
    if (!p.labels) return;
    key_labels_ = p.labels + window % p.windows * p.tokens;
    for (Index t = 1; t < p.tokens; ++t) masked_ |= key_labels_[t] != key_labels_[0];
    if (masked_) memcpy(labels_.data, key_labels_, p.tokens * sizeof(int32_t));
  }

  // The softmax's numerators for the queries from `first` on, and one over their sums.
  template <int Vectors>
  INLINE void weigh(Index first, Matrix weights, Vector* normalisers) const {
    const Index tokens = p.tokens;
    const Matrix bias = bias_.from(0, first);
    multiply_panel<Vectors>(
        keys, queries.from(0, first), tokens, 0, p.width,
        [=](Index k, Index q) INLINED { return load(bias.at(k, q)); },
        [=](Index k, Index q, Vector score) INLINED { store(weights.at(k, q), score); });
    if (masked_) mask(first, weights, Vectors * kLanes);
    Vector top[Vectors], sum[Vectors];
    UNROLL for (int v = 0; v < Vectors; ++v) top[v] = load(weights.at(0, v * kLanes)), sum[v] = Vector{};
    for (Index k = 1; k < tokens; ++k)
      UNROLL for (int v = 0; v < Vectors; ++v) top[v] = maximum(top[v], load(weights.at(k, v * kLanes)));
    for (Index k = 0; k < tokens; ++k) {
      UNROLL for (int v = 0; v < Vectors; ++v) {
        const Vector weight = power_of_two(load(weights.at(k, v * kLanes)) - top[v]);
        store(weights.at(k, v * kLanes), weight);
        sum[v] += weight;
      }
    }
    UNROLL for (int v = 0; v < Vectors; ++v) normalisers[v] = 1 / sum[v];
  }

  static void copy(Matrix from, Matrix to, Index rows, Index columns) {
    for (Index r = 0; r < rows; ++r)
      for (Index c = 0; c < columns; c += 4) memcpy(to.at(r, c), from.at(r, c), 4 * sizeof(float));
  }

  const Problem& p;
  const Index head;
  Scratch queries, keys, values;

 private:
  void mask(Index first, Matrix scores, Index count) const {
    for (Index q = 0; q < count; q += kLanes) {
      const Integers labels = load<Integers>(labels_.at(0, first + q));
      for (Index k = 0; k < p.tokens; ++k) {
        const Vector score = load(scores.at(k, q));
        store(scores.at(k, q), labels == key_labels_[k] ? score : score + kMasked);
      }
    }
  }

  Scratch bias_, labels_;
  const int32_t* key_labels_ = nullptr;
  bool masked_ = false;
};

constexpr auto zero = [](Index, Index) INLINED { return Vector{}; };

class Forward : Head {
 public:
  Forward(const Problem& problem, Index table)
      : Head(problem, table), weights_(p.tokens, kStrip), attended_(p.width, p.padded) {}

  void run(Index window, float* out) {
    read(window);
    Index first = 0;
    for (; first + kStrip <= p.padded; first += kStrip) strip<2>(first);
    if (first < p.padded) strip<1>(first);
    transpose(attended_, p.attended(out, window, head), p.width, p.tokens);
  }

 private:
  template <int Vectors>
  void strip(Index first) {
    Vector normalisers[Vectors];
    const Matrix weights{weights_.data, kStrip}, out = attended_.from(0, first);
    weigh<Vectors>(first, weights, normalisers);
    multiply_panel<Vectors>(transposed(values), weights, p.width, 0, p.tokens, zero,
                            [&](Index c, Index q, Vector sum) INLINED {
                              store(out.at(c, q), sum * normalisers[q / kLanes]);
                            });
  }

  Scratch weights_, attended_;
};

// Computes the weights again, which is cheaper than reading them from memory. `d_x` is the
// gradient with respect to x.
class Backward : Head {
 public:
  // The extra vector in a row keeps a strip's rows from sharing a few cache sets.
  Backward(const Problem& problem, Index table, Matrix d_bias)
      : Head(problem, table), d_bias_(d_bias),
        weights_(round_up(p.tokens, 4), lesser(p.padded, kPanel) + kLanes),
        d_scores_(round_up(p.tokens, 4), weights_.stride), d_attended_(p.width, p.padded),
        d_queries_(p.width, p.padded), d_keys_(p.padded, p.width), d_values_(p.padded, p.width) {}

  void run(Index window, float* d_out, float* d_qkv) {
    read(window);
    transpose(p.attended(d_out, window, head), d_attended_, p.tokens, p.width);
    memset(d_keys_.data, 0, p.padded * p.width * sizeof(float));
    memset(d_values_.data, 0, p.padded * p.width * sizeof(float));
    for (Index panel = 0; panel < p.padded; panel += kPanel) {
      const Index count = lesser(kPanel, p.padded - panel), rows = round_up(p.tokens, 4);
      Index column = 0;
      for (; column + kStrip <= count; column += kStrip) strip<2>(panel + column, column);
      if (column < count) strip<1>(panel + column, column);
      add_row_products(weights_, d_attended_.from(0, panel), d_values_, rows, p.width, count);
      add_row_products(d_scores_, queries.from(0, panel), d_keys_, rows, p.width, count);
    }
    for (Index i = 0; i < p.padded * p.width; i += kLanes)
      store(d_keys_.data + i, load(d_keys_.data + i) * (1 / kLog2E));
    transpose(d_queries_, p.part(d_qkv, window, 0, head), p.width, p.tokens, p.scale());
    copy(d_keys_, p.part(d_qkv, window, 1, head), p.tokens, p.width);
    copy(d_values_, p.part(d_qkv, window, 2, head), p.tokens, p.width);
  }

 private:
  template <int Vectors>
  void strip(Index first, Index column) {
    const Index tokens = p.tokens;
    const Matrix weights = weights_.from(0, column), d_scores = d_scores_.from(0, column);
    const Matrix d_attended = d_attended_.from(0, first), d_queries = d_queries_.from(0, first);
    const Matrix d_bias = d_bias_.from(0, first);
    Vector normalisers[Vectors], mean[Vectors] = {};
    weigh<Vectors>(first, weights, normalisers);
    // Normalising these few rows stands in for normalising all the weights.
    for (Index c = 0; c < p.width; ++c)
      UNROLL for (int v = 0; v < Vectors; ++v)
        store(d_attended.at(c, v * kLanes), load(d_attended.at(c, v * kLanes)) * normalisers[v]);
    multiply_panel<Vectors>(values, d_attended, tokens, 0, p.width, zero,
                            [&](Index k, Index q, Vector d_weight) INLINED {
                              store(d_scores.at(k, q), d_weight);
                              mean[q / kLanes] += d_weight * load(weights.at(k, q));
                            });
    UNROLL for (int v = 0; v < Vectors; ++v) mean[v] *= normalisers[v];
    for (Index k = 0; k < tokens; ++k) {
      UNROLL for (int v = 0; v < Vectors; ++v) {
        const Index q = v * kLanes;
        const Vector d_score = load(weights.at(k, q)) * (load(d_scores.at(k, q)) - mean[v]);
        store(d_scores.at(k, q), d_score);
        if (d_bias_.data) store(d_bias.at(k, q), load(d_bias.at(k, q)) + d_score);
      }
    }
    multiply_panel<Vectors>(
        transposed(keys), d_scores, p.width, 0, tokens, zero,
        [=](Index c, Index q, Vector sum) INLINED { store(d_queries.at(c, q), sum); });
  }

  const Matrix d_bias_;
  Scratch weights_, d_scores_, d_attended_, d_queries_, d_keys_, d_values_;
};

template <class Visit>
void for_each_window(const Problem& p, Index task, Visit visit) {
  const Index group = task / p.shares / p.heads, share = task % p.shares;
  for (Index m = p.members() * share / p.shares; m < p.members() * (share + 1) / p.shares; ++m)
    visit(p.window(group, m));
}

}  // namespace attention

inline void attention_forward(Call call) {
  const attention::Problem p(call);
  call.parallel(p.tables() * p.shares, [&](Index task) {
    attention::Forward pass(p, task / p.shares);
    for_each_window(p, task, [&](Index window) { pass.run(window, call.output(0)); });
  });
}

inline void attention_backward(Call call) {
  const attention::Problem p(call);
  const Index tasks = p.tables() * p.shares;
  const Scratch parts(tasks, p.bias ? p.tokens * p.padded : 0);
  call.parallel(tasks, [&](Index task) {
    attention::Backward pass(p, task / p.shares, {p.bias ? parts.at(task) : nullptr, p.padded});
    for_each_window(p, task, [&](Index window) { pass.run(window, call.input(3), call.output(0)); });
  });
  if (!p.bias) return;
  call.parallel(p.tables(), [&](Index table) {
    const Matrix own = parts.from(table * p.shares);
    sum_rows(own, p.shares, parts.stride);
    transpose({own.data, p.padded}, p.table(call.output(1), table), p.tokens, p.tokens);
  });
}
