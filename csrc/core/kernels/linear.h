#pragma once

#include "core/algebra.h"
#include "core/kernel.h"

namespace chexp::CHEXP_TARGET {

// (M) -> its traceless anti-Hermitian part
struct ProjectAlgebra : KernelTraits {
  static constexpr const char* name = "project_algebra";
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

using Kernels = KernelList<ProjectAlgebra>;

}  // namespace chexp::CHEXP_TARGET
