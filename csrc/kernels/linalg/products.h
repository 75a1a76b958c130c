#pragma once

#include "core/matrices/algebra.h"
#include "core/matrices/product.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (M) -> P M, its anti-Hermitian part, which is traceless unless it `keeps_trace`
// (M, U) -> P(M U^H) / 2, the Lie derivative of a function whose gradient at U is M
struct ProjectAlgebra : KernelTraits {
  static constexpr const char* name = "project_algebra";
  static constexpr ScratchSize scratch_size{3, 0};
  static constexpr int max_fixed = 3, cost = 1;
  static constexpr bool fixes_one = true;
  CHEXP_OPERANDS(in_m, in_link, out_projection);
  CHEXP_OPTIONS(keeps_trace);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> m(n);
    if (io.launch.has(in_link)) {
      Matrix<T, S> g(n), u(n);
      io.load(in_m, g), io.load(in_link, u);
      multiply<adjoint_right>(m, g, u);
      scale(m, Real<T>(0.5));
    } else {
      io.load(in_m, m);
    }
    const bool keeps_trace = io.launch.is_set(Option::keeps_trace);
    project_algebra(m, keeps_trace);
    fill_where(!(nan_unless_finite(m) == Real<T>(0)), m, not_a_number);
    io.store(out_projection, m);
  }
};

// (A, B) -> A B. With `spreads_nan`, a NaN or inf in either factor makes the whole product NaN.
struct Multiply : KernelTraits {
  static constexpr const char* name = "multiply";
  static constexpr ScratchSize scratch_size{3, 0};
  static constexpr bool takes_real = true, fixes_one = true;
  static constexpr int max_fixed = 3, cost = 2;
  CHEXP_OPERANDS(in_a, in_b, out_product);
  CHEXP_OPTIONS(adjoint_a, adjoint_b, spreads_nan);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n), b(n), c(n);
    io.load(in_a, a);
    io.load(in_b, b);
    if (io.launch.is_set(Option::adjoint_a)) take_adjoint(a);
    if (io.launch.is_set(Option::adjoint_b)) take_adjoint(b);
    multiply(c, a, b);
    const Real<T> zero(0);
    if (io.launch.is_set(Option::spreads_nan) && any(!(nan_unless_finite(c) == zero)))
      fill_where(!(nan_unless_finite(a) + nan_unless_finite(b) == zero), c, not_a_number);
    io.store(out_product, c);
  }
};

using Kernels = KernelList<ProjectAlgebra, Multiply>;

}  // namespace chexp::CHEXP_TARGET
