// The polar factor of 2 x 2 and 3 x 3 matrices, and the equation behind its derivative, from the
// Cayley-Hamilton theorem. That is several times faster than Jacobi's method, and as accurate
// unless a matrix is nearly singular. Each function says in which lanes it is. Entries must be of
// order one; see normalize().
//
// u, v and w are the elementary symmetric polynomials of the singular values, w the last.
#pragma once

#include "core/matrices/cofactors.h"
#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

// With k = w m^-H, the factor is (m + k) / u for N = 2. For N = 3 it is
// ((u^2 - v) m + u k - m m^H m) / (u v - w), as in Markley, J. Astronaut. Sci. 41 (1993) 261.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> small_polar_factor(Matrix<T, S>& factor, const Matrix<T, S>& m) {
  using V = Real<T>;
  Matrix<T, S> c(m.n);
  const T det = adjugate(c, m);
  const V w = sqrt(abs_squared(det)), squares = norm_squared(m);
  if constexpr (S::capacity == 2) {
    const V unit = V(1) / sqrt(mul_add(V(2), w, squares));
    const T turn = det * (unit / w);
    fill(factor, [&](int i, int j) { return conj_mul_add(c(j, i), turn, m(i, j) * unit); });
    return w > squares * V(1e-3);
  } else {
    // u^2 = squares + 2 v and v^2 = minors + 2 w u. Newton's method comes from above.
    const V minors = norm_squared(c);
    V u = sqrt(mul_add(V(2), sqrt(mul_add(w + w, sqrt(V(3) * squares), minors)), squares)), v(0);
    for_index(Fixed<is_single<V> ? 3 : 4>(), [&](int round) {
      if (round) u = u - mul_sub(w + w, u, mul_add(v, v, -minors)) / (V(2) * mul_add(u, v, -w));
      v = mul_add(u, u, -squares) * V(0.5);
    });
    const V unit = V(1) / mul_add(u, v, -w), diagonal = mul_add(u, u, -v);
    const T turn = det * (u * unit / w);
    fill(factor, [&](int i, int j) { return conj_mul(c(j, i), turn); });
    multiply<adjoint_left | hermitian>(c, m, m);
    add_to_diagonal(c, -diagonal);
    scale(c, -unit);
    multiply<accumulate>(factor, m, c);
    return minors > squares * squares * V(0.03) && w * w > minors * squares * V(1e-6);
  }
}

// y solves h y + y h = e, for a Hermitian positive definite h and an anti-Hermitian e. Pulling y
// through the characteristic polynomial of h gives
//
//     N = 2:  2 u y h = u e - [h, e]
//     N = 3:  2 y (u h^2 + w) = h ([h, e] - u e) + (e h + u e) h + v e
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> small_lyapunov(Matrix<T, S>& y, const Matrix<T, S>& e,
                                          const Matrix<T, S>& h) {
  using V = Real<T>;
  Matrix<T, S> left(h.n), right(h.n);
  const V w = adjugate(left, h).re, u = trace(h).re;
  multiply(y, h, e);  // e h is minus its adjoint
  const auto commutator = [&](int i, int j) { return y(i, j) + conj(y(j, i)); };
  if constexpr (S::capacity == 2) {
    const V unit = V(0.5) / (u * w);
    fill(right, [&](int i, int j) { return mul_add(u, e(i, j), -commutator(i, j)) * unit; });
    multiply(y, right, left);
    return w > u * u * V(1e-2);
  } else {
    const V v = trace(left).re;
    fill(left, [&](int i, int j) { return mul_sub(u, e(i, j), commutator(i, j)); });
    multiply(right, h, left);
    fill(left, [&](int i, int j) { return mul_add(u, e(i, j), -conj(y(j, i))); });
    multiply<accumulate>(right, left, h);
    add_scaled(right, v, e);
    multiply<hermitian>(y, h, h);
    add_to_diagonal(y, w / u);
    scale(left, V(0.5) / (u * adjugate(left, y).re));
    multiply(y, right, left);
    return v > u * u * V(0.15) && w > u * v * V(1e-2);
  }
}

}  // namespace chexp::CHEXP_TARGET
