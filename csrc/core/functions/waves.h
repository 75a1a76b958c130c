// exp(i H) = cos H + i sin H for a small Hermitian H, in packed matrices.
//
// Both waves are Chebyshev interpolants in Z = H^2, summed by Horner's rule in Z^3. Their error is
// below epsilon / 2 up to max_scaled_norm, and they are exact at zero.
#pragma once

#include "core/functions/scaling.h"
#include "core/functions/scheme_coefficients.h"
#include "core/matrices/packed.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// Of Z^k in a wave, or zero for k = 0.
template <class V>
CHEXP_INLINE V wave_coefficient(int wave, int k, const Mask<V>& wide) {
  static constexpr WaveScheme near = is_single<V> ? single_waves[0] : double_waves[0];
  static constexpr WaveScheme far = is_single<V> ? single_waves[1] : double_waves[1];
  if (k == 0) return V(0);
  return select(wide, V(far.coefficients[wave][k - 1]), V(near.coefficients[wave][k - 1]));
}

}  // namespace detail

// f = exp(i h), for a run-time size.
template <class T, class S>
CHEXP_OUTLINE void wave_exponential(Matrix<T, S>& f, const Matrix<T, S>& h,
                                    const Scaling<T>& plan) {
  using V = Real<T>;
  using View = Packed<T, S>;
  const S n = h.n;
  OwnPacked<T, S> sine(n), z(n), square(n), cube(n);
  pack(sine, h);
  multiply_packed(n, z.data, h.data, sine.data, /*accumulates=*/false);
  unpack(f, z);
  for_range(n, 0, 2, [&](int k) {
    multiply_packed(n, k ? cube.data : square.data, f.data, k ? square.data : z.data,
                    /*accumulates=*/false);
  });
  unpack(f, cube);

  constexpr double limit = is_single<V> ? single_waves[0].limit : double_waves[0].limit;
  const auto wide = norm_squared(View(cube)) > V(limit);
  const int last = !is_single<V> + any(wide);
  // Each block of cos H and of sin(H) / H, without their leading 1. The last to be made take the
  // places of their terms.
  Matrix<T, S> middle(n), top(n);
  const auto half_of = [&](Matrix<T, S>& both, int wave) {
    return reinterpret_cast<V*>(both.data) + wave * n * n;
  };
  V* const blocks[3][2] = {{z.data, square.data},
                           {half_of(middle, 0), half_of(middle, 1)},
                           {half_of(top, 0), half_of(top, 1)}};
  CHEXP_ROLLED
  for (int b = last; b >= 0; --b) {
    // A lane that has one block fewer takes its last term here, and nothing from the product.
    const auto ends = b == last ? V(1) > V(0) : b == !is_single<V> ? !wide : V(0) > V(0);
    const auto idle = b > !is_single<V> ? !wide : V(0) > V(0);
    V w[2][4];
    for_index(Fixed<2>(), [&](int wave) {
      for_index(Fixed<4>(),
                [&](int k) { w[wave][k] = detail::wave_coefficient<V>(wave, 3 * b + k, wide); });
      w[wave][0] = select(idle, V(0), w[wave][0]), w[wave][3] = select(ends, w[wave][3], V(0));
    });
    const V *const first = z.data, *const second = square.data, *const third = cube.data;
    V* const to[2] = {blocks[b][0], blocks[b][1]};
    share_flat(n, [=](Index k) {
      const V x = first[k], y = second[k], last_power = third[k];
      for_index(Fixed<2>(), [&](int wave) {
        to[wave][k] = mul_add(w[wave][1], x, mul_add(w[wave][2], y, w[wave][3] * last_power));
      });
    });
    for_range(n, 0, 2, [&](int wave) {
      View sum(n, to[wave]);
      add_to_diagonal(sum, w[wave][0]);
      if (b < last) multiply_packed(n, sum.data, f.data, blocks[b + 1][wave], /*accumulates=*/true);
    });
  }

  const View even = z;
  multiply_packed(n, sine.data, h.data, square.data, /*accumulates=*/true);
  const V one = plan.factor.re, half = one * V(0.5);  // or NaN
  const InPlace<T, S> to(n, f.data);
  share_indices(n, [&](int i) { to(i, i) = T(even(i, i) + V(1), sine(i, i)) * one; });
  share_pairs(n, [&](int i, int j) {
    const T c = T(even(i, j) + even(j, i), even(i, j) - even(j, i)) * half;
    const T s = T(sine(i, j) + sine(j, i), sine(i, j) - sine(j, i)) * half;
    to(i, j) = c + times_i(s), to(j, i) = conj(c) + times_i(conj(s));
  });
}

}  // namespace chexp::CHEXP_TARGET
