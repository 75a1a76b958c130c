// Square roots of Hermitian positive definite matrices, and the equation behind their derivatives.
//
// The error is at most about epsilon times the condition number. The power series of the square
// root converges too slowly for that, so these go through eigenvectors.
#pragma once

#include "core/matrices/jacobi.h"

namespace chexp::CHEXP_TARGET {

// The largest anti-Hermitian part, relative to the largest entry, that counts as rounding.
constexpr double max_hermitian_defect = 1e-3;

// h <- h^(1/2) or h^(-1/2). NaN unless h is Hermitian and positive definite.
template <class T, class S>
CHEXP_INLINE void square_root(Matrix<T, S>& h, bool inverse) {
  using V = Real<T>;
  const S n = h.n;
  Matrix<T, S> v(n), d(n);
  Vector<V, S> roots(n);
  const V k = normalize(h);
  hermitian_part(d, h, constant<T>(1));
  const V size = largest_part(h);
  add_scaled(h, V(-1), d);
  auto valid = largest_part(h) + nan_unless_finite(h) <= size * V(max_hermitian_defect);

  diagonalize_hermitian(d, v, epsilon<V>);
  const V unit = normal_power_of_two(k);
  for_index(n, [&](int i) { valid = valid && d(i, i).re > V(0); });
  fill(roots, [&](int i) {
    const V root = sqrt(d(i, i).re) * unit;
    return inverse ? V(1) / root : root;
  });
  from_spectrum(h, v, roots);
  fill_where(!valid, h, not_a_number);
}

// e <- the y with s y + y s = e, for a Hermitian positive definite s. Overwrites s.
template <class T, class S>
CHEXP_INLINE void solve_lyapunov(Matrix<T, S>& e, Matrix<T, S>& s) {
  using V = Real<T>;
  Matrix<T, S> v(s.n);
  const auto finite = nan_unless_finite(s) + nan_unless_finite(e) == V(0);
  const V half = normal_power_of_two(-normalize(s));
  hermitian_part(s, s, constant<T>(1));
  diagonalize_hermitian(s, v, epsilon<V>);
  to_eigenbasis(e, v);
  fill(e, [&](int i, int j) { return e(i, j) * half * (half / (s(i, i).re + s(j, j).re)); });
  from_eigenbasis(e, v);
  fill_where(!finite, e, not_a_number);
}

}  // namespace chexp::CHEXP_TARGET
