// Gaussian elimination. A singular matrix gives inf or NaN.
#pragma once

#include "core/matrix.h"

namespace chexp::CHEXP_TARGET {

// inverse = a^-1, by Gauss-Jordan elimination with partial pivoting. Returns det a; overwrites a.
template <class T, class S>
CHEXP_COLD T invert(Matrix<T, S>& inverse, Matrix<T, S>& a) {
  const int n = a.n;
  T determinant = constant<T>(1);
  set_identity(inverse);
  for (int k = 0; k < n; ++k) {
    // body(entry of row k, entry of row i), over the columns that are still in play.
    const auto for_row = [&](int i, const auto& body) {
      for (int j = k + 1; j < 2 * n; ++j) {
        Matrix<T, S>& side = j < n ? a : inverse;
        body(side(k, j < n ? j : j - n), side(i, j < n ? j : j - n));
      }
    };
    for (int i = k + 1; i < n; ++i) {
      const auto larger = magnitude(a(i, k)) > magnitude(a(k, k));
      if (!any(larger)) continue;
      const auto swap = [&](T& upper, T& lower) {
        const T old = upper;
        upper = select(larger, lower, old);
        lower = select(larger, old, lower);
      };
      swap(a(k, k), a(i, k));
      for_row(i, swap);
      determinant = select(larger, -determinant, determinant);
    }
    determinant = determinant * a(k, k);
    const T factor = reciprocal(a(k, k));
    for_row(k, [&](T& entry, T&) { entry = entry * factor; });
    for (int i = 0; i < n; ++i) {
      const T ratio = a(i, k);
      if (i != k) for_row(i, [&](T& upper, T& entry) { entry = mul_sub(ratio, upper, entry); });
    }
  }
  return determinant;
}

// Whether offset + sign h is positive definite, for a Hermitian h.
template <class T, class S>
CHEXP_COLD Mask<Real<T>> is_positive_definite(Real<T> offset, int sign, const Matrix<T, S>& h) {
  using V = Real<T>;
  Matrix<T, S> a(h.n);
  fill_flat(a, [&](int k) { return h.data[k] * V(sign); });
  auto positive = V(1) > V(0);
  for_index(a.n, [&](int k) {
    const V pivot = a(k, k).re + offset, factor = V(-1) / pivot;
    positive = positive && pivot > V(0);
    for_range(a.n, k + 1, a.n, [&](int i) {
      const T ratio = a(k, i) * factor;
      for_range(a.n, i, a.n, [&](int j) { a(i, j) = conj_mul_add(ratio, a(k, j), a(i, j)); });
    });
  });
  return positive;
}

}  // namespace chexp::CHEXP_TARGET
