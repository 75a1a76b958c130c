// Puts the columns of matrices in order. Each lane has its own.
#pragma once

#include "core/matrices/matrix.h"

namespace chexp::CHEXP_TARGET {

template <class T>
CHEXP_INLINE void swap_where(const Mask<Real<T>>& mask, T& a, T& b) {
  const T old = a;
  a = select(mask, b, old);
  b = select(mask, old, b);
}

// Makes `keys` ascend, and moves the columns of each matrix with them.
template <class V, class S, class... Matrices>
CHEXP_INLINE void sort_columns(Vector<V, S>& keys, Matrices&... matrices) {
  const S n = keys.n;
  for_range(OuterLoop<S>(), 0, n, [&](int j) {
    for_later(OuterLoop<S>(), j, n, [&](int k) {
      const auto smaller = keys[k] < keys[j];
      if (!any(smaller)) return;
      alone(n, [&] { swap_where(smaller, keys[j], keys[k]); });
      share_indices(n, [&](int i) { (swap_where(smaller, matrices(i, j), matrices(i, k)), ...); });
    });
  });
}

}  // namespace chexp::CHEXP_TARGET
