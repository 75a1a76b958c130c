// Projections onto the Lie algebra su(N), and compact forms of its elements. A matrix that is not
// finite gives NaN somewhere.
#pragma once

#include "core/matrices/matrix.h"

namespace chexp::CHEXP_TARGET {

namespace detail {

// The mean of the imaginary diagonal. The real one drops out, but its NaN or inf must not.
template <class V, class S>
CHEXP_INLINE V imaginary_mean(const InPlace<Complex<V>, S>& a) {
  V nothing(0), sum(0);
  for_range(InnerLoop<S>(), 0, a.n, [&](int i) {
    nothing = mul_add(V(0), a(i, i).re, nothing), sum = mul_add(V(1.0 / a.n), a(i, i).im, sum);
  });
  return nothing + sum;
}

// Entry (i, j) of the anti-Hermitian part.
template <class V, class S>
CHEXP_INLINE Complex<V> antihermitian_entry(const InPlace<Complex<V>, S>& a, int i, int j) {
  const V half(0.5);
  const Complex<V> lower = a(j, i) * half;
  return {mul_add(half, a(i, j).re, -lower.re), mul_add(half, a(i, j).im, lower.im)};
}

}  // namespace detail

// The a of the share i a of the identity, which belongs to u(N) but not to su(N).
template <class V, class S>
CHEXP_INLINE V central_angle(Matrix<Complex<V>, S>& matrix) {
  return detail::imaginary_mean(InPlace<Complex<V>, S>(matrix.n, matrix.data));
}

// matrix <- its anti-Hermitian part, which is traceless unless it `keeps_trace`.
template <class V, class S>
CHEXP_INLINE void project_algebra(Matrix<Complex<V>, S>& matrix, bool keeps_trace = false) {
  const InPlace<Complex<V>, S> a(matrix.n, matrix.data);
  V mean = detail::imaginary_mean(a);
  if (keeps_trace) mean = mean * V(0);
  share_indices(a.n, [&](int i) { a(i, i) = {V(0), a(i, i).im - mean}; });
  share_pairs(a.n, [&](int i, int j) {
    const Complex<V> upper = detail::antihermitian_entry(a, i, j);
    a(i, j) = upper, a(j, i) = {-upper.re, upper.im};
  });
}

// matrix <- the traceless Hermitian H such that i H is its projection.
template <class V, class S>
CHEXP_INLINE void project_to_hermitian(Matrix<Complex<V>, S>& matrix) {
  const InPlace<Complex<V>, S> a(matrix.n, matrix.data);
  const V mean = detail::imaginary_mean(a);
  // A large imaginary trace leaves a rounding error that is not small beside what remains.
  V rest = a(0, 0).im - mean;
  for_range(InnerLoop<S>(), 1, a.n, [&](int i) { rest = rest + (a(i, i).im - mean); });
  share_indices(
      a.n, [&](int i) { a(i, i) = Complex<V>(mul_sub(rest, V(1.0 / a.n), a(i, i).im - mean)); });
  share_pairs(a.n, [&](int i, int j) {
    const Complex<V> upper = detail::antihermitian_entry(a, i, j);
    a(i, j) = {upper.im, -upper.re}, a(j, i) = {upper.im, upper.re};
  });
}

// A Hermitian matrix is folded into a real one: its real parts from the diagonal up, and the
// imaginary parts of its lower triangle.
template <class V, class S>
CHEXP_INLINE void fold(Matrix<V, S>& folded, const Matrix<Complex<V>, S>& h) {
  fill(folded, [&](int i, int j) { return i <= j ? h(i, j).re : h(i, j).im; });
}

// h += factor times the matrix that was folded.
template <class V, class S>
CHEXP_INLINE void add_folded(Matrix<Complex<V>, S>& h, const V factor, const Matrix<V, S>& folded) {
  share_indices(h.n, [&](int i) { h(i, i).re = mul_add(factor, folded(i, i), h(i, i).re); });
  share_pairs(h.n, [&](int i, int j) {
    h(j, i) = mul_add(factor, Complex<V>(folded(i, j), folded(j, i)), h(j, i));
    h(i, j) = conj(h(j, i));
  });
}

// The trace of h times the matrix that was folded.
template <class V, class S>
CHEXP_INLINE V folded_dot(const Matrix<V, S>& folded, const Matrix<Complex<V>, S>& h) {
  return sum_entries<V>(h.n, [&](int i, int j, const V& sum) {
    const V part = i <= j ? h(i, j).re : h(i, j).im;
    return mul_add(folded(i, j), i == j ? part : part + part, sum);
  });
}

// In the basis T_a = i lambda_a / 2, for N above one. Gell-Mann's order has for each k the pairs
// (j, k) with j < k, each with its symmetric generator first, and then the diagonal matrix
// (1, ... 1, -k, 0, ...) / sqrt(2 k (k + 1)).
template <class V, class S>
struct Components : S::template Storage<V, TracelessShape> {
  const S n;

