// Builds a Launch from the shapes and strides of tensors.
#pragma once

#include "launch.h"

namespace chexp {

struct TensorView {
  static constexpr int max_own_axes = 3, capacity = max_axes + max_own_axes;

  char* data;  // null, with no axes, for an output that is not wanted
  int64_t item_bytes;
  int axes;
  int64_t shape[capacity], strides[capacity];  // strides in items, as torch gives them
  bool conjugate, negate;
};

// The last axis of the first tensor gives n, and all but its last `own_axes` axes are the batch,
// which every tensor has. The last `lattice_axes` of those are periodic. The others are merged
// where every tensor allows it. Throws std::invalid_argument.
Launch describe(const TensorView* tensors, int count, int own_axes, int lattice_axes, int option);

}  // namespace chexp
