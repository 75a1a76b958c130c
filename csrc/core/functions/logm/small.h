// The principal logarithm of 2 x 2 and 3 x 3 matrices without iterations on the matrix, and in real
// arithmetic for real ones. Each function says in which lanes it is as accurate as principal.h.
//
// By the Cayley-Hamilton theorem a 2 x 2 matrix is m + Y with Y^2 = d^2, and its logarithm is
// a + b Y. The same for N = 3 would lose twice the digits that the condition allows. So a
// reflection first splits off the eigenvalue that lies apart from the others.
#pragma once

#include "core/functions/logm/series.h"
#include "core/matrices/decompositions/deflation.h"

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
  Mask<V> is_parted;    // whether the cut lies between the eigenvalues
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
      is_parted = !(wound == V(0));
      near = distance_to_cut(m - d), far = distance_to_cut(m + d);
    } else {
      const auto is_pair = square < V(0);
      const V root = sqrt(abs(square)), d = select(is_pair, V(0), root);
      const Complex<V> value(m - d, select(is_pair, root, V(0)));
      const Complex<V> one = principal_logarithm(value);
      const V ratio = select(is_pair, V(1), (m + d) / (m - d)), step = real_log(ratio);
      a = mul_add(V(0.5), step, one.re);
      b = select(is_pair, one.im, slope_from_one(ratio, step)) / select(is_pair, root, m - d);
      is_parted = m < V(0);
      near = distance_to_cut(value), far = near + d + d;
    }
    spread = larger_part(h) + max(larger_part(upper), larger_part(lower));
    resolvent = (max(near, far) + spread) / (near * far);
  }

  // (p, q) <- (p, q) (even + odd Y), or for a column (even + odd Y) (p, q)
  CHEXP_INLINE void apply(T& p, T& q, const T& even, const T& odd, bool in_column) const {
    const T first = mul_add(p, h, q * (in_column ? upper : lower));
    const T second = mul_sub(q, h, p * (in_column ? lower : upper));
    p = mul_add(odd, first, even * p), q = mul_add(odd, second, even * q);
  }

  // These two work on the last two rows and columns.
  template <class S>
  CHEXP_INLINE void write(Matrix<T, S>& f) const {
    constexpr int k = S::capacity - 2;
    f(k, k) = mul_add(b, h, a), f(k, k + 1) = b * upper;
    f(k + 1, k) = b * lower, f(k + 1, k + 1) = mul_sub(b, h, a);
  }

  // e <- r_00 e + r_01 (Y e + e Y) + r_11 Y e Y, the derivative along e.
  template <class S>
  CHEXP_INLINE void differentiate(Matrix<T, S>& e) const {
    constexpr int k = S::capacity - 2;
    const T half = reciprocal(mul_add(m, m, -square)) * V(0.5), over_m = reciprocal(m);
    const T r00 = mul_add(m, half, b * V(0.5)), r01 = -half, ratio = square * over_m * over_m;
    // The quotient cancels between close eigenvalues, unless the cut parts them.
    T series = constant<T>(0);
    for_terms<14>([&](auto j) { series = series * ratio + V((j + 1.0) / (2 * j + 3)); });
    const T r11 = select(magnitude(ratio) < V(1.0 / 16) && !is_parted,
                         series * over_m * over_m * over_m, (r00 - b) * reciprocal(square));
    T later[2][2];
    for_index(Fixed<2>(), [&](int i) {
      later[i][0] = e(k + i, k), later[i][1] = e(k + i, k + 1);
      apply(e(k + i, k), e(k + i, k + 1), r00, r01, /*in_column=*/false);
      apply(later[i][0], later[i][1], r01, r11, /*in_column=*/false);
    });
    for_index(Fixed<2>(), [&](int j) {
      e(k, k + j) = mul_add(h, later[0][j], mul_add(upper, later[1][j], e(k, k + j)));
      e(k + 1, k + j) = mul_sub(h, later[1][j], mul_add(lower, later[0][j], e(k + 1, k + j)));
    });
  }
};

// That of [[r, c], [0, B]] is [[log r, c g(B)], [0, log B]], with g(x) = (log x - log r) / (x - r).
template <class T>
struct DeflatedLogarithm {
  using V = Real<T>;
  const BlockLogarithm<T> block;
  const T r, own, gap, inverse;  // own = log r, and (B - r)^-1 = (gap - Y) inverse
  T even, odd;                   // g(B) = even + odd Y
  V condition;                   // bounds what the cut does to errors
  V steepness, growth;           // the sizes of (B - r)^-1, and of c times that

