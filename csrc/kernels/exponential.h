// The kernels of an exponential, for either kind of exponent.
#pragma once

#include "core/functions/second_derivative.h"
#include "core/matrices/algebra.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (A) -> (exp A, r_ij if wanted)
template <Exponent Kind>
struct ExponentialKernel : KernelTraits {
  static constexpr int max_fixed = max_cayley_hamilton_size, max_twin = 2;
  static constexpr Room room{6.5, Kind == Exponent::general ? 3.5 : 4.5};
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

struct SecondOrderTraits : KernelTraits {
  static constexpr int cost = 48, max_fixed_on_gpu = 2, more_fixed_if_single = 1;
};

// (A, E, F) -> the second derivative along E and F, or with `option` the adjoint of that map of F.
template <Exponent Kind>
struct ExponentialSecondDerivativeKernel : SecondOrderTraits {
  static constexpr bool takes_real = Kind == Exponent::general;
  static constexpr int max_fixed = takes_real ? 3 : 4, max_fixed_if_real = 0;
  static constexpr int max_fixed_on_gpu = takes_real ? 0 : 2, more_fixed_if_single = !takes_real;
  static constexpr Room room{21, 1};
  enum Operands { in_a, in_first, in_second, out_derivative };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> x(n), first(n), second(n), mixed(n), f(n);
    const bool adjoint = io.launch.option;
    io.load(in_a, x);
    io.load(in_first, first);
    io.load(in_second, second);
    if (adjoint) take_adjoint(second);
    if constexpr (Kind == Exponent::unitary) {
      project_to_hermitian(x), project_algebra(first);
      if (!adjoint) project_algebra(second);
    }
    set_zero(mixed);
    exponential_second_derivative<Kind>(f, first, second, mixed, x);
    if (adjoint) take_adjoint(mixed);
    if constexpr (Kind == Exponent::unitary) {
      if (adjoint) project_algebra(mixed);
    }
    io.store(out_derivative, mixed);
  }
};

}  // namespace chexp::CHEXP_TARGET
