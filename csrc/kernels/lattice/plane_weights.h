// The weights of staples: a d x d matrix at each site.
#pragma once

#include "core/lattice/staples.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class V, class IO>
struct PlaneWeights {
  const IO& io;
  const int operand;

  CHEXP_INLINE V operator()(Plane p) const { return io.template entry<V>(operand, p.mu, p.nu); }
  CHEXP_INLINE bool is_uniform() const {
    const Operand& weights = io.launch.operands[operand];
    // On the GPU the branches would cost more registers than they save work.
    return !on_gpu && (weights.row_stride | weights.column_stride) == 0;
  }
  // For uniform ones. Plain staples are thus spared a pass.
  CHEXP_INLINE bool may_differ_from_one() const { return any(!((*this)({0, 1}) == V(1))); }
};

// The same, times the number in another operand.
template <class V, class IO>
struct ScaledWeights : PlaneWeights<V, IO> {
  const int factor;

  CHEXP_INLINE V operator()(Plane p) const {
    return PlaneWeights<V, IO>::operator()(p) * this->io.template entry<V>(factor, 0, 0);
  }
  CHEXP_INLINE bool may_differ_from_one() const { return true; }
};

template <class T, class IO>
CHEXP_INLINE ScaledWeights<Real<T>, IO> plane_weights(const IO& io, int operand, int factor) {
  return {{io, operand}, factor};
}

template <class T, class IO>
CHEXP_INLINE PlaneWeights<Real<T>, IO> plane_weights(const IO& io, int operand) {
  return {io, operand};
}

}  // namespace chexp::CHEXP_TARGET
