// The principal logarithm of any complex matrix, and its derivative, in double precision.
//
// A matrix that series.h cannot take is brought there by inverse scaling and squaring on its Schur
// form T: log T = 2^s log T^(1/2^s) (Al-Mohy and Higham, SIAM J. Sci. Comput. 34 (2012) C153).
// Roots of a triangular matrix stay accurate next to the cut, where iterations on the full matrix
// lose twice the digits that its condition allows. No error comes from subtracting the identity,
// since the diagonal of the result is the logarithm of that of T.
//
// The error is a small multiple of epsilon times the condition number. The result is NaN where
// cut.h finds no logarithm.
#pragma once

#include "core/functions/logm/cut.h"
#include "core/functions/logm/series.h"
#include "core/matrices/decompositions/balancing.h"
#include "core/matrices/decompositions/jacobi.h"
#include "core/matrices/decompositions/schur.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// body(i, j) for j - i = distance. Those of one distance do not depend on each other.
template <class S, class F>
CHEXP_INLINE void share_diagonal(S n, int distance, const F& body) {
  share_indices(n, [&](int i) {
    if (i + distance >= 0 && i + distance < n) body(i, i + distance);
  });
}

// t <- its square root, for a triangular t (Bjorck and Hammarling).
template <class T, class S>
CHEXP_INLINE void triangular_root(Matrix<T, S>& t, const Mask<Real<T>>& active) {
  const S n = t.n;
  share_indices(n, [&](int i) { t(i, i) = select(active, principal_root(t(i, i)), t(i, i)); });
  for_range(OuterLoop<S>(), 1, n, [&](int distance) {
    share_diagonal(n, distance, [&](int i, int j) {
      T sum = t(i, j);
      for_later(OuterLoop<S>(), i, j, [&](int k) { sum = mul_sub(t(i, k), t(k, j), sum); });
      t(i, j) = select(active, sum * reciprocal(t(i, i) + t(j, j)), t(i, j));
    });
  });
}

// e <- twice the change of the triangular root r, if e was that of its square.
template <class T, class S>
CHEXP_INLINE void change_of_root(Matrix<T, S>& e, const Matrix<T, S>& r,
                                 const Mask<Real<T>>& active) {
  const S n = r.n;
  for_range(OuterLoop<S>(), 1 - n, n, [&](int distance) {
    share_diagonal(n, distance, [&](int i, int j) {
      T sum = e(i, j) + e(i, j);
      for_later(OuterLoop<S>(), i, n, [&](int k) { sum = mul_sub(r(i, k), e(k, j), sum); });
      for_range(OuterLoop<S>(), 0, j, [&](int k) { sum = mul_sub(e(i, k), r(k, j), sum); });
      e(i, j) = select(active, sum * reciprocal(r(i, i) + r(j, j)), e(i, j));
    });
  });
}

}  // namespace detail

// A = 2^-lift D q t q^H D^-1, where t is triangular unless A is near a multiple of the identity.
template <class T, class S>
struct LogarithmBasis {
  using V = Real<T>;
  Matrix<T, S> q;
  Balancing<T, S> balancing;
  Mask<V> is_triangular, is_valid, is_tiny;

  // Keeps the rounding errors of a tiny matrix from underflowing.
  CHEXP_INLINE V lift() const { return select(is_tiny, V(600), V(0)); }

  // Overwrites A with t. Its entries have the relative error `rounding`.
  CHEXP_INLINE LogarithmBasis(Matrix<T, S>& t, double rounding) : q(t.n), balancing(t.n) {
    is_valid = nan_unless_finite(t) == V(0);
    is_tiny = largest_part(t) < V(0x1p-600);
    scale(t, normal_power_of_two(lift()));
    const double reach = uses_cayley_hamilton(t.n) ? 0.5 : 0.25;
    is_triangular = is_valid && !Centring<T>(t).is_within(reach);
    if (any(is_triangular)) {
      const bool permutes = balancing.find(t, q, is_triangular);
      Matrix<T, S> a(t.n);
      copy(a, t);
      if (permutes) to_eigenbasis(t, q);
      const auto schur = triangularize(t, q, is_triangular);
      const auto touches = touches_cut(a, q, t, schur.is_rounded, rounding);
      is_valid = is_valid && schur.converged && !(is_triangular && touches);
    }
  }

