#pragma once

#include "core/functions/random/matrices.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (a tensor like the result, key, index of the element) -> a random matrix, with `keeps_trace` of
// u(N) or U(N)
struct RandomTraits : KernelTraits {
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 3;
  CHEXP_OPERANDS(in_like, in_key, in_index, out_matrix);
  CHEXP_OPTIONS(keeps_trace);
};

struct RandomAlgebra : RandomTraits {
  static constexpr const char* name = "random_algebra";
  static constexpr ScratchSize scratch_size{1, 0};

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n);
    random_algebra(a, Draws<Real<T>>(io, in_key, in_index), !io.launch.is_set(Option::keeps_trace));
    io.store(out_matrix, a);
  }
};

struct RandomGroup : RandomTraits {
  static constexpr const char* name = "random_group";
  static constexpr ScratchSize scratch_size{3, 0};
  static constexpr int cost = 12;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n);
    random_group(u, Draws<Real<T>>(io, in_key, in_index), !io.launch.is_set(Option::keeps_trace));
    io.store(out_matrix, u);
  }
};

using Kernels = KernelList<RandomAlgebra, RandomGroup>;

}  // namespace chexp::CHEXP_TARGET
