// The weights of staples. At each site they are a d x d matrix, which serves both staples of a
// link in a plane. Or they are `by_plaquette`: a row with one for each plaquette that starts there.
#pragma once

#include "core/lattice/staples.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class V, class IO>
struct PlaneWeights {
  const IO& io;
  const int operand;
  const bool has_plaquettes;

  CHEXP_INLINE bool by_plaquette() const { return has_plaquettes; }
  CHEXP_INLINE V of_plaquette(Plane p, Side side) const {
    const int number = plane_number(p, io.launch.lattice_axes);
    return side == above ? io.template entry<V>(operand, 0, number)
                         : io.template entry_behind<V>(operand, p.nu, number);
  }
  CHEXP_INLINE V operator()(Plane p) const { return io.template entry<V>(operand, p.mu, p.nu); }
  CHEXP_INLINE bool is_uniform() const {
    const Operand& weights = io.launch.operands[operand];
    // On the GPU the branches would cost more registers than they save work.
    return !on_gpu && !has_plaquettes && (weights.row_stride | weights.column_stride) == 0;
  }
  // For uniform ones. Plain staples are thus spared a pass.
  CHEXP_INLINE bool may_differ_from_one() const { return any(!((*this)({0, 1}) == V(1))); }
};

// The same, times the number in another operand. By plaquette, that has a row for each link.
template <class V, class IO>
struct ScaledWeights : PlaneWeights<V, IO> {
  const int factor;

  CHEXP_INLINE V operator()(Plane p) const {
    return PlaneWeights<V, IO>::operator()(p) * this->io.template entry<V>(factor, 0, 0);
  }
  CHEXP_INLINE V of_plaquette(Plane p, Side side) const {
    return PlaneWeights<V, IO>::of_plaquette(p, side) * this->io.template entry<V>(factor, p.mu, 0);
  }
  CHEXP_INLINE bool may_differ_from_one() const { return true; }
};

template <class T, class IO>
CHEXP_INLINE ScaledWeights<Real<T>, IO> scaled_weights(const IO& io, int operand, int factor,
                                                       bool by_plaquette = false) {
  return {{io, operand, by_plaquette}, factor};
}

template <class T, class IO>
CHEXP_INLINE PlaneWeights<Real<T>, IO> plane_weights(const IO& io, int operand,
                                                     bool by_plaquette = false) {
  return {io, operand, by_plaquette};
}

}  // namespace chexp::CHEXP_TARGET
