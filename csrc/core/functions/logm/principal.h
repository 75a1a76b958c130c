// The principal logarithm of any complex matrix, and its derivative.
//
// Near a multiple of the identity, A = c (1 + X) with a small traceless X, and log(1 + X) is a
// series in the Cayley-Hamilton basis. Any other matrix is brought there by inverse scaling and
// squaring: log T = 2^s log T^(1/2^s), on its Schur form T (Al-Mohy and Higham, SIAM J. Sci. Comput.
// 34 (2012) C153). Roots of a triangular matrix stay accurate next to the cut, where iterations on
// the full matrix lose twice the digits that its condition allows. No error comes from subtracting
// c, since the diagonal of the result is the logarithm of that of T.
//
// The error is a small multiple of epsilon times the condition number. The result is NaN where
// cut.h finds no logarithm.
#pragma once

#include "core/functions/logm/cut.h"
#include "core/functions/polynomial.h"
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

// t = centre (1 + X), with a traceless X.
template <class T>
struct Centring {
  using V = Real<T>;
  T centre, inverse;
  V size;  // |X|^2

  template <class S>
  CHEXP_INLINE explicit Centring(const Matrix<T, S>& t) {
    T sum = constant<T>(0);
    for_index(t.n, [&](int i) { sum = mul_add(V(1.0 / t.n), t(i, i) - t(0, 0), sum); });
    centre = t(0, 0) + sum, inverse = reciprocal(centre);
    size = sum_entries<V>(t.n, [&](int i, int j, const V& total) {
      return total + abs_squared(entry(t, i, j));
    });
  }

  template <class S>
  CHEXP_INLINE T entry(const Matrix<T, S>& t, int i, int j) const {
    return (i == j ? t(i, j) - centre : t(i, j)) * inverse;
  }

  // Whether |X| is at most `most`, and the disc of 1/2 around the centre is clear of the cut.
  CHEXP_INLINE Mask<V> is_within(double most) const {
    return size <= V(most * most) && centre.re > -abs(centre.im);
  }
};

// x <- log(1 + x), or with Derivative e <- its derivative along e. `size` is |x|^2, at most 1/4.
template <bool Derivative, class T, class S>
CHEXP_OUTLINE void logarithm_series(Matrix<T, S>& x, Matrix<T, S>& e, Real<T> size) {
  using V = Real<T>;
  const S n = x.n;
  // The spare terms serve derivatives, also those that ride in the blocks of a larger matrix.
  constexpr int max_terms = 64, spare_terms = 6;
  const V halvings = max(V(2), V(-1) - exponent(size));
  const V terms = nearest(V(is_single<V> ? 48 : 106) / halvings) + V(spare_terms);
  struct Table {
    Scalar<V> values[max_terms];
  };
  static constexpr Table table = [] {
    Table result{};
    for (int k = 1; k < max_terms; ++k) result.values[k] = (k % 2 ? 1.0 : -1.0) / k;
    return result;
  }();
  const auto coefficient = [&](int k) { return T(select(V(k) < terms, V(table.values[k]), V(0))); };
  Matrix<T, S> f(n);
  if constexpr (may_use_cayley_hamilton<S>()) {
    if (uses_cayley_hamilton(n)) {
      const GeneralBasis<T, S> basis(x);
      Residue<Derivative, T, S> series(n);
      CHEXP_ROLLED
      for (int k = greatest(terms) - 1; k >= 0; --k) series.horner_step(basis.c, coefficient(k));
      if constexpr (Derivative) {
        Symmetric<T, S> d(n);
        differential_coefficients(d, series, basis.c, constant<T>(1));
        apply_differential(e, d, x);
      } else {
        basis.evaluate(f, series.r);
        copy(x, f);
      }
      return;
    }
  }
  if constexpr (!S::fixed) {
    Matrix<T, S> df(n);
    matrix_horner<Derivative>(f, &df, x, &e, greatest(terms), coefficient);
    copy(Derivative ? e : x, Derivative ? df : f);
  }
}

}  // namespace detail

// A = D q t q^H D^-1, where t is triangular unless A is near a multiple of the identity.
template <class T, class S>
struct LogarithmBasis {
  using V = Real<T>;
  Matrix<T, S> q;
  Balancing<T, S> balancing;
  Mask<V> is_triangular, is_valid;

  // Overwrites A with t. Its entries have the relative error `rounding`.
  CHEXP_INLINE LogarithmBasis(Matrix<T, S>& t, double rounding) : q(t.n), balancing(t.n) {
    is_valid = nan_unless_finite(t) == V(0);
    const double reach = uses_cayley_hamilton(t.n) ? 0.5 : 0.25;
    is_triangular = is_valid && !detail::Centring<T>(t).is_within(reach);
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

  // Takes roots of t, each followed by after_root(the lanes that took it), and leaves X in it.
  template <class F>
  CHEXP_INLINE detail::Centring<T> take_roots(Matrix<T, S>& t, const F& after_root) {
    // Without the basis a term costs a product, and a root a sixth of one.
    const double goal = uses_cayley_hamilton(t.n) ? 0.5 : 0.0625;
    auto active = is_triangular && is_valid;
    CHEXP_ROLLED
    for (int roots = 0;; ++roots) {
      const detail::Centring<T> centring(t);
      active = active && !centring.is_within(goal);
      // More halvings than that leave the range, or something has overflowed.
      if (roots == std::numeric_limits<Scalar<V>>::max_exponent || !any(active)) {
        is_valid = is_valid && !active;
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
CHEXP_INLINE void principal_logarithm(Matrix<T, S>& a, double rounding) {
  using V = Real<T>;
  LogarithmBasis<T, S> basis(a, rounding);
  Vector<T, S> values(a.n);
  fill(values, [&](int i) { return a(i, i); });
  V factor(1);
  const auto centring = basis.take_roots(
      a, [&](const Mask<V>& active) { factor = select(active, factor + factor, factor); });
  detail::logarithm_series<value_only>(a, a, centring.size);
  scale(a, factor);
  if (any(!basis.is_triangular)) add_to_diagonal(a, principal_logarithm(centring.centre));
  if (any(basis.is_triangular)) {
    share_indices(a.n, [&](int i) {
      a(i, i) = select(basis.is_triangular, principal_logarithm(values[i]), a(i, i));
    });
  }
  basis.leave(a);
}

// e <- the derivative of log at a along e. Overwrites a.
template <class T, class S>
CHEXP_INLINE void logarithm_derivative(Matrix<T, S>& e, Matrix<T, S>& a, double rounding) {
  LogarithmBasis<T, S> basis(a, rounding);
  basis.enter(e);
  const auto centring =
      basis.take_roots(a, [&](const Mask<Real<T>>& active) { detail::change_of_root(e, a, active); });
  scale(e, centring.inverse);
  detail::logarithm_series<with_derivative>(a, e, centring.size);
  basis.leave(e);
}

}  // namespace chexp::CHEXP_TARGET
