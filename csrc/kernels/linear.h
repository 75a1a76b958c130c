#pragma once

#include "core/matrices/algebra.h"
#include "core/matrices/group.h"
#include "kernels/elimination.h"

namespace chexp::CHEXP_TARGET {

// (M) -> its traceless anti-Hermitian part
struct ProjectAlgebra : KernelTraits {
  static constexpr const char* name = "project_algebra";
  static constexpr Room room{1, 0};
  static constexpr int max_fixed = 3, cost = 1;
  enum Operands { in_m, out_projection };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> m(n);
    io.load(in_m, m);
    project_algebra(m);
    fill_where(!(nan_unless_finite(m) == Real<T>(0)), m, not_a_number);
    io.store(out_projection, m);
  }
};

// (A, B) -> A B. `option` may hold the flags adjoint_left, adjoint_right and `spreads_nan`, with
// which a NaN or inf in either factor makes the whole product NaN.
struct Multiply : KernelTraits {
  static constexpr const char* name = "multiply";
  static constexpr Room room{3, 0};
  static constexpr bool takes_real = true;
  static constexpr int spreads_nan = 4;
  static constexpr int max_fixed = 3, cost = 2;
  enum Operands { in_a, in_b, out_product };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n), b(n), c(n);
    io.load(in_a, a);
    io.load(in_b, b);
    if (io.launch.option & adjoint_left) take_adjoint(a);
    if (io.launch.option & adjoint_right) take_adjoint(b);
    multiply(c, a, b);
    const Real<T> zero(0);
    if ((io.launch.option & spreads_nan) && any(!(nan_unless_finite(c) == zero)))
      fill_where(!(nan_unless_finite(a) + nan_unless_finite(b) == zero), c, not_a_number);
    io.store(out_product, c);
  }
};

// (U) -> the same link without its rounding errors; with `option`, by make_unitary
struct RemoveDrift : KernelTraits {
  static constexpr const char* name = "remove_drift";
  static constexpr Room room{3, 0};
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 3;
  enum Operands { in_link, out_link };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n);
    io.load(in_link, u);
    if (io.launch.option)
      make_unitary(u);
    else
      remove_drift(u);
    io.store(out_link, u);
  }
};

// (M near SU(N), its projection, E) -> the projection's derivative along E, or with `option` the
// adjoint of that map
struct NearPolarDerivative : KernelTraits {
  static constexpr const char* name = "near_polar_derivative";
  static constexpr Room room{5, 0};
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 3;
  enum Operands { in_m, in_projection, in_direction, out_derivative };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> m(n), u(n), e(n);
    io.load(in_m, m);
    io.load(in_projection, u);
    io.load(in_direction, e);
    const bool adjoint = io.launch.option;
    near_polar_derivative(e, m, u, adjoint);
    io.store(out_derivative, e);
  }
};

// (M near SU(N), its projection, E, G) -> the change along E of that adjoint map of G
struct NearPolarHessian : KernelTraits {
  static constexpr const char* name = "near_polar_hessian";
  static constexpr Room room{10, 0};
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 2, cost = 20;
  enum Operands { in_m, in_projection, in_direction, in_gradient, out_change };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using D = Complex<Dual<Real<T>>>;
    Matrix<D, S> moving_m(n), moving_u(n);
    {
      Matrix<T, S> m(n), u(n), e(n);
      io.load(in_m, m);
      io.load(in_projection, u);
      io.load(in_direction, e);
      fill_flat(moving_m, [&](int k) { return dual(m.data[k], e.data[k]); });
      near_polar_derivative(e, m, u, /*adjoint=*/false);
      fill_flat(moving_u, [&](int k) { return dual(u.data[k], e.data[k]); });
    }
    Matrix<D, S> moving_g(n);
    {
      Matrix<T, S> g(n);
      io.load(in_gradient, g);
      fill_flat(moving_g, [&](int k) { return dual(g.data[k], constant<T>(0)); });
    }
    near_polar_derivative(moving_g, moving_m, moving_u, /*adjoint=*/true);
    Matrix<T, S> change(n);
    fill_flat(change, [&](int k) { return change_of(moving_g.data[k]); });
    io.store(out_change, change);
  }
};

using Kernels = KernelList<ProjectAlgebra, Multiply, RemoveDrift, NearPolarDerivative,
                           NearPolarHessian, Elimination>;

}  // namespace chexp::CHEXP_TARGET
