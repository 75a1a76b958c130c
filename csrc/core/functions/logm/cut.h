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

// errors = F, for a = q t q^H + a residual.
template <class T, class S>
CHEXP_OUTLINE void find_errors(Matrix<Real<T>, S>& errors, const Matrix<T, S>& a,
                               const Matrix<T, S>& q, const Matrix<T, S>& t, double rounding) {
  using V = Real<T>;
  const S n = t.n;
  Matrix<T, S> half(n);
  // The residual may hide in its own rounding, a share of |q| |t| |q^H|.
  fill_flat(half, [&](int place) {
    V sum(0);
    for_index(n, [&](int k) {
      sum = mul_add(magnitude(t(place / n, k)), magnitude(q(place % n, k)), sum);
    });
    return T(sum * V(epsilon<V>));
  });
  fill_flat(errors, [&](int place) {
    V sum = magnitude(a.data[place]) * V(rounding);
    for_index(
        n, [&](int k) { sum = mul_add(magnitude(q(place / n, k)), half(k, place % n).re, sum); });
    return sum;
  });
  multiply<adjoint_right>(half, t, q);
  fill_flat(errors, [&](int place) {
    T residual = a.data[place];
    for_index(n, [&](int k) { residual = mul_sub(q(place / n, k), half(k, place % n), residual); });
    return errors.data[place] + magnitude(residual);
  });
}

// The sum at the top of this file.
template <class T, class S>
CHEXP_OUTLINE Real<T> share_of_errors(const Matrix<Real<T>, S>& errors, const Matrix<T, S>& q,
                                      const Matrix<T, S>& t, Real<T> x) {
  using V = Real<T>;
  const S n = t.n;
  Matrix<T, S> half(n);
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
      sum = mul_add(magnitude(resolvent), errors(j, i), sum);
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
  auto touches = V(0) > V(0), is_doubtful = touches, has_tried_zero = touches;
  for_index(n, [&](int i) { touches = touches || (t(i, i).im == V(0) && t(i, i).re <= V(0)); });
  const auto for_points = [&](const auto& body) {
    CHEXP_ROLLED
    for (int i = 0; i < n; ++i) {
      V x(0);
      for_index(n, [&](int j) { x = j == i ? min(t(j, j).re, V(0)) : x; });
      body(x);
    }
  };
  // A cheap bound clears most matrices.
  const V most_error = largest_part(t) * V(64 * rounding) * V(n * n);
  for_points([&](const V& x) {
    is_doubtful = is_doubtful || !(most_error * detail::bound_of_resolvent(t, x) < V(1));
  });
  is_doubtful = is_doubtful && is_rounded && !touches;
  if (!any(is_doubtful)) return touches;
  Matrix<V, S> errors(n);
  detail::find_errors(errors, a, q, t, rounding);
  for_points([&](const V& x) {
    const auto is_tried = is_doubtful && !(has_tried_zero && x == V(0));
    has_tried_zero = has_tried_zero || x == V(0);
    if (any(is_tried))
      touches = touches || (is_tried && !(detail::share_of_errors(errors, q, t, x) < V(0.25)));
  });
  return touches;
}

}  // namespace chexp::CHEXP_TARGET
