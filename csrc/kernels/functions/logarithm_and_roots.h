// Functions of a matrix that go through its eigenvectors.
#pragma once

#include "core/functions/logarithm.h"
#include "core/functions/square_root.h"
#include "core/matrices/decompositions/small_polar.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (U) -> log U
struct LogmSU : SpectralTraits {
  static constexpr const char* name = "logm_su";
  static constexpr ScratchSize scratch_size{9.5, 4.5};
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_u, out_logarithm);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n), a(n);
    io.load(in_u, u);
    logarithm(a, u);
    io.store(out_logarithm, a);
  }
};

// (A in su(N), E) -> the inverse of exp's derivative at A, or with `adjoint` its adjoint, on E
struct ExpmDerivativeInverse : SpectralTraits {
  static constexpr const char* name = "expm_derivative_inverse";
  static constexpr ScratchSize scratch_size{4, 1};
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_a, in_change, out_solution);
  CHEXP_OPTIONS(adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> h(n), e(n);
    io.load(in_a, h);
    io.load(in_change, e);
    project_to_hermitian(h);
    const bool adjoint = io.launch.is_set(Option::adjoint);
    if (adjoint) scale(h, Real<T>(-1));
    invert_exponential_derivative(e, h);
    io.store(out_solution, e);
  }
};

// (M) -> its projection onto SU(N), or with `keeps_phase` onto U(N)
struct ProjectGroup : SpectralTraits {
  static constexpr const char* name = "project_group";
  static constexpr ScratchSize scratch_size{5, 0};
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_m, out_projection);
  CHEXP_OPTIONS(keeps_phase);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> m(n), u(n);
    io.load(in_m, m);
    project_group(u, m, /*special=*/!io.launch.is_set(Option::keeps_phase));
    io.store(out_projection, u);
  }
};

// (H) -> its square root, or with `inverse` the inverse of that
struct SquareRoot : SpectralTraits {
  static constexpr const char* name = "square_root";
  static constexpr ScratchSize scratch_size{4, 1};
  CHEXP_OPERANDS(in_h, out_root);
  CHEXP_OPTIONS(inverse);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> h(n);
    io.load(in_h, h);
    const bool inverse = io.launch.is_set(Option::inverse);
    square_root(h, inverse);
    io.store(out_root, h);
  }
};

// (S, E) -> the Y with S Y + Y S = E
// (M, E, its unitary factor U) -> U Y for S = U^H M and U^H E - E^H U, the derivative of U along E
struct Lyapunov : SpectralTraits {
  static constexpr const char* name = "lyapunov";
  static constexpr ScratchSize scratch_size{4, 1};
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_s, in_change, in_factor, out_solution);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> s(n), e(n);
    io.load(in_s, s);
    io.load(in_change, e);
    const bool is_polar = io.launch.has(in_factor);
    auto solved = Real<T>(0) > Real<T>(0);
    if (is_polar) {
      Matrix<T, S> u(n), y(n);
      io.load(in_factor, u);
      multiply<adjoint_left>(y, u, s);
      copy(s, y);
      add_to_diagonal(s, select(trace(s).re == Real<T>(0), Real<T>(1), Real<T>(0)));  // for U = 0
      multiply<adjoint_left>(y, u, e);
      const Real<T> half = normal_power_of_two(-normalize(s));
      fill(e, [&](int i, int j) { return (y(i, j) - conj(y(j, i))) * half * half; });
      if constexpr (is_small<S>) {
        solved = small_lyapunov(y, e, s) && nan_unless_finite(y) == Real<T>(0);
        copy_where(solved, e, y);
      }
    }
    if constexpr (is_small<S> && !on_gpu) {
      // Only some lanes may need it.
      if (any(!solved)) {
        Matrix<T, S> y(n);
        copy(y, e);
        solve_lyapunov(y, s);
        copy_where(!solved, e, y);
      }
    } else if (any(!solved)) {
      solve_lyapunov(e, s);
    }
    if (is_polar) {
      Matrix<T, S> y(n);
      io.load(in_factor, s);
      multiply(y, s, e);
      copy(e, y);
    }
    io.store(out_solution, e);
  }
};

using Kernels = KernelList<LogmSU, ExpmDerivativeInverse, ProjectGroup, SquareRoot, Lyapunov>;

}  // namespace chexp::CHEXP_TARGET
