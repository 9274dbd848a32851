// A complex linear map for each group of rows.
// Operands: x (batch, group, row, 2 c) and kernel (group, c, 2 c), each with its real parts before
// its imaginary ones. c is half of whole vectors. `d_x` is the gradient with respect to x.
#pragma once

#include "runtime.h"

namespace complex_linear {

// A group's kernel as the real matrix [[real, imaginary], [-imaginary, real]].
struct Real : Scratch {
  Real(Call call, Index group, Index c) : Scratch(2 * c, spread_stride(2 * c), kUncleared) {
    const Matrix kernel{call.input(1) + group * c * 2 * c, 2 * c};
    copy(kernel, *this, c, 2 * c);
    copy(kernel.from(0, c), from(c), c, c, -1);
    copy(kernel, from(c, c), c, c);
  }
};

}  // namespace complex_linear

inline void complex_linear_forward(Call call) {
  const Index groups = call.size(0, 1), rows = call.size(0, 2), width = call.size(0, 3);
  const Matrix x{call.input(0), width}, y{call.output(0), width};
  call.parallel(groups, [&](Index group) {
    const complex_linear::Real kernel(call, group, width / 2);
    for (Index sample = 0; sample < call.size(0, 0); ++sample) {
      const Index first = (sample * groups + group) * rows;
      product(x.from(first), kernel, y.from(first), rows, width, width);
    }
  });
}

inline void complex_linear_backward(Call call) {
  const Index groups = call.size(0, 1), rows = call.size(0, 2), width = call.size(0, 3);
  const Index c = width / 2;
  const Matrix x{call.input(0), width}, d_y{call.input(2), width}, d_x{call.output(0), width};
  call.parallel(groups, [&](Index group) {
    const Scratch back(width, spread_stride(width), Scratch::kUncleared), sums(width, back.stride);
    transpose(complex_linear::Real(call, group, c), back, width, width);
    for (Index sample = 0; sample < call.size(0, 0); ++sample) {
      const Index first = (sample * groups + group) * rows;
      product(d_y.from(first), back, d_x.from(first), rows, width, width);
      add_product(transposed(x.from(first)), d_y.from(first), sums, width, width, rows);
    }
    const Matrix d_kernel{call.output(1) + group * c * width, width};
    copy(sums.from(c, c), d_kernel, c, c);
    copy(sums.from(c), d_kernel.from(0, c), c, c, -1);
    for (Index r = 0; r < c; ++r) add_row(sums.at(r), d_kernel.at(r), width);
  });
}
