#pragma once

#include "core/kernel.h"
#include "core/logarithm.h"
#include "core/square_root.h"

namespace chexp::CHEXP_TARGET {

// Rotations wait on square roots and divisions, which unrolling does not speed up.
struct SpectralTraits : KernelTraits {
  static constexpr int max_fixed = 0, max_fixed_on_gpu = 3, cost = 30;
};

// (U) -> log U
struct LogmSU : SpectralTraits {
  static constexpr const char* name = "logm_su";
  static constexpr Room room{11.5, 3.5};
  static constexpr int max_fixed = 3;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n), a(n);
    io.load(0, u);
    logarithm(a, u);
    io.store(1, a);
  }
};

// (A in su(N), E) -> the inverse of exp's derivative at A, or with `option` its adjoint, on E
struct ExpmDerivativeInverse : SpectralTraits {
  static constexpr const char* name = "expm_derivative_inverse";
  static constexpr Room room{4, 1};
  static constexpr int max_fixed = 3;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> h(n), e(n);
    io.load(0, h);
    io.load(1, e);
    project_to_hermitian(h);
    if (io.launch.option) scale(h, Real<T>(-1));
    invert_exponential_derivative(e, h);
    io.store(2, e);
  }
};

// (M) -> its projection onto SU(N)
struct ProjectGroup : SpectralTraits {
  static constexpr const char* name = "project_group";
  static constexpr Room room{5, 0};

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> m(n), u(n);
    io.load(0, m);
    project_group(u, m);
    io.store(1, u);
  }
};

// (H) -> its square root, or with `option` the inverse of that
struct SquareRoot : SpectralTraits {
  static constexpr const char* name = "square_root";
  static constexpr Room room{4, 1};

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> h(n);
    io.load(0, h);
    square_root(h, io.launch.option);
    io.store(1, h);
  }
};

// (S, E) -> the Y with S Y + Y S = E
struct Lyapunov : SpectralTraits {
  static constexpr const char* name = "lyapunov";
  static constexpr Room room{4, 0};

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> s(n), e(n);
    io.load(0, s);
    io.load(1, e);
    solve_lyapunov(e, s);
    io.store(2, e);
  }
};

using Kernels = KernelList<LogmSU, ExpmDerivativeInverse, ProjectGroup, SquareRoot, Lyapunov>;

}  // namespace chexp::CHEXP_TARGET
