// The logarithm of any matrix. It works in complex double precision; `was_single` says that the
// entries were rounded to single precision.
#pragma once

#include "core/functions/logm/principal.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

struct LogmTraits : KernelTraits {
  static constexpr bool single = false;
  static constexpr int max_fixed_on_gpu = 2, cost = 40;

  static constexpr double rounding(bool was_single) {
    return (was_single ? epsilon<float> : epsilon<double>) / 2;
  }
};

// (A) -> log A
struct Logm : LogmTraits {
  static constexpr const char* name = "logm";
  static constexpr ScratchSize scratch_size{6, 6};
  CHEXP_OPERANDS(in_a, out_logarithm);
  CHEXP_OPTIONS(was_single);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n);
    io.load(in_a, a);
    principal_logarithm(a, rounding(io.launch.is_set(Option::was_single)));
    io.store(out_logarithm, a);
  }
};

// (A, E) -> the derivative along E, or with `adjoint` the adjoint of that map
struct LogmDerivative : LogmTraits {
  static constexpr const char* name = "logm_derivative";
  static constexpr ScratchSize scratch_size{11.5, 6};
  CHEXP_OPERANDS(in_a, in_direction, out_derivative);
  CHEXP_OPTIONS(was_single, adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n), e(n);
    const bool adjoint = io.launch.is_set(Option::adjoint);
    io.load(in_a, a);
    io.load(in_direction, e);
    if (adjoint) take_adjoint(e);
    logarithm_derivative(e, a, rounding(io.launch.is_set(Option::was_single)));
    if (adjoint) take_adjoint(e);
    io.store(out_derivative, e);
  }
};

using Kernels = KernelList<Logm, LogmDerivative>;

}  // namespace chexp::CHEXP_TARGET
