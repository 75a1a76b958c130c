// Updates of one link for the weight exp(beta / N Re tr(U C^H)), in each SU(2) subgroup in turn
// (Cabibbo and Marinari, Phys. Lett. B 119, 387). U is multiplied from the left, so it keeps its
// determinant, unless its phase is updated too, and zero stays zero. Valid for every beta of either
// sign.
#pragma once

#include "core/functions/random/philox.h"
#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

// The matrix [[a, b], [-conj(b), conj(a)]].
template <class T>
struct Quaternion {
  T a, b;

  friend CHEXP_INLINE Quaternion operator*(const Quaternion& p, const Quaternion& q) {
    return {mul_sub(p.b, conj(q.b), p.a * q.a), mul_add(p.b, conj(q.a), p.a * q.b)};
  }
};

// One minus a draw of x from the density sqrt(1 - x^2) exp(alpha x), for alpha >= 0. Both methods
// accept more than four of five tries where they are used. NaN is accepted at once.
template <class V>
CHEXP_OUTLINE V draw_deficit(const V& alpha, const Draws<V>& draws, uint32_t stream) {
  const auto weak = alpha < V(3);
  auto open = V(1) > V(0);
  V result(0);
  CHEXP_ROLLED
  for (uint32_t number = 1; any(open); number += 2) {
    const auto u = draws.uniform(stream, number), v = draws.uniform(stream, number + 1);
    const V cosine = draws.turn(u.second).re, log_v = real_log(v.first);
    auto rejected = open;
    if (any(open && !weak)) {
      // Kennedy and Pendleton, Phys. Lett. B 156, 393: from a Gamma(3/2) distribution.
      const V deficit = -mul_add(cosine * cosine, real_log(u.first), log_v) / alpha;
      result = select(open && !weak, deficit, result);
      rejected = rejected && (weak || mul_add(v.second, v.second, deficit * V(0.5)) > V(1));
    }
    if (any(open && weak)) {
      // Wood, Commun. Stat. Simul. Comput. 23, 157: from a Moebius image of the Haar measure.
      const V b = V(1.5) / (alpha + sqrt(mul_add(alpha, alpha, V(2.25))));
      const V z = mul_add(sqrt(u.first), cosine, V(1)) * V(0.5), peak = (V(1) - b) / (V(1) + b);
      const V deficit = (b + b) * z / mul_sub(V(1) - b, z, V(1)), x = V(1) - deficit;
      const V ratio = mul_sub(peak, x, V(1)) / mul_sub(peak, peak, V(1));
      result = select(open && weak, deficit, result);
      rejected = rejected && (!weak || mul_add(alpha, x - peak, V(3) * real_log(ratio)) < log_v);
    }
    open = rejected;
  }
  return result;
}

// A draw from the density exp(alpha Re tr s / 2) on SU(2).
template <class V>
CHEXP_INLINE Quaternion<Complex<V>> draw_subgroup(const V& alpha, const Draws<V>& draws,
                                                  uint32_t stream) {
  const V deficit = draw_deficit(abs(alpha), draws, stream);
  const V radius = sqrt(max(deficit * (V(2) - deficit), V(0)));
  const auto u = draws.uniform(stream, 0);
  const V height = mul_add(V(2), u.first, V(-1)), around = V(2) * sqrt(u.first * (V(1) - u.first));
  const V trace = select(alpha < V(0), deficit - V(1), V(1) - deficit);
  return {{trace, radius * height}, draws.turn(u.second) * (radius * around)};
}

// A draw from the density exp(alpha Re z) on U(1), by Wood's method again. It accepts two of three
// tries at least, and NaN at once.
template <class V>
CHEXP_OUTLINE Complex<V> draw_phase(const V& signed_alpha, const Draws<V>& draws, uint32_t stream) {
  const V alpha = min(V(1e18), abs(signed_alpha));
  const V b = V(0.5) / (alpha + sqrt(mul_add(alpha, alpha, V(0.25))));
  const V least = (b + b) / (V(1) + b);  // one minus Re z where the odds are best
  auto open = V(1) > V(0);
  Complex<V> result(V(1));
  CHEXP_ROLLED
  for (uint32_t number = 0; any(open); ++number) {
    const auto u = draws.uniform(stream, number);
    const Complex<V> half = draws.turn(u.first * V(0.5));
    const V c = half.re, s = half.im * sqrt(b), twice = V(2) / mul_add(c, c, s * s);
    const V deficit = s * s * twice;
    const V ratio = mul_add(V(1) - least, deficit, least) / (least * (V(2) - least));
    result = select(open, Complex<V>(V(1) - deficit, c * s * twice), result);
    open = open && mul_add(alpha, least - deficit, real_log(ratio)) < real_log(u.second);
  }
  return select(signed_alpha < V(0), -result, result);
}

enum class Update : bool { heatbath, overrelaxation };

// `loops` is U C^H, and stays so. Overrelaxation reflects the link, which keeps the action.
template <class T, class S>
CHEXP_INLINE void update_subgroups(Matrix<T, S>& u, Matrix<T, S>& loops, Update kind,
                                   const Real<T>& beta, const Draws<Real<T>>& draws, int mu) {
  using V = Real<T>;
  const S n = u.n;
  for_pairs(n, [&](int i, int j) {
    // Re tr(r loops) depends on r through length Re tr(r best^H) / 2.
    const T a = conj(loops(i, i)) + loops(j, j), b = conj(loops(j, i)) - loops(i, j);
    const V square = abs_squared(a) + abs_squared(b), length = sqrt(square), unit = V(1) / length;
    const auto flat = square < V(smallest<V>);
    const Quaternion<T> best{select(flat, constant<T>(1), a * unit),
                             select(flat, constant<T>(0), b * unit)};
    Quaternion<T> r = best;
    if (kind == Update::heatbath) {
      r = draw_subgroup(beta * length * V(1.0 / n), draws, (mu * n + i) * n + j);
    }
    r = r * best;
    share_indices(n, [&](int k) {
      const auto rotate = [&](T& upper, T& lower) {
        const T old = upper;
        upper = mul_add(r.b, lower, r.a * old);
        lower = conj_mul_add(r.a, lower, -conj_mul(r.b, old));
      };
      rotate(u(i, k), u(j, k));
      rotate(loops(i, k), loops(j, k));
    });
  });
}

// The same in the U(1) that takes SU(N) to U(N). It leaves `loops` behind.
template <class T, class S>
CHEXP_INLINE void update_phase(Matrix<T, S>& u, const Matrix<T, S>& loops, Update kind,
                               const Real<T>& beta, const Draws<Real<T>>& draws, int mu) {
  using V = Real<T>;
  const S n = u.n;
  const T sum = trace(loops);
  const V square = abs_squared(sum), length = sqrt(square);
  const T best = select(square < V(smallest<V>), constant<T>(1), conj(sum) * (V(1) / length));
  const V alpha = beta * length * V(1.0 / n);
  scale(u, best * (kind == Update::heatbath ? draw_phase(alpha, draws, mu * n * n) : best));
}

}  // namespace chexp::CHEXP_TARGET
