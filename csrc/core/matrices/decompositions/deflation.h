// Splits off the eigenvalue of a 3 x 3 matrix that lies apart from the others, by one reflection,
// which is real for a real matrix. The result is checked, so it is backward stable where it is
// used. Entries must be of order one.
#pragma once

#include "core/matrices/cofactors.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {

// The root of x^3 + p x + q that is farthest from the others, or for real numbers the like real
// one.
template <class T>
CHEXP_INLINE T isolated_root(const T& p, const T& q) {
  using V = Real<T>;
  T x;
  if constexpr (is_complex<T>) {  // Cardano's formula
    const T third = p * V(1.0 / 3), half = q * V(-0.5);
    const T root = principal_root(mul_add(half, half, third * third * third));
    const T cube = half + select(dot_add(half, root, V(0)) < V(0), -root, root);
    const T logarithm = principal_logarithm(cube) * V(1.0 / 3);
    T u = moderate_phase(logarithm.im) * real_exp(logarithm.re), v = third * reciprocal(u);
    x = u - v;
    for_index(Fixed<2>(), [&](int) {
      const T turn(V(-0.5), V(0.8660254037844386));
      u = u * turn, v = conj_mul(turn, v);
      x = select(abs_squared(u - v) > abs_squared(x), u - v, x);
    });
  } else {
    // The cubic is convex from this root outwards, so Newton's method comes in from a bound.
    const V size = abs(q), edge = sqrt(max(-p, V(0)));
    x = edge + normal_power_of_two(nearest(exponent(size) * V(1.0 / 3) + V(0.7)));
    for_index(Fixed<6>(), [&](int) {
      const V square = x * x;
      x = mul_add(square, x + x, size) / mul_add(V(3), square, p);
    });
    x = select(q > V(0), -x, x);
  }
  const T square = x * x;
  return x - mul_add(square + p, x, q) * reciprocal(mul_add(V(3), square, p));
}

// x <- R x R for the reflection R = 1 - w w^H.
template <class T, class S>
CHEXP_INLINE void reflect(Matrix<T, S>& x, const Vector<T, S>& w) {
  for_index(x.n, [&](int j) {
    T overlap = constant<T>(0);
    for_index(x.n, [&](int i) { overlap = conj_mul_add(w[i], x(i, j), overlap); });
    for_index(x.n, [&](int i) { x(i, j) = mul_sub(w[i], overlap, x(i, j)); });
  });
  for_index(x.n, [&](int i) {
    T overlap = constant<T>(0);
    for_index(x.n, [&](int j) { overlap = mul_add(x(i, j), w[j], overlap); });
    for_index(x.n, [&](int j) { x(i, j) = conj_mul_add(-w[j], overlap, x(i, j)); });
  });
}

// v <- the w of a reflection that takes the first axis to its direction.
template <class T, class S>
CHEXP_INLINE void make_reflection(Vector<T, S>& v) {
  using V = Real<T>;
  const V first = abs_squared(v[0]), lead = sqrt(first);
  const V length = sqrt(first + abs_squared(v[1]) + abs_squared(v[2]));
  const V factor = V(1) / sqrt(length * (length + lead));
  v[0] = select(lead > V(0), mul_add(length / lead, v[0], v[0]), T(length));
  fill(v, [&](int i) { return v[i] * factor; });
}

// v = an eigenvector for the isolated eigenvalue: the longest column of an adjugate.
template <class T, class S>
CHEXP_INLINE void isolated_eigenvector(Vector<T, S>& v, const Matrix<T, S>& a) {
  using V = Real<T>;
  Matrix<T, S> x(a.n), cofactors(a.n);
  copy(x, a);
  remove_trace(x);
  add_to_diagonal(x, -isolated_root(trace_of_product(x, x) * V(-0.5), -expanded_determinant(x)));
  adjugate(cofactors, x);
  V longest(0);
  for_index(a.n, [&](int j) {
    V length(0);
    for_index(a.n, [&](int i) { length = dot_add(cofactors(i, j), cofactors(i, j), length); });
    fill(v, [&](int i) {
      return j ? select(length > longest, cofactors(i, j), v[i]) : cofactors(i, j);
    });
    longest = max(longest, length);
  });
}

// t = R a R, with the reflection R of w. Says in which lanes only rounding is left below t(0, 0).
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> deflate(Matrix<T, S>& t, Vector<T, S>& w, const Matrix<T, S>& a,
                                    const Mask<Real<T>>& active) {
  using V = Real<T>;
  isolated_eigenvector(w, a);
  make_reflection(w);
  const V rounding = norm_squared(a) * V(4 * epsilon<V> * epsilon<V>);
  CHEXP_ROLLED
  for (int round = 0;; ++round) {
    copy(t, a);
    reflect(t, w);
    const auto is_split = abs_squared(t(1, 0)) + abs_squared(t(2, 0)) <= rounding;
    if (round == 2 || !any(active && !is_split)) return is_split;
    // A step of Newton's method on the eigenvector, which is (1, 0, 0) so far.
    const T first = t(1, 1) - t(0, 0), last = t(2, 2) - t(0, 0);
    const T inverse = reciprocal(mul_sub(t(1, 2), t(2, 1), first * last));
    Vector<T, S> v(a.n);
    v[0] = constant<T>(1);
    v[1] = mul_sub(last, t(1, 0), t(1, 2) * t(2, 0)) * inverse;
    v[2] = mul_sub(first, t(2, 0), t(2, 1) * t(1, 0)) * inverse;
    const T overlap = conj_mul_add(w[1], v[1], conj_mul_add(w[2], v[2], conj(w[0])));
    fill(v, [&](int i) { return mul_sub(w[i], overlap, v[i]); });
    make_reflection(v);
    fill(w, [&](int i) { return select(is_split, w[i], v[i]); });
  }
}

}  // namespace chexp::CHEXP_TARGET
