// For the few kernels whose matrices barely fit the 255 registers of a GPU's thread.
#pragma once

#include "core/matrices/matrix.h"

namespace chexp::CHEXP_TARGET {

template <class T, class S>
constexpr bool is_short_of_registers =
    on_gpu && S::fixed && S::capacity >= 3 && !is_single<Real<T>>;

// The compiler forgets what it knows of x.
template <class V>
CHEXP_INLINE void hide([[maybe_unused]] V& x) {
#if defined(__CUDACC__)
  asm volatile("" : "+d"(x));
#endif
}

}  // namespace chexp::CHEXP_TARGET
