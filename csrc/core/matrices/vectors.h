// Vectors of n entries that lie side by side in lanes. With `accumulates`, a result is added to
// what its place holds.
#pragma once

#include "core/matrices/combination.h"

namespace chexp::CHEXP_TARGET {

// A copy, which at a fixed size stays in registers however often it is used.
template <class T, class S>
struct HeldVector {
  T data[S::capacity];

  CHEXP_INLINE HeldVector(S n, const T* from) {
    for_index(n, [&](int i) { data[i] = loaded_once(from[i]); });
  }
};

// a^H b
template <class T, class S>
CHEXP_INLINE T inner_product(S n, const T* a, const T* b) {
  T sum = conj_mul(loaded_once(a[0]), b[0]);
  for_range(n, 1, n, [&](int i) { sum = conj_mul_add(loaded_once(a[i]), b[i], sum); });
  return sum;
}

// to = matrix vector, or with its adjoint
template <bool Adjoint, class T, class S>
CHEXP_INLINE void apply_to_vector(S n, T* to, bool accumulates, const T* matrix, const T* vector) {
  const HeldVector held(n, vector);
  for_index(n, [&](int i) {
    T sum = accumulates ? to[i] : constant<T>(0);
    for_index(n, [&](int j) {
      const T entry = loaded_once(matrix[Adjoint ? j * n + i : i * n + j]);
      sum = Adjoint ? conj_mul_add(entry, held.data[j], sum) : mul_add(entry, held.data[j], sum);
    });
    to[i] = sum;
  });
}

// matrix = a b^H
template <class T, class S>
CHEXP_INLINE void outer_product(S n, T* matrix, bool accumulates, const T* a, const T* b) {
  for_range(FlatLoop<S>(), 0, n, [&](int i) {
    for_index(n, [&](int j) {
      T& entry = matrix[i * n + j];
      entry = conj_mul_add(b[j], a[i], accumulates ? entry : constant<T>(0));
    });
  });
}

// to = the sum of w[k] terms[k] over k < count
template <class T, class S>
CHEXP_INLINE void combine_vectors(S n, T* to, bool accumulates, const T* terms, int count,
                                  const Coefficients<T>& w) {
  T sum[S::capacity];
  for_index(n, [&](int i) { sum[i] = accumulates ? to[i] : constant<T>(0); });
  for (int k = 0; k < count; ++k) {
    const T weight = w[k];
    for_index(n, [&](int i) { sum[i] = mul_add(weight, loaded_once(terms[k * n + i]), sum[i]); });
  }
  for_index(n, [&](int i) { to[i] = sum[i]; });
}

}  // namespace chexp::CHEXP_TARGET
