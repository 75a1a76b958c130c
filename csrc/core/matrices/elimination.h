// Gauss-Jordan elimination with partial pivoting, for determinants, inverses and adjugates.
//
// The error of an inverse is about epsilon times the condition number, and a singular matrix gives
// inf or NaN. The adjugate, det(A) A^-1, is accurate for singular matrices too.
#pragma once

#include "core/matrices/cofactors.h"
#include "core/matrices/decompositions/sorting.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {

enum class Goal { determinant, inverse, adjugate };

namespace detail {

// The rows of an adjugate that are done grow with the product of their pivots, `minor`. This takes
// a common power of two out of both, and adds it to `power`.
template <class T, class S>
CHEXP_INLINE void keep_in_range(Matrix<T, S>& a, int rows_done, T& minor, Real<T>& power) {
  using V = Real<T>;
  constexpr double range = is_single<V> ? 0x1p16 : 0x1p128;
  V size = larger_part(minor);
  const auto far = size > V(range) || size < V(1 / range);
  if (!any(far)) return;
  const int entries = rows_done * a.n;
  for_range(FlatLoop<S>(), 0, entries, [&](int k) { size = max(size, larger_part(a.data[k])); });
  const V shift = select(far, scale_of(size), V(0)), factor = normal_power_of_two(-shift);
  share_flat(a.n, [&](int k) { a.data[k] = a.data[k] * (k < entries ? factor : V(1)); });
  minor = minor * factor, power = power + shift;
}

// The first row from k on whose entry in column k is largest.
template <class T, class S>
CHEXP_INLINE int pivot_row(const Matrix<T, S>& a, int k) {
  int row = k;
  Real<T> best = magnitude(a(k, k));
  for_short_steps(a.n, k + 1, a.n, [&](int i) {
    const Real<T> size = magnitude(a(i, k));
    if (size > best) best = size, row = i;
  });
  return row;
}

// Returns the product of the pivots as a D, and in `sign` that of the exchanges of rows, each of
// which it reports. A column that is done with makes room for one of the result.
template <class D, class T, class S, class F>
CHEXP_INLINE D eliminate(Matrix<T, S>& a, Goal goal, Real<T>& sign, [[maybe_unused]] Real<T>& power,
                         const F& exchanged) {
  using V = Real<T>;
  const S n = a.n;
  const OuterLoop<S> outer{};
  const bool whole = goal != Goal::determinant;
  D product(constant<T>(1));
  T leading_minor = constant<T>(1);
  sign = V(1), power = V(0);
  for_range(outer, 0, n, [&](int k) {
    const auto exchange_if_larger = [&](int i) {
      const auto larger = magnitude(a(i, k)) > magnitude(a(k, k));
      if (!any(larger)) return;
      share_indices(n, [&](int j) { swap_where(larger, a(k, j), a(i, j)); });
      sign = select(larger, -sign, sign);
      exchanged(larger, k, i);
    };
    // Lanes and registers cannot be indexed by a result, so they try each row in turn.
    if constexpr (S::team)
      exchange_if_larger(pivot_row(a, k));
    else
      for_later(outer, k, n, exchange_if_larger);
    if (n > 100) n.checkpoint();  // only an adjoint size is so large
    const T pivot = a(k, k);
    product = product * pivot;
    // Below a pivot of zero there are only zeros.
    const Divisor<T> over(
        goal == Goal::inverse ? pivot : select(magnitude(pivot) > V(0), pivot, constant<T>(1)));
    // A copy stays in the CPU's registers, which a row of the matrix being written cannot.
    constexpr bool copies = S::fixed && !on_gpu;
    [[maybe_unused]] T copied[copies ? S::capacity : 1];
    if constexpr (copies) for_index(n, [&](int j) { copied[j] = (&a(k, 0))[j]; });
    const auto in_pivot_row = [&](int j) -> T {
      if constexpr (copies)
        return copied[j];
      else
        return a(k, j);
    };
    const auto clear = [&](int i) {
      if (i == k || (i < k && !whole)) return;
      T ratio = a(i, k);
      if (i < k && goal == Goal::adjugate)
        for_index(n, [&](int j) { a(i, j) = a(i, j) * pivot; });
      else
        ratio = over(ratio);
      T* const row = &a(i, 0);
      const auto subtract = [&](int j) { row[j] = mul_sub(ratio, in_pivot_row(j), row[j]); };
      if constexpr (S::team)
        for_short_steps(n, whole ? 0 : k + 1, n, subtract);
      else if (whole || copies)
        for_index(n, subtract);
      else
        for_later(outer, k, n, subtract);
      a(i, k) = -ratio;
    };
    if constexpr (S::team)
      share_indices(n, clear);
    else
      for_range(outer, 0, n, clear);
    if (!whole) return;
    const T factor = goal == Goal::inverse ? over(constant<T>(1)) : leading_minor;
    share_indices(n, [&](int j) { a(k, j) = a(k, j) * factor; });
    alone(n, [&] { a(k, k) = factor; });
    leading_minor = leading_minor * pivot;
    if constexpr (!std::is_same_v<D, T>) {
      if (goal == Goal::adjugate) keep_in_range(a, k + 1, leading_minor, power);
    }
  });
  return product;
}

}  // namespace detail

