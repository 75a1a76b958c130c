// Between su(N) and its components in the basis T_a = i lambda_a / 2.
#pragma once

#include "core/matrices/algebra.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

struct CoordinateTraits : KernelTraits {
  static constexpr ScratchSize scratch_size{2, 0};
  static constexpr int max_fixed = 3, cost = 1;
};

// (A) -> -2 Re tr(T_a A), for N above one
struct ToVector : CoordinateTraits {
  static constexpr const char* name = "to_vector";
  CHEXP_OPERANDS(in_a, out_v);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> a(n);
    Components<V, S> v(n);
    io.load(in_a, a);
    to_components(v, a);
    io.store(out_v, v);
  }
};

// (a tensor like the result, v) -> the sum of v_a T_a, for N above one
struct ToMatrix : CoordinateTraits {
  static constexpr const char* name = "to_matrix";
  CHEXP_OPERANDS(in_like, in_v, out_a);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> a(n);
    Components<V, S> v(n);
    io.load(in_v, v);
    from_components(a, v);
    fill_where(!(nan_unless_finite(a) == V(0)), a, not_a_number);
    io.store(out_a, a);
  }
};

using Kernels = KernelList<ToVector, ToMatrix>;

}  // namespace chexp::CHEXP_TARGET
