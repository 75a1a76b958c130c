// Gaussian elimination. A singular matrix gives inf or NaN.
#pragma once

#include "core/matrices/matrix.h"

namespace chexp::CHEXP_TARGET {

// inverse = a^-1, by Gauss-Jordan elimination with partial pivoting. Returns det a; overwrites a.
template <class T, class S>
CHEXP_OUTLINE T invert(Matrix<T, S>& inverse, Matrix<T, S>& a) {
  const S n = a.n;
  T determinant = constant<T>(1);
  set_identity(inverse);
  for_index(n, [&](int k) {
    // body(entry of row k, entry of row i), from column `first` of a to the end of the inverse.
    const auto for_row = [&](int i, int first, const auto& body) {
      share_range(n, first, 2 * n, [&](int j) {
        auto&& side = either(j < n, a, inverse);
        body(side(k, j < n ? j : j - n), side(i, j < n ? j : j - n));
      });
    };
    for_range(n, k + 1, n, [&](int i) {
      const auto larger = magnitude(a(i, k)) > magnitude(a(k, k));
      if (!any(larger)) return;
      for_row(i, k, [&](T& upper, T& lower) {
        const T old = upper;
        upper = select(larger, lower, old);
        lower = select(larger, old, lower);
      });
      determinant = select(larger, -determinant, determinant);
    });
    determinant = determinant * a(k, k);
    const T factor = reciprocal(a(k, k));
    for_row(k, k + 1, [&](T& entry, T&) { entry = entry * factor; });
    for_index(n, [&](int i) {
      if (i == k) return;
      const T ratio = a(i, k);
      for_row(i, k + 1, [&](T& upper, T& entry) { entry = mul_sub(ratio, upper, entry); });
    });
  });
  return determinant;
}

// For a matrix that is well conditioned.
template <class T, class S>
CHEXP_INLINE T determinant(const Matrix<T, S>& a) {
  if constexpr (S::fixed && S::capacity == 2) {
    return mul_sub(a(0, 1), a(1, 0), a(0, 0) * a(1, 1));
  } else if constexpr (S::fixed && S::capacity == 3) {
    const auto minor = [&](int j, int k) { return mul_sub(a(1, k), a(2, j), a(1, j) * a(2, k)); };
    return mul_add(a(0, 0), minor(1, 2), mul_add(a(0, 1), minor(2, 0), a(0, 2) * minor(0, 1)));
  } else {
    Matrix<T, S> inverse(a.n), work(a.n);
    copy(work, a);
    return invert(inverse, work);
  }
}

// Whether offset + sign h is positive definite, for a Hermitian h.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> is_positive_definite(Real<T> offset, int sign, const Matrix<T, S>& h) {
  using V = Real<T>;
  Matrix<T, S> a(h.n);
  fill_flat(a, [&](int k) { return h.data[k] * V(sign); });
  auto positive = V(1) > V(0);
  for_index(a.n, [&](int k) {
    const V pivot = a(k, k).re + offset, factor = V(-1) / pivot;
    positive = positive && pivot > V(0);
    share_range(a.n, k + 1, a.n, [&](int i) {
      const T ratio = a(k, i) * factor;
      for_range(a.n, i, a.n, [&](int j) { a(i, j) = conj_mul_add(ratio, a(k, j), a(i, j)); });
    });
  });
  return positive;
}

}  // namespace chexp::CHEXP_TARGET
