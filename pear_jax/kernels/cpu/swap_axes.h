// Swaps the last two axes of x (batch, row, column).
#pragma once

#include "runtime.h"

inline void swap_axes(Call call) {
  const Index batch = call.size(0, 0), rows = call.size(0, 1), columns = call.size(0, 2);
  // A task takes a stretch of the longer axis, and all of the other.
  const bool wide = columns > rows;
  const Index length = greater(rows, columns), across = lesser(rows, columns);
  const Index stretch = round_up(greater((1 << 16) / across, 256), kLanes);
  const Index stretches = divide_up(length, stretch);
  call.parallel(batch * stretches, [&](Index task) {
    const Index offset = task / stretches * rows * columns, first = task % stretches * stretch;
    const Matrix x{call.input(0) + offset, columns}, y{call.output(0) + offset, rows};
    const Index count = lesser(stretch, length - first);
    if (wide) return transpose(x.from(0, first), y.from(first), rows, count);
    for (Index c = 0; c < columns; c += kLanes) {
      const Index start = greater(lesser(c, columns - kLanes), 0);
      transpose(x.from(first, start), y.from(start, first), count, lesser(kLanes, columns));
    }
  });
}
