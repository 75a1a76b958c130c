// Projections onto the Lie algebra su(N). A matrix that is not finite gives NaN somewhere.
#pragma once

#include "core/matrices/matrix.h"

namespace chexp::CHEXP_TARGET {

// a <- the traceless anti-Hermitian part of a.
template <class V, class S>
CHEXP_INLINE void project_algebra(Matrix<Complex<V>, S>& a) {
  const V half(0.5), share(1.0 / a.n);
  // The real diagonal drops out, but its NaN or inf must not.
  V mean(0);
  for_index(a.n, [&](int i) { mean = mul_add(V(0), a(i, i).re, mean); });
  V sum(0);
  for_index(a.n, [&](int i) { sum = mul_add(share, a(i, i).im, sum); });
  mean = mean + sum;
  share_indices(a.n, [&](int i) { a(i, i) = {V(0), a(i, i).im - mean}; });
  share_pairs(a.n, [&](int i, int j) {
    const Complex<V> lower = a(j, i) * half;
    a(i, j) = {mul_add(half, a(i, j).re, -lower.re), mul_add(half, a(i, j).im, lower.im)};
    a(j, i) = {-a(i, j).re, a(i, j).im};
  });
}

// a <- the traceless Hermitian H such that i H is the projection of a.
template <class V, class S>
CHEXP_INLINE void project_to_hermitian(Matrix<Complex<V>, S>& a) {
  project_algebra(a);
  share_indices(a.n, [&](int i) { a(i, i) = Complex<V>(a(i, i).im); });
  // A large imaginary trace leaves a rounding error that is not small beside what remains.
  V rest = a(0, 0).re;
  for_range(a.n, 1, a.n, [&](int i) { rest = rest + a(i, i).re; });
  share_indices(a.n, [&](int i) { a(i, i).re = mul_sub(rest, V(1.0 / a.n), a(i, i).re); });
  share_pairs(a.n, [&](int i, int j) {
    const Complex<V> upper = a(i, j), lower = a(j, i);
    a(i, j) = {upper.im, lower.re};
    a(j, i) = {upper.im, upper.re};
  });
}

}  // namespace chexp::CHEXP_TARGET
