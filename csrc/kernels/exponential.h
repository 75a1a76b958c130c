// The two kernels of an exponential, for either kind of exponent.
#pragma once

#include "core/functions/exponential.h"
#include "core/matrices/algebra.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (A) -> (exp A, r_ij if wanted)
template <Exponent Kind>
struct ExponentialKernel : KernelTraits {
  static constexpr int max_fixed = max_cayley_hamilton_size;
  static constexpr Room room{Kind == Exponent::general ? 6.5 : 8.5, 3.5};
  static constexpr bool takes_real = Kind == Exponent::general;
  enum Operands { in_a, out_value, out_cache };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> x(n), f(n);
    Symmetric<T, S> d(n);
    const Cache cache = io.launch.has(out_cache) ? Cache::fill : Cache::skip;
    io.load(in_a, x);
    if constexpr (Kind == Exponent::unitary) project_to_hermitian(x);
    exponential<Kind>(f, d, cache, x);
    io.store(out_value, f);
    if (cache == Cache::fill) io.store(out_cache, d);
  }
};

// (A, r_ij, E) -> the derivative along E, or with `option` the adjoint of that map.
template <Exponent Kind>
struct ExponentialDerivativeKernel : KernelTraits {
  static constexpr bool takes_real = Kind == Exponent::general;
  static constexpr int cost = 12;
  static constexpr Room room{11.5, 3.5};
  enum Operands { in_a, in_cache, in_direction, out_derivative };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> x(n), e(n);
    Symmetric<T, S> d(n);
    const bool adjoint = io.launch.option;
    io.load(in_a, x);
    if (uses_cayley_hamilton(n)) io.load(in_cache, d);
    io.load(in_direction, e);
    if (adjoint) take_adjoint(e);
    if constexpr (Kind == Exponent::unitary) {
      project_to_hermitian(x);
      if (!adjoint) project_algebra(e);
    }
    exponential_derivative<Kind>(e, d, x);
    if (adjoint) take_adjoint(e);
    if constexpr (Kind == Exponent::unitary) {
      if (adjoint) project_algebra(e);
    }
    io.store(out_derivative, e);
  }
};

}  // namespace chexp::CHEXP_TARGET
