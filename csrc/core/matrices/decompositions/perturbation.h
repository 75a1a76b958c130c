// First-order perturbation theory for decompositions A = L diag(values) R with unitary L and R.
//
// The factors turn by the off-diagonal entries of L^H dA R^H over the gaps between values. Where a
// gap is zero they have no derivative; linalg/_ties.py warns of that.
#pragma once

#include "core/matrices/matrix.h"
#include "core/numbers/elementary.h"

namespace chexp::CHEXP_TARGET {

// The first two have R = L^H. For a unitary matrix the values are angles.
enum class Decomposition : int { hermitian, unitary, singular };

template <class T, class S>
CHEXP_INLINE void spectrum_of(Vector<T, S>& spectrum, const Vector<Real<T>, S>& values,
                              [[maybe_unused]] Decomposition kind) {
  fill(spectrum, [&](int j) {
    if constexpr (is_complex<T>) {
      if (kind == Decomposition::unitary) return moderate_phase(values[j]);
    }
    return T(values[j]);
  });
}

// Below, `left` is L^H times the gradient in L, and `right` the same for R^H, or zero.

// The largest derivative of the loss in the phase of a vector, beyond what rounding may leave.
template <class T, class S>
CHEXP_INLINE Real<T> phase_dependence([[maybe_unused]] const Matrix<T, S>& left,
                                      [[maybe_unused]] const Matrix<T, S>& right) {
  using V = Real<T>;
  V most(0);
  if constexpr (is_complex<T>) {
    for_index(left.n, [&](int j) { most = max(most, abs(left(j, j).im + right(j, j).im)); });
    most = mul_sub(largest_part(left), V(4096 * epsilon<V>), most);
  }
  return most;
}

// left <- L^H (the gradient in A) R^H
template <class T, class S>
CHEXP_INLINE void gradient_between_factors(Matrix<T, S>& left, const Matrix<T, S>& right,
                                           const Vector<T, S>& spectrum,
                                           const Vector<Real<T>, S>& value_gradient,
                                           Decomposition kind) {
  using V = Real<T>;
  const auto turns = !(largest_part(left) + largest_part(right) + nan_unless_finite(left) +
                           nan_unless_finite(right) ==
                       V(0));
  const bool singular = kind == Decomposition::singular;
  const T zero = constant<T>(0);
  share_pairs(left.n, [&](int j, int k) {
    const T a = (left(j, k) - conj(left(k, j))) * V(0.5);
    const T b = (right(j, k) - conj(right(k, j))) * V(0.5);
    const T over_gap = reciprocal(conj(spectrum[k] - spectrum[j]));
    const T apart = singular ? (a - b) * (V(1) / real(spectrum[j] + spectrum[k])) : zero;
    left(j, k) = select(turns, mul_add(a + b, over_gap, apart), zero);
    left(k, j) = select(turns, mul_add(conj(a + b), over_gap, -conj(apart)), zero);
  });
  share_indices(left.n, [&](int j) {
    T entry(value_gradient[j]);
    if constexpr (is_complex<T>) {
      if (kind == Decomposition::unitary) entry = times_i(spectrum[j]) * value_gradient[j];
      if (singular)
        entry.im = select(turns, (left(j, j).im - right(j, j).im) * V(0.5) / spectrum[j].re, V(0));
    }
    left(j, j) = entry;
  });
}

}  // namespace chexp::CHEXP_TARGET
