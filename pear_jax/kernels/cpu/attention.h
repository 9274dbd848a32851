// Window attention whose scores never leave the cache: what both directions share.
//
// Heads are narrower than a vector, so lanes run along tokens. Scores are in base 2.
#pragma once

#include <deque>

#include "functions.h"
#include "runtime.h"

namespace attention {

constexpr float kMasked = -100 * kLog2E;
constexpr float kNever = -__builtin_inff();
constexpr Index kTeam = 2, kTasks = 24;

// Operands: qkv (batch, window, token, 3, head, width), bias (group, head, token, token) and
// labels (window, token). A task takes a team of neighbouring heads, which share cache lines and
// pages, through a share of one group's windows.
struct Problem {
  Index batch, windows, tokens, heads, width, groups, padded, team, shares;
  float *qkv, *bias;
  uint32_t* labels;

  explicit Problem(Call call)
      : batch(call.size(0, 0)), windows(call.size(0, 1)), tokens(call.size(0, 2)),
        heads(call.size(0, 4)), width(call.size(0, 5)), groups(greater(call.size(1, 0), 1)),
        padded(round_up(tokens, kLanes)), qkv(call.input(0)), bias(call.input(1)),
        labels(call.input<uint32_t>(2)) {
    const Index worthwhile = divide_up(members() * tokens * tokens, 1 << 17);
    for (team = lesser(heads, kTeam); heads % team;) --team;
    shares = lesser(lesser(members(), worthwhile), divide_up(kTasks, tables() / team));
  }

  Index tables() const { return groups * heads; }
  Index tasks() const { return tables() / team * shares; }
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
  Index tokens, fetched = 0;

  INLINE void fetch() {
    if (fetched == tokens) return;
    UNROLL for (int i = 0; i < Parts; ++i) __builtin_prefetch(parts[i].at(fetched), 0, 2);
    ++fetched;
  }
};

INLINE Vector mask(Vector scores, const float* labels, uint32_t label) {
  return scores + (Vector)((Integers)(load<Integers>(labels) != label) & (Integers)splat(kMasked));
}

// Takes a pass for each head through the task's windows, telling it which comes next.
template <class Pass, class... Extra>
void run_team(Call call, const Problem& p, Index task, Extra... extra) {
  const Index table = task / p.shares * p.team, group = table / p.heads, share = task % p.shares;
  const Index first = p.members() * share / p.shares, end = p.members() * (share + 1) / p.shares;
  std::deque<Pass> passes;
  for (Index i = 0; i < p.team; ++i) passes.emplace_back(p, table + i, extra...);
  for (Index m = first; m < end; ++m) {
    const Index window = p.window(group, m), next = p.window(group, lesser(m + 1, end - 1));
    Index head = table % p.heads;
    for (Pass& pass : passes) pass.run(call, {p, window, head}, {p, next, head}), ++head;
  }
}

// The head widths of PEAR and PEAR+ get code of their own; Pass<0> takes any.
template <template <int> class Pass, class... Extra>
void run_task(Call call, const Problem& p, Index task, Extra... extra) {
  if (p.width == 8) run_team<Pass<8>>(call, p, task, extra...);
  else if (p.width == 16) run_team<Pass<16>>(call, p, task, extra...);
  else run_team<Pass<0>>(call, p, task, extra...);
}

}  // namespace attention
