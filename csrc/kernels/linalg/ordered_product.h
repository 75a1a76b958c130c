#pragma once

#include "core/matrices/product.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// Runs along the blocks A_k of an entry. X is `start` at first, or else the identity. Any result
// may be left out, and one that is not finite is NaN throughout.
//
// (A, start) -> (X after each step, or if `exclusive` before it; the last X), for X <- X A_k.
// With `backwards` it is the gradient of that. From the last block down, X <- X + addends[k], the
// running result is earlier[k]^H X, and X <- X A_k^H. That result may overwrite `earlier`.
struct RunningProduct : KernelTraits {
  static constexpr const char* name = "running_product";
  static constexpr ScratchSize scratch_size{3, 0};
  static constexpr bool takes_real = true;
  static constexpr int cost = 48;
  CHEXP_OPERANDS(in_factors, in_start, in_addends, in_earlier, out_running, out_last);
  CHEXP_OPTIONS(exclusive, backwards);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const Launch& launch = io.launch;
    const int64_t count = launch.operands[in_factors].blocks;
    const bool runs = launch.has(out_running), exclusive = launch.is_set(Option::exclusive);
    Matrix<T, S> x(n), a(n), next(n);
    const auto store = [&](int operand, Matrix<T, S>& result, int64_t k) {
      fill_where(!(nan_unless_finite(result) == V(0)), result, not_a_number);
      io.store(operand, result, k);
    };
    if (launch.has(in_start))
      io.load(in_start, x);
    else
      set_identity(x);
    const bool backwards = launch.is_set(Option::backwards);
    CHEXP_ROLLED
    for (int64_t step = 0; step < count; ++step) {
      const int64_t k = backwards ? count - 1 - step : step;
      if (launch.has(in_addends)) {
        io.load(in_addends, a, k);
        add_scaled(x, V(1), a);
      }
      if (launch.has(in_earlier)) {
        io.load(in_earlier, a, k);
        multiply<adjoint_left>(next, a, x);
        store(out_running, next, k);
      } else if (runs && exclusive) {
        store(out_running, x, k);
      }
      io.load(in_factors, a, k);
      if (backwards)
        multiply<adjoint_right>(next, x, a);
      else
        multiply(next, x, a);
      copy(x, next);
      if (runs && !exclusive && !backwards) store(out_running, x, k);
    }
    if (launch.has(out_last)) store(out_last, x, 0);
  }
};

using Kernels = KernelList<RunningProduct>;

}  // namespace chexp::CHEXP_TARGET
