// Functions of the angles a of a unitary matrix, whose eigenvalues are z = exp(i a).
//
// Gaps between eigenvalues come from those between angles, and so keep their relative accuracy.
#pragma once

#include "core/matrices/product.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {

// exp(i (a_k - a_j) / 2), whose imaginary part is half of z_k - z_j up to a phase.
template <class V, class S>
CHEXP_INLINE Complex<V> half_gap(const Vector<V, S>& angles, int j, int k) {
  return called_phase<V>((angles[k] - angles[j]) * V(0.5));
}

// The sum of log |z_j - z_k|^2 over j < k.
template <class V, class S>
CHEXP_INLINE V haar_log_density(const Vector<V, S>& angles) {
  return V(2) * sum_rows<V>(angles.n, [&](int k) {
           if (k == 0) return V(0);
           Scaled<V> chords(V(1));
           for_range(FlatLoop<S>(), 0, k,
                     [&](int j) { chords = chords * (half_gap(angles, j, k).im * V(2)); });
           return chords.log_abs();
         });
}

// Its derivative in angle k.
template <class V, class S>
CHEXP_INLINE V haar_log_density_slope(const Vector<V, S>& angles, int k) {
  V sum(0);
  for_index(angles.n, [&](int j) {
    if (j == k) return;
    const Complex<V> gap = half_gap(angles, j, k);
    sum = sum + gap.re / gap.im;
  });
  return sum;
}

// u = v diag(exp(i angles)) v^H
template <class T, class S>
CHEXP_INLINE void from_angles(Matrix<T, S>& u, const Matrix<T, S>& v,
                              const Vector<Real<T>, S>& angles) {
  Matrix<T, S> weighted(v.n);
  share_indices(v.n, [&](int j) {
    const T z = called_phase<Real<T>>(angles[j]);
    for_index(v.n, [&](int i) { weighted(i, j) = v(i, j) * z; });
  });
  multiply<adjoint_right>(u, weighted, v);
}

// For a map from `angles` to `images`, with eigenvalues z and w: multiplies entry (j, k) of g by
// the conjugate of (w_j - w_k) / (z_j - z_k), and its diagonal by zero. Near a double eigenvalue
// the quotient is its limit, from the map's jacobian(j, k); see su/_spectral_map.py.
template <class T, class S, class J>
CHEXP_INLINE void times_divided_differences(Matrix<T, S>& g, const Vector<Real<T>, S>& angles,
                                            const Vector<Real<T>, S>& images, const J& jacobian) {
  using V = Real<T>;
  constexpr double root_of_epsilon = is_single<V> ? 3.4526698e-4 : 0x1p-26;
  constexpr double cube_root_of_epsilon = is_single<V> ? 4.9215666e-3 : 6.0554544523933e-6;
  Vector<T, S> turns(g.n);
  fill(turns, [&](int j) { return called_phase<V>((angles[j] - images[j]) * V(0.5)); });
  share_indices(g.n, [&](int j) { g(j, j) = g(j, j) * V(0); });
  share_pairs(g.n, [&](int j, int k) {
    const T before = half_gap(angles, j, k), after = half_gap(images, j, k);
    V quotient = after.im / before.im;
    if (const auto is_near = abs(before.im) < V(cube_root_of_epsilon / 2); any(is_near)) {
      const V slope = (jacobian(j, j) - jacobian(j, k)) + (jacobian(k, k) - jacobian(k, j));
      const V limit = slope * select(before.re * after.re < V(0), V(-0.5), V(0.5));
      const auto agrees = abs(mul_sub(limit, before.im, after.im)) < V(root_of_epsilon);
      quotient = select(is_near && agrees, limit, quotient);
    }
    const T factor = turns[j] * turns[k] * quotient;
    g(j, k) = g(j, k) * factor, g(k, j) = g(k, j) * factor;
  });
}

}  // namespace chexp::CHEXP_TARGET