  template <class S>
  CHEXP_INLINE explicit DeflatedLogarithm(const Matrix<T, S>& t)
      : block(t(1, 1), t(1, 2), t(2, 1), t(2, 2)),
        r(t(0, 0)),
        own(principal_logarithm(r)),
        gap(block.m - r),
        inverse(reciprocal(mul_add(gap, gap, -block.square))) {
    const T rise = block.a - own;
    even = mul_sub(block.b, block.square, rise * gap) * inverse;
    odd = mul_add(block.b, gap, -rise) * inverse;
    const V coupling = max(larger_part(t(0, 1)), larger_part(t(0, 2))),
            distance = distance_to_cut(r);
    condition = mul_add(block.resolvent, distance + coupling, V(1)) / distance;
    steepness = (larger_part(gap) + block.spread) * larger_part(inverse);
    growth = coupling * steepness;
  }

  // t <- log t. The quotient magnifies the rounding of the two logarithms by `growth`.
  template <class S>
  CHEXP_INLINE Mask<V> overwrite(Matrix<T, S>& t) const {
    t(0, 0) = own, t(1, 0) = t(2, 0) = constant<T>(0);
    block.apply(t(0, 1), t(0, 2), even, odd, /*in_column=*/false);
    block.write(t);
    return growth < min(V(4) + condition, V(32));
  }

  // e <- the derivative along e, in the basis in which t is block diagonal.
  template <class S>
  CHEXP_INLINE Mask<V> differentiate(Matrix<T, S>& e, const Matrix<T, S>& t) const {
    T y = t(0, 1), z = t(0, 2);
    block.apply(y, z, gap * inverse, -inverse, /*in_column=*/false);
    const auto shear = [&] {
      for_index(t.n, [&](int j) { e(0, j) = mul_sub(y, e(1, j), mul_sub(z, e(2, j), e(0, j))); });
      for_index(t.n, [&](int i) {
        e(i, 1) = mul_add(e(i, 0), y, e(i, 1)), e(i, 2) = mul_add(e(i, 0), z, e(i, 2));
      });
    };
    shear();
    e(0, 0) = e(0, 0) * reciprocal(r);
    block.apply(e(0, 1), e(0, 2), even, odd, /*in_column=*/false);
    block.apply(e(1, 0), e(2, 0), even, odd, /*in_column=*/true);
    block.differentiate(e);
    y = -y, z = -z;
    shear();
    const V stretch = V(1) + max(larger_part(y), larger_part(z));
    // The errors of g(B) must be small beside the derivative, however near the cut is.
    const V size = max(max(larger_part(even), larger_part(block.b)), V(1) / larger_part(r));
    return stretch * steepness < V(32) * size && stretch < V(8);
  }
};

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

// result <- log a, or with Derivative the derivative along result. It changes only the lanes that
// it returns.
template <bool Derivative, class T, class S>
CHEXP_OUTLINE Mask<Real<T>> small_logarithm(Matrix<T, S>& result, const Matrix<T, S>& a) {
  using V = Real<T>;
  Matrix<T, S> x(a.n), f(a.n);
  // The series keeps the digits of a small logarithm.
  const Centring<T> centring(a);
  const auto is_near = centring.is_within(0.125);
  auto done = !is_near;
  if (any(done)) {
    const V k = scale_of(largest_part(a)), unit = normal_power_of_two(-k);
    fill_flat(x, [&](int place) { return a.data[place] * unit; });
    if constexpr (Derivative) fill_flat(f, [&](int place) { return result.data[place] * unit; });
    V condition;
    if constexpr (S::capacity == 2) {
      const detail::BlockLogarithm<T> block(x(0, 0), x(0, 1), x(1, 0), x(1, 1));
      condition = block.resolvent;
      if constexpr (Derivative)
        block.differentiate(f);
      else
        block.write(f);
    } else {
      Matrix<T, S> t(a.n);
      Vector<T, S> w(a.n);
      done = deflate(t, w, x, done) && done;
      const detail::DeflatedLogarithm<T> logarithm(t);
      condition = logarithm.condition;
      if constexpr (Derivative) {
        reflect(f, w);
        done = logarithm.differentiate(f, t) && done;
      } else {
        copy(f, t);
        done = logarithm.overwrite(f) && done;
      }
      reflect(f, w);
    }
    if constexpr (!Derivative) add_to_diagonal(f, k * V(0.6931471805599453));
    done = done && condition < detail::bearable_condition(x) && nan_unless_finite(f) == V(0);
    copy_where(done, result, f);
  }
  if (any(is_near)) {
    fill(x, [&](int i, int j) { return centring.entry(a, i, j); });
    if constexpr (Derivative)
      fill_flat(f, [&](int k) { return result.data[k] * centring.inverse; });
    logarithm_series<Derivative>(x, f, select(is_near, centring.terms(), V(0)));
    if constexpr (!Derivative) add_to_diagonal(x, principal_logarithm(centring.centre));
    copy_where(is_near, result, Derivative ? f : x);
  }
  return done || is_near;
}

}  // namespace chexp::CHEXP_TARGET
