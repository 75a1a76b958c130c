// Builds a Launch from the shapes and strides of tensors.
#pragma once

#include "launch.h"

namespace chexp {

struct TensorView {
  static constexpr int max_own_axes = 3, capacity = max_axes + max_own_axes;

  char* data;  // null, with no axes, for an operand that is left out
  int64_t item_bytes;
  int axes;
  int64_t shape[capacity], strides[capacity];  // strides in items, as torch gives them
  bool conjugate, negate;
  bool is_number;  // then it has no axes, and `data` points to `number`
  alignas(double) char number[sizeof(double)];
};

// What makes a batch a lattice.
struct Lattice {
  int axes;  // this many trailing batch axes are periodic
  Sites sites;
  unsigned in_lanes;  // a bit for each operand
  const Program* program;
  int margins[max_lattice_axes][2];
};

// The last axis of the first tensor gives n, and all but its last `own_axes` axes are the batch,
// which every tensor has. Those that are not periodic are merged where every tensor allows it.
// Throws std::invalid_argument.
Launch describe(const TensorView* tensors, int count, int own_axes, Lattice lattice, int options);

}  // namespace chexp
