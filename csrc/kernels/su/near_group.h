// Links that are close to SU(N).
#pragma once

#include "core/matrices/group.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (U) -> the same link without its rounding errors, or with `makes_unitary` any small defect
struct RemoveDrift : KernelTraits {
  static constexpr const char* name = "remove_drift";
  static constexpr ScratchSize scratch_size{3, 0};
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 3;
  CHEXP_OPERANDS(in_link, out_link);
  CHEXP_OPTIONS(makes_unitary, keeps_trace);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n);
    io.load(in_link, u);
    if (io.launch.is_set(Option::makes_unitary))
      make_unitary(u);
    else
      remove_drift(u, !io.launch.is_set(Option::keeps_trace));
    io.store(out_link, u);
  }
};

// (M near SU(N), its projection, E) -> the projection's derivative along E, or with `adjoint` the
// adjoint of that map
struct NearPolarDerivative : KernelTraits {
  static constexpr const char* name = "near_polar_derivative";
  static constexpr ScratchSize scratch_size{5, 0};
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 3;
  CHEXP_OPERANDS(in_m, in_projection, in_direction, out_derivative);
  CHEXP_OPTIONS(adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> m(n), u(n), e(n);
    io.load(in_m, m);
    io.load(in_projection, u);
    io.load(in_direction, e);
    const bool adjoint = io.launch.is_set(Option::adjoint);
    near_polar_derivative(e, m, u, adjoint);
    io.store(out_derivative, e);
  }
};

// (M near SU(N), its projection, E, G) -> the change along E of that adjoint map of G
struct NearPolarHessian : KernelTraits {
  static constexpr const char* name = "near_polar_hessian";
  static constexpr ScratchSize scratch_size{10, 0};
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 2, cost = 20;
  CHEXP_OPERANDS(in_m, in_projection, in_direction, in_gradient, out_change);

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

using Kernels = KernelList<RemoveDrift, NearPolarDerivative, NearPolarHessian>;

}  // namespace chexp::CHEXP_TARGET
