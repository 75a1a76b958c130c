// Determinants and adjugates of 2 x 2 and 3 x 3 matrices, term by term.
#pragma once

#include "core/matrices/matrix.h"

namespace chexp::CHEXP_TARGET {

template <class S>
constexpr bool is_small = S::fixed && S::capacity <= 3;

// c = det(a) a^-1. Returns det a.
template <class T, class S>
CHEXP_INLINE T adjugate(Matrix<T, S>& c, const Matrix<T, S>& a) {
  fill(c, [&](int j, int i) {
    if constexpr (S::capacity == 2) {
      return i == j ? a(1 - i, 1 - j) : -a(1 - i, 1 - j);
    } else {
      const int i1 = (i + 1) % 3, i2 = (i + 2) % 3, j1 = (j + 1) % 3, j2 = (j + 2) % 3;
      return mul_sub(a(i1, j2), a(i2, j1), a(i1, j1) * a(i2, j2));
    }
  });
  T det = constant<T>(0);
  for_index(a.n, [&](int k) { det = mul_add(a(0, k), c(k, 0), det); });
  return det;
}

template <class T, class S>
CHEXP_INLINE T expanded_determinant(const Matrix<T, S>& a) {
  if constexpr (S::capacity == 2) {
    return mul_sub(a(0, 1), a(1, 0), a(0, 0) * a(1, 1));
  } else {
    const auto minor = [&](int j, int k) { return mul_sub(a(1, k), a(2, j), a(1, j) * a(2, k)); };
    return mul_add(a(0, 0), minor(1, 2), mul_add(a(0, 1), minor(2, 0), a(0, 2) * minor(0, 1)));
  }
}

// Whether those are as accurate as elimination: the terms of `det` hardly cancel, and no product
// that matters leaves the range of normal numbers. NaN and inf give no.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> expansion_is_accurate(const Matrix<T, S>& a, const T& det) {
  using V = Real<T>;
  const auto size = [&](int i, int j) { return magnitude(a(i, j % S::capacity)); };
  V terms(0), total(0);
  for_index(a.n, [&](int j) {
    V rest = size(1, j + 1);
    if constexpr (S::capacity == 3)
      rest = mul_add(rest, size(2, j + 2), size(1, j + 2) * size(2, j + 1));
    terms = mul_add(size(0, j), rest, terms);
    for_index(a.n, [&](int i) { total = total + size(i, j); });
  });
  constexpr double range = is_single<V> ? 0x1p16 : 0x1p128;
  const V least = max(terms * V(1.0 / 32), V(1 / (range * range * range)));
  return total < V(range) && magnitude(det) > least;
}

}  // namespace chexp::CHEXP_TARGET
