// Tells a regular matrix from one that only rounding has given an inverse. The scales of rows and
// columns do not matter.
#pragma once

#include "core/matrices/matrix.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// The sum of |r_ij r_ji| for r = a x - 1. If a is singular, r has the eigenvalue -1.
template <class T, class S>
CHEXP_INLINE Real<T> residual_cycles(const Matrix<T, S>& a, const Matrix<T, S>& x) {
  using V = Real<T>;
  const auto residual = [&](int i, int j) {
    T sum = constant<T>(i == j ? -1 : 0);
    for_index(a.n, [&](int k) { sum = mul_add(a(i, k), x(k, j), sum); });
    return magnitude(sum);
  };
  return sum_rows<V>(a.n, [&](int i) {
    V sum = residual(i, i) * residual(i, i);
    for_later(OuterLoop<S>(), i, a.n, [&](int j) {
      // Between rows of very different scales, one factor may overflow.
      const V cycle = residual(i, j) * residual(j, i);
      sum = mul_add(V(2), select(cycle <= V(largest<V>), cycle, V(0)), sum);
    });
    return sum;
  });
}

}  // namespace detail

// For the computed inverse x. The rounding of the entries may change the determinant by a share of
// epsilon / 2 times the sum of |a_ij x_ji|. Elimination also rounds where a has zeros, which only
// the residual shows.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> is_regular(const Matrix<T, S>& a, const Matrix<T, S>& x) {
  using V = Real<T>;
  const V condition = sum_entries<V>(
      a.n, [&](int i, int j, const V& sum) { return sum + magnitude(a(i, j) * x(j, i)); });
  const auto bears_rounding = condition < V(2 / epsilon<V>);
  const V harmless(1 / (64 * a.n * epsilon<V>));
  const auto is_sure = norm_squared(a) * norm_squared(x) < harmless * harmless;
  if (!any(bears_rounding && !is_sure)) return bears_rounding;
  // Either residual serves, and elimination may have kept only one of them small.
  const auto inverts = is_sure || detail::residual_cycles(a, x) < V(0.25);
  if (!any(bears_rounding && !inverts)) return bears_rounding;
  return bears_rounding && (inverts || detail::residual_cycles(x, a) < V(0.25));
}

}  // namespace chexp::CHEXP_TARGET
