// Shares out the rows of a (row, channel) operand, and sums gradients over them.
#pragma once

#include <initializer_list>

#include "runtime.h"

constexpr Index kBlock = 64;  // rows that go through a fused operation together

// Runs body(first row, row count) on all rows, a few blocks to a task.
template <class Body>
void for_rows(Call call, Index rows, Body body) {
  constexpr Index kTask = 4 * kBlock;
  call.parallel(divide_up(rows, kTask),
                [&](Index task) { body(task * kTask, lesser(kTask, rows - task * kTask)); });
}

// Runs body(first row, row count, sums) on all rows. The body adds to the parameters' gradients,
// which lie end to end in `sums` with the given sizes, and become outputs 1, 2, ...
template <class Body>
void sum_over_rows(Call call, Index rows, std::initializer_list<Index> sizes, Body body) {
  Index total = 0;
  for (Index size : sizes) total += size;
  // More tasks would use more cores, but each has its own sums to clear and to add up.
  const Index blocks = divide_up(rows, kBlock);
  const Index tasks = lesser(lesser(blocks, round_up(divide_up(blocks, 8), 2)), 32);
  const Scratch parts(tasks, total, Scratch::kUncleared);
  call.parallel(tasks, [&](Index task) {
    const Index first = blocks * task / tasks * kBlock, last = blocks * (task + 1) / tasks * kBlock;
    memset(parts.at(task), 0, total * sizeof(float));
    body(first, lesser(last, rows) - first, parts.at(task));
  });
  constexpr Index kSlice = 4096;
  call.parallel(divide_up(total, kSlice), [&](Index slice) {
    sum_rows(parts.from(0, slice * kSlice), tasks, lesser(kSlice, total - slice * kSlice));
  });
  const float* sums = parts.data;
  int index = 1;
  for (Index size : sizes) {
    if (float* out = call.output(index++)) memcpy(out, sums, size * sizeof(float));
    sums += size;
  }
}
