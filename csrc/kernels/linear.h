#pragma once

#include "core/matrices/algebra.h"
#include "core/matrices/product.h"
#include "kernels/kernel.h"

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

// (A, B) -> A B. `option` may hold the flags adjoint_left and adjoint_right.
struct Multiply : KernelTraits {
  static constexpr const char* name = "multiply";
  static constexpr Room room{3, 0};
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
    io.store(out_product, c);
  }
};

using Kernels = KernelList<ProjectAlgebra, Multiply>;

}  // namespace chexp::CHEXP_TARGET
