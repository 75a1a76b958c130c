// Exchanges of rows would mix a lower triangular matrix, and cost it the accuracy that its zeros
// give. Its transpose needs none.
#pragma once

#include "core/matrices/decompositions/sorting.h"

namespace chexp::CHEXP_TARGET {

template <class T, class S>
CHEXP_INLINE Mask<Real<T>> is_lower_triangular(const Matrix<T, S>& a) {
  using V = Real<T>;
  // For most input the corner settles it.
  auto is_lower = magnitude(a(0, a.n - 1)) == V(0);
  if (any(is_lower))
    for_pairs(a.n, [&](int i, int j) { is_lower = is_lower && magnitude(a(i, j)) == V(0); });
  return is_lower;
}

template <class T, class S>
CHEXP_INLINE void transpose_where(const Mask<Real<T>>& mask, Matrix<T, S>& a) {
  if (any(mask)) share_pairs(a.n, [&](int i, int j) { swap_where(mask, a(i, j), a(j, i)); });
}

}  // namespace chexp::CHEXP_TARGET
