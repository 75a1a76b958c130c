#pragma once

#include "core/algebra.h"
#include "core/kernel.h"
#include "core/product.h"

namespace chexp::CHEXP_TARGET {

// (M) -> its traceless anti-Hermitian part
struct ProjectAlgebra : KernelTraits {
  static constexpr const char* name = "project_algebra";
  static constexpr Room room{1, 0};
  static constexpr int max_fixed = 3, cost = 1;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> m(n);
    io.load(0, m);
    project_algebra(m);
    fill_where(!(nan_unless_finite(m) == Real<T>(0)), m, not_a_number);
    io.store(1, m);
  }
};

// (A, B) -> A B. Bit 0 of `option` puts A^H for A, and bit 1 B^H for B.
struct Multiply : KernelTraits {
  static constexpr const char* name = "multiply";
  static constexpr Room room{3, 0};
  static constexpr int max_fixed = 3, cost = 2;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n), b(n), c(n);
    io.load(0, a);
    io.load(1, b);
    if (io.launch.option & 1) take_adjoint(a);
    if (io.launch.option & 2) take_adjoint(b);
    multiply(c, a, b);
    io.store(2, c);
  }
};

using Kernels = KernelList<ProjectAlgebra, Multiply>;

}  // namespace chexp::CHEXP_TARGET
