// Square roots of Hermitian positive semidefinite matrices, and the equation behind their
// derivatives.
//
// The error is at most about epsilon times the condition number. The power series of the square
// root converges too slowly for that, so these go through eigenvectors.
#pragma once

#include "core/matrices/decompositions/jacobi.h"

namespace chexp::CHEXP_TARGET {

// The largest anti-Hermitian part, relative to the largest entry, that counts as rounding.
constexpr double max_hermitian_defect = 1e-3;

// Diagonalises a Hermitian h, and sets to zero each eigenvalue that is no more than the rounding
// error of the entries it comes from. Where the scales of h differ, that may be far below its norm.
template <class T, class S>
CHEXP_INLINE void diagonalize_semidefinite(Matrix<T, S>& h, Matrix<T, S>& v) {
  using V = Real<T>;
  const S n = h.n;
  Vector<V, S> sizes(n);
  fill(sizes, [&](int i) { return abs(h(i, i).re); });
  constexpr double floor = is_single<V> ? 1e-11 : 1e-137;  // keeps the rotations from underflowing
  diagonalize_hermitian(h, v, floor);
  share_indices(n, [&](int j) {
    V size(0), left_over(0);
    for_index(n, [&](int i) {
      size = mul_add(abs_squared(v(i, j)), sizes[i], size);
      if (i != j) left_over = max(left_over, magnitude(h(i, j)));
    });
    const V noise = mul_add(size, V(epsilon<V>) * V(4 + n), min(left_over, V(floor * epsilon<V>)));
    h(j, j).re = select(abs(h(j, j).re) <= noise, V(0), h(j, j).re);
  });
}

// h <- h^(1/2) or h^(-1/2). NaN unless h is Hermitian and positive semidefinite, and for the
// inverse also regular.
template <class T, class S>
CHEXP_INLINE void square_root(Matrix<T, S>& h, bool inverse) {
  using V = Real<T>;
  const S n = h.n;
  Matrix<T, S> v(n), d(n);
  const V k = normalize(h);
  hermitian_part(d, h, constant<T>(1));
  const V size = largest_part(h);
  add_scaled(h, V(-1), d);
  auto valid = largest_part(h) + nan_unless_finite(h) <= size * V(max_hermitian_defect);

  diagonalize_semidefinite(d, v);
  const V unit = normal_power_of_two(k), rounding = size * V(4 * epsilon<V>) * V(4 + n);
  for_index(
      n, [&](int i) { valid = valid && (inverse ? d(i, i).re > V(0) : -rounding <= d(i, i).re); });
  Vector<V, S> roots(n);
  fill(roots, [&](int i) {
    const V root = sqrt(max(d(i, i).re, V(0))) * unit;
    return inverse ? V(1) / root : root;
  });
  from_spectrum(h, v, roots);
  fill_where(!valid, h, not_a_number);
}

// e <- the y with s y + y s = e, for a Hermitian positive definite s. NaN if s is singular to
// rounding. Overwrites s.
template <class T, class S>
CHEXP_OUTLINE void solve_lyapunov(Matrix<T, S>& e, Matrix<T, S>& s) {
  using V = Real<T>;
  Matrix<T, S> v(s.n);
  auto valid = nan_unless_finite(s) + nan_unless_finite(e) == V(0);
  const V half = normal_power_of_two(-normalize(s));
  hermitian_part(s, s, constant<T>(1));
  diagonalize_semidefinite(s, v);
  for_index(s.n, [&](int i) { valid = valid && s(i, i).re > V(0); });
  to_eigenbasis(e, v);
  fill(e, [&](int i, int j) { return e(i, j) * half * (half / (s(i, i).re + s(j, j).re)); });
  from_eigenbasis(e, v);
  fill_where(!valid, e, not_a_number);
}

}  // namespace chexp::CHEXP_TARGET