// a <- its inverse, its adjugate over 2^power, or anything if only the determinant is wanted.
// Returns that as a D, which is T or Scaled<T>. Only with the second is any power taken out.
template <class D, class T, class S>
CHEXP_OUTLINE D eliminate(Matrix<T, S>& a, Goal goal, Real<T>& power) {
  using V = Real<T>;
  using Index = std::conditional_t<on_gpu && S::fixed, float, V>;  // which takes one register
  Vector<Index, S> origins(a.n);
  fill(origins, [](int i) { return Index(i); });
  V sign;
  const auto exchanged = [&](const Mask<V>& mask, int k, int i) {
    alone(a.n, [&] { swap_where(mask, origins[k], origins[i]); });
  };
  const D product = detail::eliminate<D>(a, goal, sign, power, exchanged);
  if (goal != Goal::determinant) sort_columns(origins, a);
  if (goal == Goal::adjugate) {
    share_indices(a.n, [&](int i) { for_index(a.n, [&](int j) { a(i, j) = a(i, j) * sign; }); });
  }
  return product * sign;
}

// The same for a determinant or an inverse.
template <class D, class T, class S>
CHEXP_INLINE D eliminate(Matrix<T, S>& a, Goal goal) {
  Real<T> power;
  return eliminate<D>(a, goal, power);
}

template <class T, class S>
CHEXP_OUTLINE T determinant_by_elimination(const Matrix<T, S>& a) {
  Matrix<T, S> work(a.n);
  copy(work, a);
  Real<T> sign, power;
  const T product =
      detail::eliminate<T>(work, Goal::determinant, sign, power, [](auto, int, int) {});
  return product * sign;
}

// For a matrix that is well conditioned, with entries of order one.
template <class T, class S>
CHEXP_INLINE T determinant(const Matrix<T, S>& a) {
  if constexpr (is_small<S>)
    return expanded_determinant(a);
  else
    return determinant_by_elimination(a);
}

// Whether offset + sign h is positive definite, for a Hermitian h.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> is_positive_definite(Real<T> offset, int sign, const Matrix<T, S>& h) {
  using V = Real<T>;
  Matrix<T, S> a(h.n);
  fill_flat(a, [&](int k) { return h.data[k] * V(sign); });
  auto positive = V(1) > V(0);
  for_index(a.n, [&](int k) {
    const V pivot = a(k, k).re + offset, factor = V(-1) / pivot;
    positive = positive && pivot > V(0);
    share_range(a.n, k + 1, a.n, [&](int i) {
      const T ratio = a(k, i) * factor;
      for_range(a.n, i, a.n, [&](int j) { a(i, j) = conj_mul_add(ratio, a(k, j), a(i, j)); });
    });
  });
  return positive;
}

}  // namespace chexp::CHEXP_TARGET
