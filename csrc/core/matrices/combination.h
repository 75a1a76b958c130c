// Linear combinations of matrices that lie side by side in lanes.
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

// sum = the sum of w[k] terms[k] over k < count, or with `accumulates` plus that. A few entries at
// a time stay in registers. The matrices have at least four `entries`.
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

}  // namespace chexp::CHEXP_TARGET
