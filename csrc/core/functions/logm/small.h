// The principal logarithm of 2 x 2 and 3 x 3 matrices without iterations on the matrix, and in real
// arithmetic for real ones. Each function says in which lanes it is as accurate as principal.h.
//
// By the Cayley-Hamilton theorem a 2 x 2 matrix is m + Y with Y^2 = d^2, and its logarithm is
// a + b Y. The same for N = 3 would lose twice the digits that the condition allows. So a
// reflection first splits off the eigenvalue that lies apart from the others.
#pragma once

#include "core/functions/logm/series.h"
#include "core/matrices/cofactors.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// From the closed negative real axis, within a factor sqrt(2).
template <class T>
CHEXP_INLINE Real<T> distance_to_cut(const T& z) {
  return max(real(z), abs(imaginary(z)));
}

// log(u) / (u - 1), in which the rounding of a u near one cancels.
template <class T>
CHEXP_INLINE T slope_from_one(const T& u, const T& logarithm) {
  const T step = u - Real<T>(1);
  return select(magnitude(step) == Real<T>(0), constant<T>(1), logarithm * reciprocal(step));
}

// A block m + [[h, upper], [lower, -h]], with entries of order one.
template <class T>
struct BlockLogarithm {
  using V = Real<T>;
  T m, h, upper, lower, square;  // the last is d^2
  T a, b;
  V spread, resolvent;  // the size of Y, and a bound on the inverse of block - x along the cut

  CHEXP_INLINE BlockLogarithm(const T& first, const T& above, const T& below, const T& last)
      : m((first + last) * V(0.5)), h((first - last) * V(0.5)), upper(above), lower(below) {
    square = mul_add(h, h, upper * lower);
    V near, far;
    if constexpr (is_complex<T>) {
      const T d = principal_root(square), inverse = reciprocal(m - d), ratio = (m + d) * inverse;
      const T one = principal_logarithm(m - d), step = principal_logarithm(ratio);
      const V angle = one.im + step.im;
      const V wound = select(angle > V(pi), V(-pi), select(angle < V(-pi), V(pi), V(0)));
      a = mul_add(V(0.5), step, one) + T(V(0), wound);
      b = slope_from_one(ratio, step) * inverse;
      b = select(wound == V(0), b, mul_add(wound, times_i(reciprocal(d)), b));
      near = distance_to_cut(m - d), far = distance_to_cut(m + d);
    } else {
      const auto is_pair = square < V(0);
      const V root = sqrt(abs(square)), d = select(is_pair, V(0), root);
      const Complex<V> value(m - d, select(is_pair, root, V(0)));
      const Complex<V> one = principal_logarithm(value);
      const V ratio = select(is_pair, V(1), (m + d) / (m - d)), step = real_log(ratio);
      a = mul_add(V(0.5), step, one.re);
      b = select(is_pair, one.im, slope_from_one(ratio, step)) / select(is_pair, root, m - d);
      near = distance_to_cut(value), far = near + d + d;
    }
    spread = larger_part(h) + max(larger_part(upper), larger_part(lower));
    resolvent = (max(near, far) + spread) / (near * far);
  }

  // Into the last two rows and columns.
  template <class S>
  CHEXP_INLINE void write(Matrix<T, S>& f) const {
    constexpr int k = S::capacity - 2;
    f(k, k) = mul_add(b, h, a), f(k, k + 1) = b * upper;
    f(k + 1, k) = b * lower, f(k + 1, k + 1) = mul_sub(b, h, a);
  }
};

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

