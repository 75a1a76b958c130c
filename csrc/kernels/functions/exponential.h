#pragma once

#include "core/functions/exponential.h"
#include "core/matrices/algebra.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (A) -> (exp A, r_ij if wanted)
template <Exponent Kind>
struct Exponential : KernelTraits {
  static constexpr const char* name = Kind == Exponent::general ? "expm" : "expm_su";
  static constexpr int max_fixed = max_cayley_hamilton_size, max_paired = 2;
  static constexpr int more_fixed_if_single = 1;
  static constexpr ScratchSize scratch_size{6.5, Kind == Exponent::general ? 3.5 : 4.5};
  static constexpr bool takes_real = Kind == Exponent::general;
  CHEXP_OPERANDS(in_a, out_value, out_cache);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> x(n), f(n);
    Symmetric<T, S> d(n);
    const bool cache = io.launch.has(out_cache);
    io.load(in_a, x);
    if constexpr (Kind == Exponent::unitary) project_to_hermitian(x);
    exponential<Kind>(f, d, cache, x);
    io.store(out_value, f);
    if (cache) io.store(out_cache, d);
  }
};

using Kernels = KernelList<Exponential<Exponent::general>, Exponential<Exponent::unitary>>;

}  // namespace chexp::CHEXP_TARGET
