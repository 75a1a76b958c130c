// The eigenvectors of a Hermitian 3 x 3 matrix, in a third of the time of Jacobi's method.
//
// One eigenvalue lies at least half the spectrum's width from the others, so it and its vector are
// well conditioned, and follow from the characteristic polynomial. One rotation settles the other
// two, however close they are. Errors are a few epsilon times the largest entry, which must be of
// order one; see normalize().
#pragma once

#include "core/matrices/cofactors.h"
#include "core/matrices/decompositions/jacobi.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// The root of x^3 - 3 p x - d that is largest in size.
template <class V>
CHEXP_INLINE V outer_root(const V& p, const V& d) {
  const V unit = sqrt(p), r = abs(d) / (p * (unit + unit));
  // A fit to 2 cos(arccos(r) / 3) within 1e-5, for Newton's method on y^3 - 3 y - 2 r.
  V y = mul_add(mul_add(V(-0.00819946), r, V(0.03528727)), r, V(-0.09201325));
  y = mul_add(mul_add(y, r, V(0.33285902)), r, V(1.73205962));
  for_index(Fixed<is_single<V> ? 1 : 2>(), [&](int) {
    const V square = y * y;
    y = y - mul_add(y, square - V(3), r * V(-2)) / mul_add(square, V(3), V(-3));
  });
  return select(d < V(0), -y, y) * unit;
}

// The first column of v gets the unit vector that h - root takes to zero, with a first entry that
// is real and not negative. Every column of the adjugate is a multiple of it.
template <class T, class S>
CHEXP_INLINE void null_vector(Matrix<T, S>& v, const Matrix<T, S>& h, const Real<T>& root) {
  using V = Real<T>;
  const V a = h(0, 0).re - root, b = h(1, 1).re - root, c = h(2, 2).re - root;
  const V minor_0 = mul_add(b, c, -abs_squared(h(1, 2)));
  const V minor_1 = mul_add(a, c, -abs_squared(h(0, 2)));
  const V minor_2 = mul_add(a, b, -abs_squared(h(0, 1)));
  const T entry_01 = mul_sub(c, h(0, 1), h(0, 2) * h(2, 1));
  const T entry_02 = mul_sub(b, h(0, 2), h(0, 1) * h(1, 2));
  const T entry_12 = mul_sub(a, h(1, 2), h(1, 0) * h(0, 2));
  const auto second = minor_1 > minor_0, third = minor_2 > max(minor_0, minor_1);
  const auto of_largest = [&](const T& x, const T& y, const T& z) {
    return select(third, z, select(second, y, x));
  };
  const T x = of_largest(T(minor_0), entry_01, entry_02);
  const T y = of_largest(conj(entry_01), T(minor_1), entry_12);
  const T z = of_largest(conj(entry_02), conj(entry_12), T(minor_2));
  const V first = abs_squared(x), whole = first + abs_squared(y) + abs_squared(z);
  const auto has_phase = first > whole * V(epsilon<V> * epsilon<V> / 16);
  const V factor = V(1) / sqrt(whole), size = sqrt(first);
  const T turn = select(has_phase, conj(x) * (factor / size), T(factor));
  v(0, 0) = T(size * factor), v(1, 0) = y * turn, v(2, 0) = z * turn;
}

}  // namespace detail

// The old h is v diag(values) v^H. Overwrites h.
template <class T, class S>
CHEXP_OUTLINE void diagonalize_three(Vector<Real<T>, S>& values, Matrix<T, S>& v, Matrix<T, S>& h) {
  using V = Real<T>;
  const V mean = remove_trace(h).re, p = hermitian_dot(h, h) * V(1.0 / 6);
  const V root = detail::outer_root(p, expanded_determinant(h).re);
  detail::null_vector(v, h, root);

  // A reflection completes that vector to a basis.
  const V factor = V(-1) / (v(0, 0).re + V(1));
  for_range(h.n, 1, 3, [&](int j) {
    v(0, j) = -conj(v(j, 0));
    for_range(h.n, 1, 3,
              [&](int i) { v(i, j) = conj_mul(v(j, 0), v(i, 0)) * factor + V(i == j ? 1 : 0); });
  });
  V first(0);
  T b = constant<T>(0);
  for_index(h.n, [&](int i) {
    const T image = mul_add(h(i, 2), v(2, 1), mul_add(h(i, 1), v(1, 1), h(i, 0) * v(0, 1)));
    first = dot_add(image, v(i, 1), first), b = conj_mul_add(image, v(i, 2), b);
  });
  const V second = trace(h).re - root - first;
  const auto turns = abs_squared(b) > p * V(epsilon<V> * epsilon<V> / 16);
  const Rotation<T> g(turns, (second - first) * V(0.5), b);
  g.apply_to_columns(v, 1, 2);
  values[0] = root, values[1] = first - g.shift, values[2] = second + g.shift;

  const auto is_scalar = p <= V(epsilon<V> * epsilon<V> / 16);
  fill(values, [&](int j) { return select(is_scalar, mean, values[j] + mean); });
  if (!any(is_scalar)) return;
  fill(v, [&](int i, int j) { return select(is_scalar, constant<T>(i == j), v(i, j)); });
}

}  // namespace chexp::CHEXP_TARGET