// f = log a, for N = 3. `condition` bounds what the cut does to errors.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> deflated_logarithm(Matrix<T, S>& f, Real<T>& condition,
                                              const Matrix<T, S>& a, const Mask<Real<T>>& active) {
  using V = Real<T>;
  Vector<T, S> w(a.n);
  isolated_eigenvector(w, a);
  make_reflection(w);
  const V rounding = norm_squared(a) * V(4 * epsilon<V> * epsilon<V>);
  auto is_split = active;
  CHEXP_ROLLED
  for (int round = 0;; ++round) {
    copy(f, a);
    reflect(f, w);
    is_split = abs_squared(f(1, 0)) + abs_squared(f(2, 0)) <= rounding;
    if (round == 2 || !any(active && !is_split)) break;
    // A step of Newton's method on the eigenvector, which is (1, 0, 0) so far.
    const T first = f(1, 1) - f(0, 0), last = f(2, 2) - f(0, 0);
    const T inverse = reciprocal(mul_sub(f(1, 2), f(2, 1), first * last));
    Vector<T, S> v(a.n);
    v[0] = constant<T>(1);
    v[1] = mul_sub(last, f(1, 0), f(1, 2) * f(2, 0)) * inverse;
    v[2] = mul_sub(first, f(2, 0), f(2, 1) * f(1, 0)) * inverse;
    const T overlap = conj_mul_add(w[1], v[1], conj_mul_add(w[2], v[2], conj(w[0])));
    fill(v, [&](int i) { return mul_sub(w[i], overlap, v[i]); });
    make_reflection(v);
    fill(w, [&](int i) { return select(is_split, w[i], v[i]); });
  }

  // The first row is multiplied by (log B - log r) / (B - r), for the block B and the eigenvalue r.
  const BlockLogarithm<T> block(f(1, 1), f(1, 2), f(2, 1), f(2, 2));
  const T r = f(0, 0), own = principal_logarithm(r), gap = block.m - r, rise = block.a - own;
  const T inverse = reciprocal(mul_add(gap, gap, -block.square));
  const T even = mul_sub(block.b, block.square, rise * gap) * inverse;
  const T odd = mul_add(block.b, gap, -rise) * inverse, left = f(0, 1), right = f(0, 2);
  f(0, 0) = own, f(1, 0) = f(2, 0) = constant<T>(0);
  f(0, 1) = mul_add(odd, mul_add(left, block.h, right * block.lower), even * left);
  f(0, 2) = mul_add(odd, mul_sub(right, block.h, left * block.upper), even * right);
  block.write(f);
  reflect(f, w);

  const V coupling = max(larger_part(left), larger_part(right)), distance = distance_to_cut(r);
  condition = mul_add(block.resolvent, distance + coupling, V(1)) / distance;
  // By this much the quotient magnifies the rounding of the two logarithms.
  const V growth = coupling * (larger_part(gap) + block.spread) * larger_part(inverse);
  return is_split && min(distance, block.resolvent) > V(0) && growth < min(V(4) + condition, V(32));
}

// The condition up to which errors relative to the norm will do. Zeros or rows of different sizes
// let principal.h do better than that.
template <class T, class S>
CHEXP_INLINE Real<T> bearable_condition(const Matrix<T, S>& a) {
  using V = Real<T>;
  V least_row(2), least_entry(2);
  for_index(a.n, [&](int i) {
    V row(0);
    for_index(a.n, [&](int j) {
      row = max(row, larger_part(a(i, j))), least_entry = min(least_entry, larger_part(a(i, j)));
    });
    least_row = min(least_row, row);
  });
  return select(least_row > V(1.0 / 32) && least_entry > V(1e-8), V(1e4), V(32));
}

}  // namespace detail

// a <- log a in the lanes that it returns. The others stay as they are.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> small_logarithm(Matrix<T, S>& a) {
  using V = Real<T>;
  Matrix<T, S> x(a.n), f(a.n);
  // The series keeps the digits of a small logarithm.
  const Centring<T> centring(a);
  const auto is_near = centring.is_within(0.125);
  auto done = is_near;
  if (any(!is_near)) {
    const V k = scale_of(largest_part(a)), unit = normal_power_of_two(-k);
    fill_flat(x, [&](int place) { return a.data[place] * unit; });
    V condition;
    if constexpr (S::capacity == 2) {
      const detail::BlockLogarithm<T> block(x(0, 0), x(0, 1), x(1, 0), x(1, 1));
      block.write(f);
      condition = block.resolvent, done = condition > V(0);
    } else {
      done = detail::deflated_logarithm(f, condition, x, !is_near);
    }
    add_to_diagonal(f, k * V(0.6931471805599453));
    done = done && !is_near && condition < detail::bearable_condition(x) &&
           nan_unless_finite(f) == V(0);
    copy_where(done, a, f);
  }
  if (any(is_near)) {
    fill(x, [&](int i, int j) { return centring.entry(a, i, j); });
    logarithm_series<value_only>(x, x, select(is_near, centring.terms(), V(0)));
    add_to_diagonal(x, principal_logarithm(centring.centre));
    copy_where(is_near, a, x);
  }
  return done || is_near;
}

}  // namespace chexp::CHEXP_TARGET
