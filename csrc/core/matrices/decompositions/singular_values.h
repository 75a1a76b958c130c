// The singular value decomposition, by rotating columns (Hestenes' method).
//
// A singular value errs by about epsilon times the largest, and if only the scales of the columns
// make it small, by about epsilon times itself (Demmel and Veselic, SIAM J. Matrix Anal. Appl. 13
// (1992) 1204). Both factors are unitary to rounding at any rank.
#pragma once

#include "core/matrices/decompositions/tridiagonal.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// In the lanes of `mask`, makes column j a unit vector that is orthogonal to those before it.
template <class T, class S>
CHEXP_INLINE void complete_column(Matrix<T, S>& u, int j, const Mask<Real<T>>& mask) {
  using V = Real<T>;
  const S n = u.n;
  const OuterLoop<S> outer{};
  CHEXP_ROLLED
  for (int round = 0; round < 3; ++round) {
    for_range(outer, 0, j, [&](int k) {
      T overlap = constant<T>(0);
      for_index(n, [&](int i) { overlap = conj_mul_add(u(i, k), u(i, j), overlap); });
      overlap = select(mask, overlap, constant<T>(0));
      share_indices(n, [&](int i) { u(i, j) = mul_sub(overlap, u(i, k), u(i, j)); });
    });
    // If little is left, start from the axis that the others cover least.
    const V left = column_norm_squared(u, j);
    const auto lost = mask && left < V(round ? 0 : 0.25);
    V least(2), axis(0);
    for_index(n, [&](int i) {
      V covered(0);
      for_range(outer, 0, j, [&](int k) { covered = dot_add(u(i, k), u(i, k), covered); });
      axis = select(covered < least, V(i), axis), least = min(covered, least);
    });
    const V factor = select(mask, V(1) / sqrt(left), V(1));
    share_indices(n, [&](int i) {
      u(i, j) = select(lost, T(select(axis == V(i), V(1), V(0))), u(i, j) * factor);
    });
  }
}

// a <- a v, for a unitary v that leaves the rotations little to do. The eigenvectors of a^H a are
// that, though they have lost the digits of the small values.
template <class T, class S>
CHEXP_INLINE void start_rotations(Matrix<T, S>& a, Matrix<T, S>& v) {
  set_identity(v);
  if constexpr (may_use_tridiagonal_form<S>) {
    const auto suits = suits_reflections(a);
    if (!any(suits)) return;
    Matrix<T, S> work(a.n), vectors(a.n);
    Vector<Real<T>, S> values(a.n);
    multiply<adjoint_left>(work, a, a);
    scale(work, Real<T>(-1));  // for the largest first
    diagonalize_by_reflections(work, values, vectors);
    multiply(work, a, vectors);
    copy_where(suits, a, work), copy_where(suits, v, vectors);
  }
}

}  // namespace detail

// The old a is a diag(values) v^H, with descending values.
template <class T, class S>
CHEXP_INLINE void singular_values(Matrix<T, S>& a, Vector<Real<T>, S>& values, Matrix<T, S>& v) {
  using V = Real<T>;
  const S n = a.n;
  const V k = normalize(a);
  detail::start_rotations(a, v);
  orthogonalize_columns(a, v);
  share_indices(n, [&](int j) {
    V size(0);
    for_index(n, [&](int i) { size = max(size, larger_part(a(i, j))); });
    const V power = scale_of(size), unit = normal_power_of_two(-power);
    for_index(n, [&](int i) { a(i, j) = a(i, j) * unit; });
    const V length = sqrt(column_norm_squared(a, j));
    const V factor = select(length > V(0), V(1) / length, V(0));
    for_index(n, [&](int i) { a(i, j) = a(i, j) * factor; });
    // Rounding has stretched this column and that of v alike.
    values[j] = -length / sqrt(column_norm_squared(v, j)) * normal_power_of_two(power);
  });
  sort_columns(values, a, v);
  // Columns this short may have escaped the rotations.
  for_range(OuterLoop<S>(), 0, n, [&](int j) {
    const auto negligible = values[j] >= values[0] * V(epsilon<V>);
    if (any(negligible)) detail::complete_column(a, j, negligible);
  });
  polish_rotations(a), polish_rotations(v);
  fill(values, [&](int j) { return denormalized(abs(values[j]), k); });
}

}  // namespace chexp::CHEXP_TARGET
