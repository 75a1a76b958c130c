// From a matrix to the nearest unitary or special unitary one.
#pragma once

#include "core/matrices/elimination.h"
#include "core/matrices/jacobi.h"

namespace chexp::CHEXP_TARGET {

// How far from SU(N) a matrix may be and still count as a link: a bound on the parts of each entry
// of U^H U - 1, and on the phase of the determinant divided by N.
constexpr double max_group_defect = 1e-3;

// Takes a nearly unitary u to its polar factor by Newton-Schulz steps, until |u^H u - 1| is below
// `tolerance`. Says which lanes were near enough; the others become the identity.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> polish_unitary(Matrix<T, S>& u, double tolerance) {
  using V = Real<T>;
  Matrix<T, S> defect(u.n), step(u.n);
  auto near = V(1) > V(0), active = near;
  CHEXP_ROLLED
  for (int round = 0; round < 5; ++round) {
    multiply<adjoint_left>(defect, u, u);
    add_to_diagonal(defect, V(-1));
    const V size = norm_squared(defect);
    if (round == 0) near = size < V(1) && largest_part(defect) <= V(max_group_defect);
    active = active && near && size > V(tolerance * tolerance);
    if (!any(active)) break;
    multiply(step, u, defect);
    fill_flat(u, [&](int k) {
      return select(active, mul_add(V(-0.5), step.data[k], u.data[k]), u.data[k]);
    });
    active = active && size > V(epsilon<V>);  // a step squares the defect
  }
  if (any(!near)) {
    set_identity(step);
    copy_where(!near, u, step);
  }
  return near;
}

// u = the polar factor of m, divided by the principal N-th root of its determinant. The error is
// about epsilon times the condition number; NaN if m is singular to working precision.
// Overwrites m.
template <class T, class S>
CHEXP_INLINE void project_group(Matrix<T, S>& u, Matrix<T, S>& m) {
  using V = Real<T>;
  const S n = m.n;
  Matrix<T, S> v(n);
  normalize(m);
  orthogonalize_columns(m, v);
  V longest(0), shortest(largest<V>);
  for_index(n, [&](int j) {
    V length(0);
    for_index(n, [&](int i) { length = dot_add(m(i, j), m(i, j), length); });
    length = sqrt(length);
    longest = max(longest, length), shortest = min(shortest, length);
    const V factor = V(1) / length;
    share_indices(n, [&](int i) { m(i, j) = m(i, j) * factor; });
  });
  multiply<adjoint_right>(u, m, v);
  const auto regular = polish_unitary(u, 0) && shortest > longest * V(2 * epsilon<V>);
  copy(m, u);
  scale(u, phase(argument(invert(v, m)) * V(-1.0 / n)));
  fill_where(!regular, u, not_a_number);
}

}  // namespace chexp::CHEXP_TARGET
