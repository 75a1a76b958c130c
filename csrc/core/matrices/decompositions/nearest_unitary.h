// The unitary matrix nearest to M, also under the condition that its determinant is one, and the
// equation behind the derivatives of both.
//
// With M = U diag(s) V^H, the Q in SU(N) that maximises Re tr Q^H M is U diag(exp(i t_k)) V^H,
// where the t_k cancel the phase of det U V^H and all s_k sin t_k are equal. At the global maximum
// they have one sign, and only that of the least s_k may pass a right angle. Their sum is a concave
// function of that last angle, so Newton's method rises to it from zero.
#pragma once

#include "core/matrices/decompositions/singular_values.h"
#include "core/matrices/elimination.h"

namespace chexp::CHEXP_TARGET {

// Multiplies the columns of u by exp(i t_k), for the descending `values` and det = det U V^H.
template <class T, class S>
CHEXP_OUTLINE void spread_phase(Matrix<T, S>& u, const Vector<Real<T>, S>& values, T det) {
  using V = Real<T>;
  const S n = u.n;
  const auto is_mirrored = det.im > V(0);
  const T goal = T(det.re, abs(det.im)) * (V(1) / sqrt(abs_squared(det)));
  T last = constant<T>(1), rest = goal;  // the last turn, and the goal without the others
  const auto turn = [&](int k) {
    const V ratio = values[n - 1] / values[k], along = ratio * last.re;
    return T(sqrt(mul_add(V(1) - ratio, V(1) + ratio, along * along)), ratio * last.im);
  };
  V angle(0);
  auto active = V(1) > V(0);
  // Where two maxima merge, each step gains only one bit.
  CHEXP_ROLLED
  for (int round = 0;; ++round) {
    V slope(1);
    rest = goal;
    for_range(OuterLoop<S>(), 0, n - 1, [&](int k) {
      const T z = turn(k);
      rest = conj_mul(z, rest);
      slope = slope + values[n - 1] / values[k] * last.re / max(z.re, V(smallest<V>));
    });
    // It lies in [0, pi], so the cut of the argument is turned away from there.
    const V missing = argument(-times_i(conj_mul(last, rest))) + V(pi / 2);
    active = active && missing > V(4 * epsilon<V>) && slope > V(0);
    if (round == 60 || !any(active)) break;
    angle = select(active, min(angle + missing / slope, V(pi)), angle);
    last = moderate_phase(angle);
  }
  share_indices(n, [&](int k) {
    const T z = k == n - 1 ? rest : turn(k), factor = select(is_mirrored, conj(z), z);
    for_index(n, [&](int i) { u(i, k) = u(i, k) * factor; });
  });
}

// x <- the X in the Lie algebra for which s X + X s - x has no part in that algebra: so(N) for real
// entries, and else u(N), or su(N) if `special`. Only the Hermitian part of s counts. It may have
// one eigenvalue that is not positive, if the maximum above is strict; otherwise X is NaN.
// Overwrites s.
template <class T, class S>
CHEXP_INLINE void solve_in_algebra(Matrix<T, S>& x, Matrix<T, S>& s,
                                   [[maybe_unused]] bool special) {
  using V = Real<T>;
  const S n = s.n;
  Matrix<T, S> v(n);
  auto valid = nan_unless_finite(s) + nan_unless_finite(x) == V(0);
  const V half = normal_power_of_two(-normalize(s));
  const V rounding = largest_part(s) * V(2 * epsilon<V>);
  hermitian_part(s, s, constant<T>(1));
  diagonalize_hermitian(s, v, epsilon<V>);
  to_eigenbasis(x, v);
  const auto value = [&](int i) { return real(s(i, i)); };
  for_pairs(n, [&](int i, int j) { valid = valid && value(i) + value(j) > rounding; });
  share_pairs(n, [&](int i, int j) {
    const T upper = (x(i, j) - conj(x(j, i))) * (V(0.5) / (value(i) + value(j)));
    x(i, j) = upper, x(j, i) = -conj(upper);
  });
  if constexpr (is_complex<T>) {
    // On the diagonal 2 s_i X_i = x_i - m, with an m that makes X traceless. The least s_i may be
    // zero, so the others are written in its X_i.
    V least = value(0), place(0), given = x(0, 0).im, weight(0), sum(0);
    for_range(n, 1, n, [&](int i) {
      const auto is_less = value(i) < least;
      least = select(is_less, value(i), least), place = select(is_less, V(i), place);
      given = select(is_less, x(i, i).im, given);
    });
    for_index(n, [&](int i) {
      const V inverse = select(place == V(i), V(0), V(1) / value(i));
      weight = weight + inverse, sum = mul_add(given - x(i, i).im, inverse, sum);
    });
    const V curvature = mul_add(least, weight, V(1)),
            own = special ? sum / curvature : given / least;
    const V multiplier = special ? mul_sub(least, own, given) : V(0);
    valid = valid && (special ? curvature > V(2 * epsilon<V>) : least > rounding);
    share_indices(n, [&](int i) {
      x(i, i) = T(V(0), select(place == V(i), own, (x(i, i).im - multiplier) / value(i)) * V(0.5));
    });
  } else {
    share_indices(n, [&](int i) { x(i, i) = V(0); });
  }
  from_eigenbasis(x, v);
  fill_flat(x, [&](int k) { return x.data[k] * half * half; });
  fill_where(!valid, x, not_a_number);
}

}  // namespace chexp::CHEXP_TARGET
