// What takes O(N^2) work on vectors and matrices.
#pragma once

#include "core/matrices/array.h"
#include "core/numbers/complex.h"

namespace chexp::CHEXP_TARGET {

template <class T, class S>
CHEXP_INLINE void assign(Vector<T, S>& v, int i, const T value) {
  alone(v.n, [&] { v[i] = value; });
}

template <class T, class S, class F>
CHEXP_INLINE void fill(Vector<T, S>& v, const F& entry) {
  share_indices(v.n, [&](int i) { v[i] = entry(i); });
}

template <class T, class S, class F>
CHEXP_INLINE void fill(Matrix<T, S>& a, const F& entry) {
  share_entries(a.n, [&](int i, int j) { a(i, j) = entry(i, j); });
}

// The same for entry(k), with k counting through the matrix.
template <class M, class F>
CHEXP_INLINE void fill_flat(M& a, const F& entry) {
  share_flat(a.n, [&](int k) { a.data[k] = entry(k); });
}

template <class T, class S>
CHEXP_INLINE void set_zero(Vector<T, S>& v) {
  fill(v, [](int) { return constant<T>(0); });
}

template <class T, class S>
CHEXP_INLINE void set_zero(Matrix<T, S>& a) {
  fill_flat(a, [](int) { return constant<T>(0); });
}

template <class M, class U>
CHEXP_INLINE void add_to_diagonal(M& a, const U& value) {
  share_indices(a.n, [&](int i) { a(i, i) = a(i, i) + value; });
}

template <class T, class S>
CHEXP_INLINE void set_identity(Matrix<T, S>& a) {
  set_zero(a);
  share_indices(a.n, [&](int i) { a(i, i) = constant<T>(1); });
}

template <class T, class S, class M>
CHEXP_INLINE void copy(Matrix<T, S>& to, const M& from) {
  fill_flat(to, [&](int k) { return from.data[k]; });
}

// A copy in lanes of a wider type.
template <class W, class V, class S>
CHEXP_INLINE void widen(Matrix<Complex<W>, S>& wide, const Matrix<Complex<V>, S>& a) {
  fill_flat(wide, [&](int k) { return Complex<W>(W(a.data[k].re), W(a.data[k].im)); });
}

template <template <class, class> class M, class T, class S>
CHEXP_INLINE void copy_where(const Mask<Real<T>>& mask, M<T, S>& to, const M<T, S>& from) {
  fill_flat(to, [&](int k) { return select(mask, from.data[k], to.data[k]); });
}

template <class T, class S>
CHEXP_INLINE void fill_where(const Mask<Real<T>>& mask, Matrix<T, S>& a, double part) {
  if (!any(mask)) return;
  const T value = both_parts<T>(Real<T>(part));
  fill_flat(a, [&](int k) { return select(mask, value, a.data[k]); });
}

template <class V, class S>
CHEXP_INLINE void fill_where(const Mask<V>& mask, Vector<V, S>& v, double value) {
  fill(v, [&](int i) { return select(mask, V(value), v[i]); });
}

template <class T, class S, class U>
CHEXP_INLINE void scale(Matrix<T, S>& a, const U factor) {
  fill_flat(a, [&](int k) { return factor * a.data[k]; });
}

template <class T, class S, class U>
CHEXP_INLINE void scale(Borrowed<T, S>& a, const U factor) {
  fill_flat(a.spare, [&](int k) { return factor * a.data[k]; });
  a.data = a.spare.data;
}

// a += factor b
template <class T, class S, class U>
CHEXP_INLINE void add_scaled(Matrix<T, S>& a, const U factor, const Matrix<T, S>& b) {
  fill_flat(a, [&](int k) { return mul_add(factor, b.data[k], a.data[k]); });
}

template <class T, class S>
CHEXP_INLINE void take_adjoint(Matrix<T, S>& a) {
  share_indices(a.n, [&](int i) { a(i, i) = conj(a(i, i)); });
  share_pairs(a.n, [&](int i, int j) {
    const T upper = a(i, j);
    a(i, j) = conj(a(j, i));
    a(j, i) = conj(upper);
  });
}

// The sum over all entries, where step(i, j, sum) adds one. Rows are summed apart: that shortens
// the chain of dependent operations, and the rounding error.
template <class U, class S, class F>
CHEXP_INLINE U sum_entries(S n, const F& step) {
  return sum_rows<U>(n, [&](int i) {
    U row = constant<U>(0);
    for_range(InnerLoop<S>(), 0, n, [&](int j) { row = step(i, j, row); });
    return row;
  });
}

template <class T, class S>
CHEXP_INLINE T trace(const Matrix<T, S>& a) {
  T sum = a(0, 0);
  for_range(InnerLoop<S>(), 1, a.n, [&](int i) { sum = sum + a(i, i); });
  return sum;
}

template <class T, class S>
CHEXP_INLINE T trace_of_product(const Matrix<T, S>& a, const Matrix<T, S>& b) {
  return sum_entries<T>(a.n,
                        [&](int i, int j, const T& sum) { return mul_add(a(i, j), b(j, i), sum); });
}

// Re tr(a^H b)
template <template <class, class> class M, class T, class S, class B>
CHEXP_INLINE Real<T> dot(const M<T, S>& a, const B& b) {
  return sum_entries<Real<T>>(
      a.n, [&](int i, int j, const Real<T>& sum) { return dot_add(a(i, j), b(i, j), sum); });
}

template <template <class, class> class M, class T, class S>
CHEXP_INLINE Real<T> norm_squared(const M<T, S>& a) {
  return dot(a, a);
}

// tr(a b) for Hermitian a and b, from their upper triangles.
template <class T, class S>
CHEXP_INLINE Real<T> hermitian_dot(const Matrix<T, S>& a, const Matrix<T, S>& b) {
  using V = Real<T>;
  if constexpr (S::team) {
    return dot(a, b);  // whole rows share out evenly
  } else {
    V diagonal(0), re(0), im(0);
    for_index(a.n, [&](int i) { diagonal = mul_add(a(i, i).re, b(i, i).re, diagonal); });
    for_pairs(a.n, [&](int i, int j) {
      re = mul_add(a(i, j).re, b(i, j).re, re);
      im = mul_add(a(i, j).im, b(i, j).im, im);
    });
    return mul_add(V(2), re + im, diagonal);
  }
}

// The largest real or imaginary part in absolute value.
template <class T, class S>
CHEXP_INLINE Real<T> largest_part(const Matrix<T, S>& a) {
  using V = Real<T>;
  const auto of_row = [&](int i) {
    V result(0);
    for_index(a.n, [&](int j) {
      result = max(result, abs(real(a(i, j))));
      if constexpr (is_complex<T>) result = max(result, abs(a(i, j).im));
    });
    return result;
  };
  return join_rows<V>(a.n, of_row, [](const V& x, const V& y) { return max(x, y); });
}

// Zero if all entries are finite, or else NaN.
template <class T, class S>
CHEXP_INLINE Real<T> nan_unless_finite(const Matrix<T, S>& a) {
  return sum_entries<Real<T>>(
      a.n, [&](int i, int j, const Real<T>& sum) { return dot_add(constant<T>(0), a(i, j), sum); });
}

// Makes `a` traceless, and returns the multiple of the identity that was taken out.
template <class T, class S>
CHEXP_INLINE T remove_trace(Matrix<T, S>& a) {
  const Real<T> share = Real<T>(1) / Real<T>(static_cast<int>(a.n));
  // Dividing each term keeps the sum from overflowing.
  T mean = a(0, 0) * share;
  for_range(InnerLoop<S>(), 1, a.n, [&](int i) { mean = mul_add(share, a(i, i), mean); });
  share_indices(a.n, [&](int i) { a(i, i) = a(i, i) - mean; });
  return mean;
}

}  // namespace chexp::CHEXP_TARGET
