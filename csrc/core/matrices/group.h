// From a matrix to the nearest unitary or special unitary one.
#pragma once

#include "core/matrices/algebra.h"
#include "core/matrices/decompositions/jacobi.h"
#include "core/matrices/decompositions/small_polar.h"
#include "core/matrices/elimination.h"
#include "core/numbers/dual.h"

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

// How far from unitary a link may be for the defect to count as rounding, in units of epsilon.
constexpr double max_drift = 256;

// Errors that turn the determinant spoil the unitarity about as much. So a phase is an error up to
// this multiple of |U^H U - 1|, plus so many epsilon, and beyond that a boundary condition.
constexpr double max_phase_by_defect = 8, max_phase_by_rounding = 32;

// Squares a link's defect from unitary if that is below `tolerance`, and says in which lanes it
// was. Other matrices, zero included, stay as they are. `has_real_determinant` gains the lanes
// whose determinant is real but for errors, and in all its lanes those errors are squared too.
// Unless the group is `special`, a small phase is no error.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> square_defect(Matrix<T, S>& u, double tolerance,
                                          Mask<Real<T>>& has_real_determinant,
                                          bool special = true) {
  using V = Real<T>;
  const S n = u.n;
  const V limit(tolerance);
  T det = constant<T>(1);
  if constexpr (is_number<S>) {
    if (special) det = u(0, 0);
  } else {
    if (special) det = determinant(u);
  }
  Matrix<T, S> defect(n), step(n);
  multiply<adjoint_left>(defect, u, u);
  add_to_diagonal(defect, V(-1));
  const V size = norm_squared(defect), phase = abs(det.im);
  const auto near = size <= limit * limit * V(static_cast<int>(n));
  const V excess = max(phase - V(max_phase_by_rounding * epsilon<V>), V(0));
  const auto is_error = excess * excess <= size * V(max_phase_by_defect * max_phase_by_defect);
  has_real_determinant = has_real_determinant || (phase <= limit && is_error);
  const V angle =
      select(has_real_determinant, det.im * det.re * (V(2) / V(static_cast<int>(n))), V(0));
  add_to_diagonal(defect, T(V(0), angle));
  multiply(step, u, defect);
  fill_flat(
      u, [&](int k) { return select(near, mul_add(V(-0.5), step.data[k], u.data[k]), u.data[k]); });
  return near;
}

// Takes the rounding errors out of a link that would otherwise add up over many steps. Signs and
// phases are kept.
template <class T, class S>
CHEXP_INLINE void remove_drift(Matrix<T, S>& u, bool special = true) {
  using V = Real<T>;
  auto has_real_determinant = V(0) > V(0);
  square_defect(u, max_drift * epsilon<V>, has_real_determinant, special);
}

// The same for links that are up to max_group_defect from unitary ones. Zero stays zero, and
// anything else becomes NaN.
template <class T, class S>
CHEXP_INLINE void make_unitary(Matrix<T, S>& u) {
  using V = Real<T>;
  auto valid = largest_part(u) + nan_unless_finite(u) == V(0), has_real_determinant = V(0) > V(0);
  CHEXP_ROLLED
  for (int round = 0; round < (is_single<V> ? 2 : 3); ++round) {
    valid = square_defect(u, 2 * max_group_defect, has_real_determinant) || valid;
  }
  fill_where(!valid, u, not_a_number);
}

// u = the polar factor of m, nearly. Says which lanes are regular to working precision. Overwrites
// m.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> polar_factor_by_rotations(Matrix<T, S>& u, Matrix<T, S>& m) {
  using V = Real<T>;
  const S n = m.n;
  Matrix<T, S> v(n);
  set_identity(v);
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
  return shortest > longest * V(2 * epsilon<V>);
}

// u = the polar factor of m, or if `special` that over the principal N-th root of its determinant.
// The error is about epsilon times the condition number; NaN if m is singular to working precision.
// But unless `special`, zero stays zero, as a link on an open boundary must. Overwrites m.
template <class T, class S>
CHEXP_INLINE void project_group(Matrix<T, S>& u, Matrix<T, S>& m, bool special) {
  using V = Real<T>;
  const auto is_zero = largest_part(m) + nan_unless_finite(m) == V(0);
  normalize(m);
  Mask<V> regular;
  if constexpr (is_small<S>) {
    regular = small_polar_factor(u, m);
    if (any(!regular)) {
      Matrix<T, S> other(m.n);
      const auto solved = polar_factor_by_rotations(other, m);
      copy_where(!regular, u, other);
      regular = regular || solved;
    }
  } else {
    regular = polar_factor_by_rotations(u, m);
  }
  regular = polish_unitary(u, 0) && regular;
  if (special) scale(u, phase(argument(determinant(u)) * V(-1.0 / m.n)));
  fill_where(!regular, u, not_a_number);
  if (!special) fill_where(is_zero, u, 0);
}

// e <- the derivative of project_group along e, or the adjoint of that map, at an m that is near
// its projection u. With m = z u (1 + d), the equation in _functions/polar.py becomes an iteration
// that gains a factor |d| each time. Overwrites m.
template <class T, class S>
CHEXP_INLINE void near_polar_derivative(Matrix<T, S>& e, Matrix<T, S>& m, const Matrix<T, S>& u,
                                        bool adjoint) {
  using V = Real<T>;
  const S n = m.n;
  Matrix<T, S> d(n), c(n);
  multiply<adjoint_left>(d, u, m);
  const T sum = trace(d), z = sum * (V(1) / sqrt(abs_squared(sum)));
  hermitian_part(d, d, conj(z));
  add_to_diagonal(d, V(-1));

  // Times i, the equation is Hermitian.
  multiply<adjoint_left>(c, u, e);
  if (adjoint) project_algebra(c);
  hermitian_part(c, c, times_i(adjoint ? constant<T>(1) : conj(z)));
  copy(e, c);
  const V size = norm_squared(d), rounding = V(4 * epsilon<V> * epsilon<V>) * V(n * n);
  V error = is_dual<V> ? V(1) : size;  // a derivative lags by one round
  CHEXP_ROLLED
  for (int round = 0; round < 16 && any(error > rounding); ++round, error = error * size) {
    multiply(m, d, e);
    hermitian_part(m, m, constant<T>(-1));
    add_scaled(m, V(1), c);
    copy_where(error > rounding, e, m);
  }
  if (!adjoint) remove_trace(e);
  fill_flat(c, [&](int k) { return -times_i(adjoint ? z : constant<T>(1)) * e.data[k]; });
  multiply(e, u, c);
}

}  // namespace chexp::CHEXP_TARGET
