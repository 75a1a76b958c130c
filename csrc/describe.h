// Builds a Launch from the shapes and strides of tensors.
#pragma once

#include <vector>

#include "launch.h"

namespace chexp {

struct TensorView {
  char* data;
  int64_t item_bytes;
  std::vector<int64_t> shape, strides;  // strides in items, as torch gives them
  bool conjugate, negate;
};

// The first `batch_axes` axes of all tensors agree, and the last `lattice_axes` of those are
// periodic. The other batch axes are merged where every tensor allows it. Throws
// std::invalid_argument.
Launch describe(const std::vector<TensorView>& tensors, int n, int batch_axes, int lattice_axes,
                int option);

}  // namespace chexp
