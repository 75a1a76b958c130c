// The exponential of a large real matrix whose off-diagonal entries are not negative, such as a
// Markov generator with fast and slow rates.
//
// Each squaring doubles the relative error of the value, so here the value has twice the digits.
// The derivative's errors only add up, and it needs no more digits.
#pragma once

#include "core/functions/scaling.h"
#include "core/matrices/jet.h"
#include "core/numbers/wide_lanes.h"

namespace chexp::CHEXP_TARGET {

namespace detail {

// c(i, j) = finish(the sum of term(i, k, j) over k). The loops stay rolled on the CPU.
template <class U, class S, class F, class G>
CHEXP_INLINE void sum_products(Matrix<U, S>& c, const F& term, const G& finish) {
  const int n = c.n;
  fill_flat(c, [&](int place) {
    const int i = place / n, j = place % n;
    U sum = term(i, 0, j);
    for_range(FlatLoop<S>(), 1, n, [&](int k) { sum = sum + term(i, k, j); });
    return finish(sum);
  });
}

template <class V>
CHEXP_INLINE DoubleDouble<V> wide_reciprocal(const V& k) {
  const V high = V(1) / k, one = high * k;
  return {high, ((V(1) - one) - product_error(high, k, one)) * high};
}

}  // namespace detail

// f = exp(x)^(2^m) in the lanes that are stiff, where x is exactly A / 2^m. The derivatives in f
// are those at x, and are taken along.
template <int Order, class T, class S>
CHEXP_OUTLINE void stiff_exponential(const Jet<Order, T, S>& f, const Matrix<T, S>& x,
                                     const Scaling<T>& plan) {
  using V = Real<T>;
  using W = DoubleDouble<V>;
  const S n = x.n;
  // More squarings take the spectral radius of |x| below 1/4.
  V radius(0);
  for_index(n, [&](int i) { radius = max(radius, abs(real(x(i, i)))); });
  const V more = select(plan.stiff, exponent(radius + V(2 * max_scaled_norm)) + V(3), V(0));
  const V shrink = normal_power_of_two(-more);

  Matrix<W, S> value(n), next(n);
  set_zero(value);
  CHEXP_ROLLED
  for (int k = is_single<V> ? 13 : 23; k > 0; --k) {
    const W weight = detail::wide_reciprocal(V(k)) * W(shrink, V(0));
    detail::sum_products(
        next, [&](int i, int l, int j) { return W(real(x(i, l)), V(0)) * value(l, j); },
        [&](const W& sum) { return sum * weight; });
    copy(value, next);
    share_indices(n, [&](int i) { value(i, i) = value(i, i) + W(V(1), V(0)); });
  }

  V left = select(plan.stiff, plan.matrix_squarings + more, V(0));
  for (; any(left > V(0)); left = left - V(1)) {
    const auto active = left > V(0);
    if constexpr (Order > 0) {
      const auto moves = active && left <= plan.matrix_squarings;
      Matrix<T, S> slope(n);
      f.for_parts([&](int p) {
        if (p == 0) return;
        auto e = f[p];
        const auto term = [&](int i, int k, int j) {
          T sum = mul_add(value(i, k).high, e(k, j), e(i, k) * value(k, j).high);
          if constexpr (Order == 2) {
            if (p == 3) sum = mul_add(f[1](i, k), f[2](k, j), mul_add(f[2](i, k), f[1](k, j), sum));
          }
          return sum;
        };
        detail::sum_products(slope, term,
                             [&](const T& sum) { return sum * V(p == 3 ? 0.25 : 0.5); });
        fill_flat(e, [&](int k) { return select(moves, slope.data[k], e.data[k]); });
      });
    }
    detail::sum_products(
        next, [&](int i, int k, int j) { return value(i, k) * value(k, j); },
        [](const W& sum) { return sum; });
    copy_where(active, value, next);
  }
  auto result = f[0];
  fill_flat(result,
            [&](int k) { return select(plan.stiff, T(value.data[k].high), result.data[k]); });
}

}  // namespace chexp::CHEXP_TARGET