  CHEXP_INLINE void enter(Matrix<T, S>& x) const {
    if (!any(is_triangular)) return;
    balancing.apply(x, /*undoes=*/false);
    to_eigenbasis(x, q);
  }

  CHEXP_INLINE void leave(Matrix<T, S>& x) const {
    if (any(is_triangular)) {
      from_eigenbasis(x, q);
      balancing.apply(x, /*undoes=*/true);
    }
    fill_where(!(is_valid && nan_unless_finite(x) == V(0)), x, not_a_number);
  }

  // Takes roots of t, each followed by after_root(the lanes that took it). Leaves X in it, and the
  // length of its series in `terms`.
  template <class F>
  CHEXP_INLINE Centring<T> take_roots(Matrix<T, S>& t, V& terms, const F& after_root) {
    // Without the basis a term costs a product, and a root a sixth of one.
    const double goal = uses_cayley_hamilton(t.n) ? 0.5 : 0.0625;
    auto active = is_triangular && is_valid;
    CHEXP_ROLLED
    for (int roots = 0;; ++roots) {
      const Centring<T> centring(t);
      // However large the rest of a triangular X is, it enters a term fewer than 2 N times.
      V radius(0);
      for_index(t.n, [&](int i) { radius = radius + magnitude(centring.entry(t, i, i)); });
      const auto is_small = centring.is_within(goal);
      const auto is_nilpotent =
          is_triangular && !is_small && radius < V(0x1p-10) && centring.centre.re > V(0);
      active = active && !is_small && !is_nilpotent;
      constexpr int max_roots = 32;  // 27 take any numbers of the range that near to each other
      if (roots == max_roots || !any(active)) {
        is_valid = is_valid && !active;
        terms = select(is_nilpotent, V(2 * t.n + 10), centring.terms());
        fill(t, [&](int i, int j) { return centring.entry(t, i, j); });
        return centring;
      }
      detail::triangular_root(t, active);
      after_root(active);
    }
  }
};

// a <- log a
template <class T, class S>
CHEXP_OUTLINE void principal_logarithm(Matrix<T, S>& a, double rounding) {
  using V = Real<T>;
  LogarithmBasis<T, S> basis(a, rounding);
  Vector<T, S> values(a.n);
  fill(values, [&](int i) { return a(i, i); });
  V factor(1), terms;
  const auto centring = basis.take_roots(
      a, terms, [&](const Mask<V>& active) { factor = select(active, factor + factor, factor); });
  logarithm_series<value_only>(a, a, terms);
  scale(a, factor);
  if (any(!basis.is_triangular)) add_to_diagonal(a, principal_logarithm(centring.centre));
  if (any(basis.is_triangular)) {
    share_indices(a.n, [&](int i) {
      a(i, i) = select(basis.is_triangular, principal_logarithm(values[i]), a(i, i));
    });
  }
  add_to_diagonal(a, basis.lift() * V(-0.6931471805599453));
  basis.leave(a);
}

// e <- the derivative of log at a along e. Overwrites a.
template <class T, class S>
CHEXP_OUTLINE void logarithm_derivative(Matrix<T, S>& e, Matrix<T, S>& a, double rounding) {
  LogarithmBasis<T, S> basis(a, rounding);
  scale(e, normal_power_of_two(basis.lift()));
  basis.enter(e);
  Real<T> terms;
  const auto centring = basis.take_roots(
      a, terms, [&](const Mask<Real<T>>& active) { detail::change_of_root(e, a, active); });
  scale(e, centring.inverse);
  logarithm_series<with_derivative>(a, e, terms);
  basis.leave(e);
}

}  // namespace chexp::CHEXP_TARGET
