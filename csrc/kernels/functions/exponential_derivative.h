#pragma once

#include "core/functions/exponential.h"
#include "core/matrices/algebra.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (A, r_ij, E) -> the derivative along E, or with `adjoint` the adjoint of that map.
template <Exponent Kind>
struct ExponentialDerivative : KernelTraits {
  static constexpr const char* name =
      Kind == Exponent::general ? "expm_derivative" : "expm_su_derivative";
  static constexpr bool takes_real = Kind == Exponent::general;
  static constexpr int cost = 12;
  static constexpr ScratchSize scratch_size{11.5, 3.5};
  CHEXP_OPERANDS(in_a, in_cache, in_direction, out_derivative);
  CHEXP_OPTIONS(adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> x(n), e(n);
    Symmetric<T, S> d(n);
    const bool adjoint = io.launch.is_set(Option::adjoint);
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

using Kernels =
    KernelList<ExponentialDerivative<Exponent::general>, ExponentialDerivative<Exponent::unitary>>;

}  // namespace chexp::CHEXP_TARGET
