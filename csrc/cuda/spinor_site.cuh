// The `io` of kernels/fermions/spinor_kernel.h on a GPU.
#pragma once

#include "cuda/site.cuh"

namespace chexp::CHEXP_TARGET {

// A spinor has up to 4 N entries, so it passes through the stage of a matrix of at least this size.
constexpr int spinor_stage_size(int n) { return n < 4 ? 4 : n; }

template <class T, class S>
class SpinorSite : public Site<T, S, false, spinor_stage_size(S::capacity)> {
  using Base = Site<T, S, false, spinor_stage_size(S::capacity)>;

 public:
  using Quad = typename Entries<T>::Quad;
  using Base::Base, Base::launch;

  CHEXP_INLINE int sources(int operand) const {
    return static_cast<int>(launch.operands[operand].blocks);
  }

  template <class U>
  CHEXP_INLINE Entries<U> entries(int operand, int block) const {
    return {this->address(operand, block), launch.operands[operand].pitch};
  }

  template <class U, int D>
  CHEXP_INLINE Entries<U> entries(int operand, int block, Leg leg) const {
    const Operand& of = launch.operands[operand];
    const int back = D - 1 - leg.axis;
    const int64_t moved = this->one_step(of, back, leg.steps) * of.batch_strides[this->axis_of(back)];
    return {global(this->address(operand, block) + moved), of.pitch};
  }

  template <int D>
  CHEXP_INLINE bool wraps(Leg leg) const {
    return leg.steps && this->is_at_edge(D - 1 - leg.axis, leg.steps);
  }
  CHEXP_INLINE bool row_is_odd() const { return (this->x_[1] ^ this->x_[2] ^ this->x_[3]) & 1; }
  CHEXP_INLINE void pause() const {}
};

}  // namespace chexp::CHEXP_TARGET
