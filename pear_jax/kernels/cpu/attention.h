// Window attention whose scores never leave the cache: what both directions share.
//
// Heads are narrower than a vector, so lanes run along tokens. Scores are in base 2.
#pragma once

#include "functions.h"
#include "runtime.h"

namespace attention {

constexpr float kMasked = -100 * kLog2E;
constexpr float kNever = -__builtin_inff();

// Operands: qkv (batch, window, token, 3, head, width), bias (group, head, token, token) and
// labels (window, token). A task takes one head through a share of one group's windows.
struct Problem {
  Index batch, windows, tokens, heads, width, groups, padded, shares;
  float *qkv, *bias;
  uint32_t* labels;

  explicit Problem(Call call)
      : batch(call.size(0, 0)), windows(call.size(0, 1)), tokens(call.size(0, 2)),
        heads(call.size(0, 4)), width(call.size(0, 5)), groups(greater(call.size(1, 0), 1)),
        padded(round_up(tokens, kLanes)), qkv(call.input(0)), bias(call.input(1)),
        labels(call.input<uint32_t>(2)) {
    const Index worthwhile = divide_up(members() * tokens * tokens, 1 << 17);
    shares = lesser(lesser(members(), worthwhile), divide_up(36, tables()));
  }

  Index tables() const { return groups * heads; }
  Index tasks() const { return tables() * shares; }
  Index members() const { return batch * windows / groups; }
  float scale() const { return 1 / __builtin_sqrtf(width); }

  // Counts windows through the batch.
  Index window(Index group, Index member) const {
    const Index run = windows / groups;
    return member / run * windows + group * run + member % run;
  }
  Matrix table(float* all, Index index) const { return {all + index * tokens * tokens, tokens}; }
};

// One head of one window.
struct Head {
  const Problem& p;
  Index window, head;

  // The queries (0), keys (1) or values (2) in qkv or its gradient.
  Matrix part(float* packed, Index which) const {
    return {packed + ((window * p.tokens * 3 + which) * p.heads + head) * p.width,
            3 * p.heads * p.width};
  }
  Matrix attended(float* all) const {
    return {all + (window * p.tokens * p.heads + head) * p.width, p.heads * p.width};
  }
  // Row 0 has each query's top score, and row 1 one over the sum of its softmax's numerators.
  Matrix statistics(float* all) const {
    return {all + (window * p.heads + head) * 2 * p.tokens, p.tokens};
  }

  // Null if all tokens have the same label, as in most windows.
  const uint32_t* labels() const {
    if (!p.labels) return nullptr;
    const uint32_t* own = p.labels + window % p.windows * p.tokens;
    return memcmp(own, own + 1, (p.tokens - 1) * sizeof *own) ? own : nullptr;
  }
};

// A head's tokens lie too far apart for the processor to see them coming, and it drops a burst of
// prefetches. So the loops that compute ask for the next window's, one token at a time.
template <int Parts>
struct Lookahead {
  Matrix parts[Parts];
  Index tokens;

  INLINE void fetch() {
    if (!tokens) return;
    --tokens;
    UNROLL for (int i = 0; i < Parts; ++i) __builtin_prefetch(parts[i].at(tokens), 0, 2);
  }
};

INLINE Vector mask(Vector scores, const float* labels, uint32_t label) {
  return scores + (Vector)((Integers)(load<Integers>(labels) != label) & (Integers)splat(kMasked));
}

// Takes a pass through the task's windows, telling it which comes next. PEAR's head width gets
// code of its own; Pass<0> takes any.
template <template <int> class Pass, class... Extra>
void run_task(Call call, const Problem& p, Index task, Extra... extra) {
  const Index table = task / p.shares, group = table / p.heads, share = task % p.shares;
  const Index first = p.members() * share / p.shares, end = p.members() * (share + 1) / p.shares;
  auto run = [&](auto pass) {
    for (Index m = first; m < end; ++m) {
      pass.run(call, {p, p.window(group, m), table % p.heads},
               {p, p.window(group, lesser(m + 1, end - 1)), table % p.heads});
    }
  };
  if (p.width == 8) run(Pass<8>(p, table, extra...));
  else run(Pass<0>(p, table, extra...));
}

}  // namespace attention