  CHEXP_INLINE explicit Components(S size)
      : S::template Storage<V, TracelessShape>(size), n(size) {}
  CHEXP_INLINE int rows() const { return 1; }
  CHEXP_INLINE int columns() const { return n * n - 1; }

  CHEXP_INLINE V& of_pair(int j, int k, bool antisymmetric) {
    return this->data[k * k - 1 + 2 * j + antisymmetric];
  }
  CHEXP_INLINE V& of_diagonal(int k) { return this->data[k * (k + 2) - 1]; }
  static CHEXP_INLINE V norm_of_diagonal(int k) { return V(1) / sqrt(V(2 * k * (k + 1))); }
};

// Re tr(a^H b) of the matrices that they stand for.
template <class V, class S>
CHEXP_INLINE V algebra_dot(const Components<V, S>& a, const Components<V, S>& b) {
  return V(0.5) * sum_entries<V>(a.n, [&](int i, int j, const V& sum) {
           const int k = i * a.n + j;
           return k < a.columns() ? mul_add(a.data[k], b.data[k], sum) : sum;
         });
}

// v_a = -2 Re tr(T_a a)
template <class V, class S>
CHEXP_INLINE void to_components(Components<V, S>& v, const Matrix<Complex<V>, S>& a) {
  using T = Complex<V>;
  const S n = a.n;
  const V spoilt = nan_unless_finite(a);
  share_pairs(n, [&](int j, int k) {
    const T upper = a(j, k) - conj(a(k, j));
    v.of_pair(j, k, false) = upper.im + spoilt, v.of_pair(j, k, true) = upper.re + spoilt;
  });
  share_range(n, 1, n, [&](int k) {
    const V unit = V(2) * v.norm_of_diagonal(k);
    V sum = mul_sub(unit * V(k), a(k, k).im, spoilt);
    for_index(n, [&](int j) { sum = j < k ? mul_add(unit, a(j, j).im, sum) : sum; });
    v.of_diagonal(k) = sum;
  });
}

// a = the sum of v_a T_a
template <class V, class S>
CHEXP_INLINE void from_components(Matrix<Complex<V>, S>& a, Components<V, S>& v) {
  using T = Complex<V>;
  const S n = a.n;
  share_pairs(n, [&](int j, int k) {
    a(j, k) = T(v.of_pair(j, k, true), v.of_pair(j, k, false)) * V(0.5);
    a(k, j) = -conj(a(j, k));
  });
  share_indices(n, [&](int j) {
    V sum(0);
    for_range(n, 1, n, [&](int k) {
      if (k >= j) sum = mul_add(v.norm_of_diagonal(k) * V(k > j ? 1 : -k), v.of_diagonal(k), sum);
    });
    a(j, j) = T(V(0), sum);
  });
}

}  // namespace chexp::CHEXP_TARGET
