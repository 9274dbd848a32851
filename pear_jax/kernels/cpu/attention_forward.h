// Lanes run along the queries, so the softmax needs no sums across lanes: every matrix here is
// indexed (key or channel, query). Results: the attended values, and the softmax's statistics.
#pragma once

#include "attention.h"

namespace attention {

template <int Width>
class Forward {
 public:
  Forward(const Problem& problem, Index table)
      : p(problem), columns_(round_up(p.tokens, kStrip)),
        bias_(p.bias ? columns_ / kStrip * p.tokens : 1, kStrip), keys_(p.tokens, p.width),
        values_(p.tokens + 1, p.width), queries_(p.width, kStrip), weights_(p.tokens + 3, kStrip),
        attended_(p.width, kStrip), labels_(1, columns_), statistics_(2, columns_) {
    for (Index first = 0; p.bias && first < p.tokens; first += kStrip) {
      transpose(p.table(p.bias, table).from(first), bias(first), lesser(kStrip, p.tokens - first),
                p.tokens, kLog2E);
    }
  }

  void run(Call call, const Head& head, const Head& next) {
    const Index tokens = p.tokens;
    float* const out = call.output(0);
    copy(head.part(p.qkv, 1), keys_, tokens, width());
    copy(head.part(p.qkv, 2), values_, tokens, width());
    ahead_ = {{next.part(p.qkv, 0), next.part(p.qkv, 1), next.part(p.qkv, 2), next.attended(out)},
              tokens};
    const uint32_t* labels = head.labels();
    if (labels) memcpy(labels_.data, labels, tokens * sizeof *labels);
    for (Index first = 0; first < tokens; first += kStrip) {
      const Index count = lesser(kStrip, tokens - first);
      transpose(head.part(p.qkv, 0).from(first), queries_, count, width(), p.scale() * kLog2E);
      if (labels) score<true>(first, labels);
      else score<false>(first, labels);
      if constexpr (Width == 8 && kTileRows == 8) exponentiate_and_attend(first);
      else exponentiate(first), attend(first);
      transpose(attended_, head.attended(out).from(first), width(), count);
    }
    copy(statistics_, head.statistics(call.output(1)), 2, tokens);
  }

 private:
  static constexpr Index kStrip = 2 * kLanes;  // queries whose scores are in cache at once

  Index width() const { return Width ? Width : p.width; }

  // Each strip's part of the table is contiguous. With no table, one row of zeros is repeated.
  Matrix bias(Index first) const {
    return p.bias ? Matrix{bias_.data + first * p.tokens, kStrip} : Matrix{bias_.data, 0};
  }

  template <bool Masked>
  APART void score(Index first, const uint32_t* labels) {
    const Matrix scores{weights_.data, kStrip};
    const float* const own = labels_.at(0, first);
    Vector top[2] = {splat(kNever), splat(kNever)};
    multiply_panel<2>(Matrix{keys_.data, width()}, {queries_.data, kStrip}, p.tokens, 0, width(),
                      from(bias(first)), [&](Index k, Index q, Vector score) INLINED {
                        if (Masked) score = mask(score, own + q, labels[k]);
                        store(scores.at(k, q), score);
                        top[q / kLanes] = maximum(score, top[q / kLanes]);
                      });
    UNROLL for (int v = 0; v < 2; ++v) store(statistics_.at(0, first + v * kLanes), top[v]);
  }

  // Takes two keys at a time. After an odd number of them comes a row that weighs nothing.
  APART void exponentiate(Index first) {
    float *row = weights_.data, *const end = weights_.at(p.tokens);
    Vector top[2], sum[2] = {};
    UNROLL for (int v = 0; v < 2; ++v) {
      top[v] = load(statistics_.at(0, first + v * kLanes));
      store(end + v * kLanes, splat(kNever));
    }
    for (Index n = 0; row < end; row += Bundle::kFloats) {
      if (++n % (32 / kLanes) == 0) ahead_.fetch();
      const Bundle weights = power_of_two(EACH(load(row + i * kLanes) - top[i % 2]));
      weights.put(row);
      UNROLL for (int v = 0; v < 2; ++v) sum[v] += weights[v] + weights[v + 2];
    }
    UNROLL for (int v = 0; v < 2; ++v) store(statistics_.at(1, first + v * kLanes), 1 / sum[v]);
  }

  APART void attend(Index first) {
    const Matrix out{attended_.data, kStrip};
    const float* const normalisers = statistics_.at(1, first);
    multiply_panel<2>(transposed({values_.data, width()}), {weights_.data, kStrip}, width(), 0,
                      p.tokens, from_zero, [=](Index c, Index q, Vector sum) INLINED {
                        store(out.at(c, q), sum * load(normalisers + q));
                      });
  }

  // Both at once, where the registers hold all the sums. Two keys' products fill the time that the
  // next two keys' exponentials spend waiting for one another.
  APART void exponentiate_and_attend(Index first) {
    const float *row = weights_.data, *const end = weights_.at(p.tokens), *values = values_.data;
    Vector top[2], sum[2] = {}, out[Width][2] = {};
    UNROLL for (int v = 0; v < 2; ++v) {
      top[v] = load(statistics_.at(0, first + v * kLanes));
      store(weights_.at(p.tokens, v * kLanes), splat(kNever));
    }
    Lookahead<4> ahead = ahead_;
    Bundle next = power_of_two(EACH(load(row + i * kLanes) - top[i % 2]));
    for (Index n = 0; row < end; values += 2 * Width) {
      if (++n % (32 / kLanes) == 0) ahead.fetch();
      const Bundle weights = next;
      row += Bundle::kFloats;
      next = power_of_two(EACH(load(row + i * kLanes) - top[i % 2]));
      UNROLL for (int i = 0; i < 4; i += 2)
        UNROLL for (int c = 0; c < Width; ++c)
          UNROLL for (int v = 0; v < 2; ++v)
            out[c][v] += values[i / 2 * Width + c] * weights[i + v];
      UNROLL for (int v = 0; v < 2; ++v) sum[v] += weights[v] + weights[v + 2];
    }
    ahead_ = ahead;
    UNROLL for (int v = 0; v < 2; ++v) {
      const Vector normaliser = 1 / sum[v];
      store(statistics_.at(1, first + v * kLanes), normaliser);
      UNROLL for (int c = 0; c < Width; ++c)
        store(attended_.at(c, v * kLanes), out[c][v] * normaliser);
    }
  }

  const Problem& p;
  const Index columns_;
  Lookahead<4> ahead_;
  Scratch bias_, keys_, values_, queries_, weights_, attended_, labels_, statistics_;
};

}  // namespace attention

inline void attention_forward(Call call) {
  const attention::Problem p(call);
  call.parallel(p.tasks(),
                [&](Index task) { attention::run_task<attention::Forward>(call, p, task); });
}
