// Projections onto the Lie algebra su(N). A matrix that is not finite gives NaN somewhere.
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

// matrix <- its traceless anti-Hermitian part.
template <class V, class S>
CHEXP_INLINE void project_algebra(Matrix<Complex<V>, S>& matrix) {
  const InPlace<Complex<V>, S> a(matrix.n, matrix.data);
  const V mean = detail::imaginary_mean(a);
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

}  // namespace chexp::CHEXP_TARGET
