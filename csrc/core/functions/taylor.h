// Polynomials for the exponential of a small X that do not go through the Cayley-Hamilton basis.
// They take fewer matrix products above max_cayley_hamilton_size, and give any derivative.
#pragma once

#include "core/functions/nested.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// For large N the Frobenius norm lies far above the rate at which the powers of X grow, and X^4
// tells that rate better. The extra degree is that for the first derivative, which has paths on two
// sides of its direction.
template <int Order, class T, class S>
CHEXP_INLINE Real<T> taylor_degree(const InPlace<T, S>& fourth_power, const Scaling<T>& plan) {
  using V = Real<T>;
  const V rate_squared = max(sqrt(sqrt(norm_squared(fourth_power))), plan.norm_squared * V(0.25));
  const V one_side = V(4) * halve_down(plan.extra_degree * V(0.25) + V(1));
  const V extra = Order == 0   ? one_side
                  : Order == 1 ? plan.extra_degree
                               : plan.extra_degree + one_side + V(4);
  return series_degree(min(rate_squared, plan.norm_squared)) + extra;
}

// The Taylor series to any degree, by Paterson and Stockmeyer: Horner's rule in X^4. Block b is
// 1 + w_0 X + w_1 X^2 + w_2 X^3 + w_3 X^4 (block b + 1), so that no coefficient underflows.
template <int Order, class T, class S>
CHEXP_OUTLINE void long_series(const Jet<Order, T, S>& f, const Jet<Order, T, S>& x,
                               const Scaling<T>& plan) {
  using V = Real<T>;
  const S n = x.n;
  const OwnJet<Order, T, S> second(n), third(n), fourth(n), sum(n);
  for_range(Bounded<0>(), 2, 5, [&](int k) {
    multiply_jets(second.unless(k == 3, third).unless(k == 4, fourth), x.unless(k > 2, second),
                  x.unless(k == 4, second));
  });
  const V blocks = taylor_degree<Order>(fourth[0], plan) * V(0.25);
  const int last = greatest(blocks) - 1;
  CHEXP_ROLLED
  for (int b = last; b >= 0; --b) {
    // Lanes with no more than b blocks get zeros, which leaves them the identity.
    V w[4];
    Scalar<V> product = 1;
    for_index(Fixed<4>(), [&](int k) {
      product *= 4 * b + k + 1;
      w[k] = select(blocks > V(b), V(1 / product), V(0));
    });
    x.for_parts([&](int p) {
      auto result = sum.unless(b == 0, f)[p];
      if (b < last) multiply_part(f[0], fourth, sum, p);
      const T *const rest = b < last ? f[0].data : fourth[p].data, *const first = x[p].data;
      const T *const square = second[p].data, *const cube = third[p].data;
      fill_flat(result, [&](int k) {
        const T high = mul_add(w[2], cube[k], w[3] * rest[k]);
        return mul_add(w[0], first[k], mul_add(w[1], square[k], high));
      });
      if (p == 0) add_to_diagonal(result, V(1));
    });
  }
}

}  // namespace detail

// f = factor exp x, for the x and the factor of a plan. The derivatives in f may take the place of
// those in x, and its value is undefined unless `with_value`.
template <Exponent Kind, int Order, class T, class S>
CHEXP_INLINE void taylor_exponential(const Jet<Order, T, S>& f, const Jet<Order, T, S>& x,
                                     const Scaling<T>& plan, bool with_value = true) {
  using V = Real<T>;
  // A unitary plan has more terms only where the norm overflowed, and no digit is left.
  const auto longer = plan.extra_degree > V(0);
  if (Kind == Exponent::unitary || !any(longer)) {
    nested_exponential(f, x, plan, with_value);
  } else if constexpr (Kind == Exponent::general && on_gpu) {
    detail::long_series(f, x, plan);
  } else if constexpr (Kind == Exponent::general) {
    const OwnJet<Order, T, S> series(x.n);
    detail::long_series(series, x, plan);
    if (any(!longer)) nested_exponential(f, x, plan, with_value);
    copy_where(longer, f, series);
  }
  if (!any(!(magnitude(plan.factor - V(1)) == V(0)))) return;
  f.for_parts([&](int p) {
    auto part = f[p];
    fill_flat(part, [&](int k) { return plan.factor * part.data[k]; });
  });
}

}  // namespace chexp::CHEXP_TARGET
