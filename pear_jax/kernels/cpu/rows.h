// Shares out the rows of a (row, channel) operand, and sums gradients over them.
#pragma once

#include <initializer_list>

#include "runtime.h"

constexpr Index kBlock = 64;  // rows that go through a fused operation together

// Where task number `task` of `tasks` begins. Shares are equal to within a quarter of a block.
inline Index first_row(Index task, Index tasks, Index rows) {
  constexpr Index kStep = kBlock / 4;
  return lesser(divide_up(rows, kStep) * task / tasks * kStep, rows);
}

// Runs body(first row, row count) on all rows, a few blocks to a task.
template <class Body>
void for_rows(Call call, Index rows, Body body) {
  const Index blocks = divide_up(rows, kBlock);
  const Index tasks = lesser(blocks, round_up(divide_up(blocks, 4), 2));
  call.parallel(tasks, [&](Index task) {
    const Index first = first_row(task, tasks, rows);
    body(first, first_row(task + 1, tasks, rows) - first);
  });
}

// A parameter's shape. While its gradient is summed, its rows are padded to whole vectors.
struct Shape {
  Index rows, columns;

  Index stride() const { return round_up(columns, kLanes); }
  Index size() const { return rows * stride(); }
};

// Runs body(task, sums) for each task. The body adds to the parameters' gradients, which lie end to
// end in `sums` with the given shapes, and become the outputs from `output` on.
template <class Body>
void sum_over_tasks(Call call, Index tasks, std::initializer_list<Shape> shapes, int output,
                    Body body) {
  Index total = 0;
  for (Shape shape : shapes) total += shape.size();
  const Scratch parts(tasks, total, Scratch::kUncleared);
  call.parallel(tasks, [&](Index task) {
    memset(parts.at(task), 0, total * sizeof(float));
    body(task, parts.at(task));
  });
  constexpr Index kSlice = 1 << 16;  // floats that are worth waking a thread for
  const Index slices = lesser(divide_up(tasks * total, kSlice), 32);
  call.parallel(slices, [&](Index slice) {
    Matrix sums = parts;
    int index = output;
    for (Shape shape : shapes) {
      const Matrix out{call.output(index++), shape.columns};
      const Index end = out.data ? shape.rows * (slice + 1) / slices : 0;
      for (Index row = shape.rows * slice / slices; row < end; ++row) {
        const Matrix own = sums.from(0, row * shape.stride());
        sum_rows(own, tasks, shape.stride());
        copy_row(own.data, out.at(row), shape.columns);
      }
      sums = sums.from(0, shape.size());
    }
  });
}

// The same with body(first row, row count, sums), on all rows.
template <class Body>
void sum_over_rows(Call call, Index rows, std::initializer_list<Shape> shapes, int output,
                   Body body) {
  // More tasks would use more cores, but each has its own sums to clear and to add up.
  const Index blocks = divide_up(rows, kBlock);
  const Index tasks = lesser(lesser(blocks, round_up(divide_up(blocks, 8), 2)), 32);
  sum_over_tasks(call, tasks, shapes, output, [&](Index task, float* sums) {
    const Index first = first_row(task, tasks, rows);
    body(first, first_row(task + 1, tasks, rows) - first, sums);
  });
}
