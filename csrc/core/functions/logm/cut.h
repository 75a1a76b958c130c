// Whether a matrix has a principal logarithm: no eigenvalue may lie on the cut, the closed negative
// real axis, or be brought there by errors of the size that its entries have.
//
// Errors F change det(A - x) by a share of up to the sum of |F_ij ((A - x)^-1)_ji|, to first order.
// Here F is the rounding of A plus the residual of its Schur form, and x is the point of the cut
// nearest to a computed eigenvalue. If A has an eigenvalue on the cut, even a defective one that
// the errors have split widely, the sum is at least about 1/2. The scales of rows and columns do
// not enter it.
#pragma once

#include "core/matrices/product.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// At least the largest row sum of |(t - x)^-1|, for a triangular t.
template <class T, class S>
CHEXP_INLINE Real<T> bound_of_resolvent(const Matrix<T, S>& t, const Real<T>& x) {
  using V = Real<T>;
  const S n = t.n;
  Vector<V, S> rows(n);
  V total(0);
  for_range(OuterLoop<S>(), 1, n + 1, [&](int step) {
    const int i = n - step;
    V sum(1);
    for_later(OuterLoop<S>(), i, n,
              [&](int j) { sum = mul_add(magnitude(t(i, j)), rows[j], sum); });
    assign(rows, i, sum / larger_part(t(i, i) - x));
    total = total + rows[i];
  });
  return total;
}

// That sum, for A = q t q^H + a residual.
template <class T, class S>
CHEXP_OUTLINE Real<T> share_of_errors(const Matrix<T, S>& a, const Matrix<T, S>& q,
                                      const Matrix<T, S>& t, Real<T> x, double rounding) {
  using V = Real<T>;
  const S n = t.n;
  Matrix<T, S> half(n), errors(n);
  multiply<adjoint_right>(half, t, q);
  multiply(errors, q, half);
  // The residual may hide in its own rounding, a share of |q| |t| |q^H|.
  const auto sum_of = [&](const auto& term) {
    V sum(0);
    for_index(n, [&](int k) { sum = sum + term(k); });
    return sum;
  };
  fill_flat(half, [&](int place) {
    return T(
        sum_of([&](int k) { return magnitude(t(place / n, k)) * magnitude(q(place % n, k)); }));
  });
  fill_flat(errors, [&](int place) {
    const V terms =
        sum_of([&](int k) { return magnitude(q(place / n, k)) * half(k, place % n).re; });
    const V residual = mul_add(V(epsilon<V>), terms, magnitude(errors.data[place] - a.data[place]));
    return T(mul_add(V(rounding), magnitude(a.data[place]), residual));
  });
  for_range(FlatLoop<S>(), 1, n + 1, [&](int step) {
    const int i = n - step;
    const T factor = reciprocal(t(i, i) - x);
    share_indices(n, [&](int j) {
      T sum = conj(q(j, i));
      for_later(FlatLoop<S>(), i, n, [&](int k) { sum = mul_sub(t(i, k), half(k, j), sum); });
      half(i, j) = sum * factor;
    });
  });
  return sum_rows<V>(n, [&](int i) {
    V sum(0);
    for_range(FlatLoop<S>(), 0, n, [&](int j) {
      T resolvent = constant<T>(0);
      for_index(n, [&](int k) { resolvent = mul_add(q(i, k), half(k, j), resolvent); });
      sum = mul_add(magnitude(resolvent), errors(j, i).re, sum);
    });
    return sum;
  });
}

}  // namespace detail

// For the Schur form q t q^H of a, whose entries have the relative error `rounding`. Unless that
// form `is_rounded`, its eigenvalues are taken as they stand.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> touches_cut(const Matrix<T, S>& a, const Matrix<T, S>& q,
                                        const Matrix<T, S>& t, const Mask<Real<T>>& is_rounded,
                                        double rounding) {
  using V = Real<T>;
  const S n = t.n;
  auto touches = V(0) > V(0), has_tried_zero = touches;
  for_index(n, [&](int i) { touches = touches || (t(i, i).im == V(0) && t(i, i).re <= V(0)); });
  const V most_error = largest_part(t) * V(64 * rounding) * V(n * n);
  CHEXP_ROLLED
  for (int i = 0; i < n; ++i) {
    V x(0);
    for_index(n, [&](int j) { x = j == i ? min(t(j, j).re, V(0)) : x; });
    auto is_doubtful = is_rounded && !touches && !(has_tried_zero && x == V(0));
    has_tried_zero = has_tried_zero || x == V(0);
    is_doubtful = is_doubtful && !(most_error * detail::bound_of_resolvent(t, x) < V(1));
    if (!any(is_doubtful)) continue;
    touches =
        touches || (is_doubtful && !(detail::share_of_errors(a, q, t, x, rounding) < V(0.25)));
  }
  return touches;
}

}  // namespace chexp::CHEXP_TARGET
