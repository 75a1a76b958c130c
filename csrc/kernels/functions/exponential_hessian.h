#pragma once

#include "core/functions/second_derivative.h"
#include "core/matrices/algebra.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (A, E, F) -> the second derivative along E and F, or with `adjoint` the adjoint of that map of F.
template <Exponent Kind>
struct ExponentialSecondDerivative : SecondOrderTraits {
  static constexpr const char* name =
      Kind == Exponent::general ? "expm_second_derivative" : "expm_su_second_derivative";
  static constexpr bool takes_real = Kind == Exponent::general;
  static constexpr int max_fixed = takes_real ? 3 : 4, max_fixed_if_real = 0;
  static constexpr int max_fixed_on_gpu = takes_real ? 0 : 2, more_fixed_if_single = !takes_real;
  static constexpr ScratchSize scratch_size{21, 1};
  CHEXP_OPERANDS(in_a, in_first, in_second, out_derivative);
  CHEXP_OPTIONS(adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> x(n), first(n), second(n), mixed(n), f(n);
    const bool adjoint = io.launch.is_set(Option::adjoint);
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

using Kernels = KernelList<ExponentialSecondDerivative<Exponent::general>,
                           ExponentialSecondDerivative<Exponent::unitary>>;

}  // namespace chexp::CHEXP_TARGET
