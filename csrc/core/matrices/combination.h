// Linear combinations of matrices, and the overlaps that are their gradients in the coefficients.
#pragma once

#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

template <class T>
struct Coefficients {
  const T* first;
  Index stride;
  double real_scale, imaginary_scale;

  CHEXP_INLINE T operator[](Index k) const {
    const T& w = first[k * stride];
    return {w.re * Real<T>(real_scale), w.im * Real<T>(imaginary_scale)};
  }
};

// For matrices that lie side by side in lanes: sum = the sum of w[k] terms[k] over k < count, or
// with `accumulates` plus that. A few entries at a time stay in registers. The matrices have at
// least four `entries`.
template <class T>
CHEXP_OUTLINE void combine(T* sum, bool accumulates, const T* terms, Index entries, int count,
                           const Coefficients<T>& w) {
  detail::for_pieces<5>(entries, [&](Index start, auto length) {
    T part[length.capacity];
    const T* term = terms + start;
    T weight = w[0];
    if (accumulates)
      for_index(length,
                [&](int e) { part[e] = mul_add(weight, loaded_once(term[e]), sum[start + e]); });
    else
      for_index(length, [&](int e) { part[e] = weight * loaded_once(term[e]); });
    for (int k = 1; k < count; ++k) {
      weight = w[k], term += entries;
      for_index(length, [&](int e) { part[e] = mul_add(weight, loaded_once(term[e]), part[e]); });
    }
    for_index(length, [&](int e) { sum[start + e] = part[e]; });
  });
}

// tr(a^H b)
template <class T, class M>
CHEXP_INLINE T overlap(const M& a, const M& b) {
  if constexpr (on_gpu) {
    return sum_entries<T>(
        a.n, [&](int i, int j, const T& sum) { return conj_mul_add(a(i, j), b(i, j), sum); });
  } else {
    // Eight short chains of multiply-adds keep the processor's units busy.
    const int entries = a.n * a.n;
    T by_real[2] = {}, by_imaginary[2] = {};
    const auto add = [&](int chain, int k) {
      const T x = loaded_once(a.data[k]), y = loaded_once(b.data[k]);
      by_real[chain] = mul_add(x.re, y, by_real[chain]);
      by_imaginary[chain] = mul_add(x.im, y, by_imaginary[chain]);
    };
    for_range(a.n, 0, entries / 2, [&](int k) { add(0, 2 * k), add(1, 2 * k + 1); });
    if (entries % 2) add(0, entries - 1);
    return by_real[0] + by_real[1] - times_i(by_imaginary[0] + by_imaginary[1]);
  }
}

// results[k] = tr(a[k]^H b) for matrices that lie side by side in lanes. Each entry of b is loaded
// once, and the sums of different matrices do not wait for each other.
template <int Count, class T, class S>
CHEXP_INLINE void overlaps(T (&results)[Count], S n, const T* a, const T* b) {
  const Index entries = n * n;
  const auto each = [](const auto& body) { for_index(Fixed<Count>(), body); };
  each([&](int k) { results[k] = conj_mul(loaded_once(a[k * entries]), b[0]); });
  for_range(FlatLoop<S>(), 1, entries, [&](int e) {
    const T y = loaded_once(b[e]);
    each([&](int k) { results[k] = conj_mul_add(loaded_once(a[k * entries + e]), y, results[k]); });
  });
}

}  // namespace chexp::CHEXP_TARGET
