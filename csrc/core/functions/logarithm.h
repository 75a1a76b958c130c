// The logarithm of least norm on SU(N), and its derivative.
//
// The result is i H with H traceless, Hermitian, and its eigenvalues spread over at most 2 pi.
// Input is first taken to the nearest element of SU(N); beyond max_group_defect the result is NaN.
// exp(i H) returns that element to within 50 N epsilon.
//
// The paper's iteration (section IV B) can stop at a wrong point or at a logarithm that is not the
// least. So its result is checked, and what fails goes through an eigendecomposition.
#pragma once

#include "core/functions/exponential.h"
#include "core/matrices/algebra.h"
#include "core/matrices/group.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// By then the eigendecomposition is the cheaper way on.
constexpr int max_logarithm_steps = 12;

// H <- H + P(U exp(-i H)) from H = 0. Says in which lanes U exp(-i H) became the identity.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> iterate_logarithm(Matrix<T, S>& h, const Matrix<T, S>& u) {
  using V = Real<T>;
  const S n = u.n;
  Matrix<T, S> rest(n), f(n);
  Symmetric<T, S> unused(n);
  const V tolerance(10 * n * epsilon<V>);
  set_zero(h);
  copy(rest, u);
  auto active = V(1) > V(0), found = !active;
  CHEXP_ROLLED
  for (int step = 0;; ++step) {
    // What is left of the determinant's phase stays behind as a multiple of the identity.
    const T mean = remove_trace(rest);
    const auto settled = norm_squared(rest) <= tolerance * tolerance;
    project_to_hermitian(rest);
    fill_flat(h, [&](int k) { return select(active, h.data[k] + rest.data[k], h.data[k]); });
    found = found || (active && settled && mean.re > V(0) && abs(mean.im) <= V(max_group_defect));
    active = active && !settled;
    if (step == max_logarithm_steps || !any(active)) return found;
    copy(rest, h);
    exponential<Exponent::unitary>(f, unused, SkipCache(), rest);
    multiply<adjoint_right>(rest, u, f);
  }
}

// Proves, if it can, that the eigenvalues of h fit in a window a little narrower than 2 pi. The
// margin leaves ties to the eigendecomposition, which settles them by rule.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> is_least(const Matrix<T, S>& h, Mask<Real<T>> wanted) {
  using V = Real<T>;
  constexpr double reach = pi * (1 - 1e-4);
  auto proven = hermitian_dot(h, h) <= V(2 * reach * reach);
  V centre(0), move(pi / 4);
  CHEXP_ROLLED
  for (int round = 0; round < 8 && any(wanted && !proven); ++round, move = move * V(0.5)) {
    const auto top_fits = is_positive_definite(V(reach) + centre, -1, h);
    const auto bottom_fits = is_positive_definite(V(reach) - centre, +1, h);
    proven = proven || (wanted && top_fits && bottom_fits);
    wanted = wanted && (top_fits || bottom_fits);
    centre = centre + select(top_fits, -move, move);
  }
  return proven;
}

}  // namespace detail

// The logarithm of a unitary u is v diag(i angles) v^H. Says in which lanes u is near enough to
// SU(N). Overwrites u.
//
// The principal angles sum to 2 pi k. Taking 2 pi from the k largest, or adding it to the -k
// smallest, leaves the least norm. Of equal angles, the later ones count as larger.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> least_angles(Vector<Real<T>, S>& angles, Matrix<T, S>& v,
                                         Matrix<T, S>& u) {
  using V = Real<T>;
  const int n = u.n;
  Vector<V, S> principal(u.n);
  diagonalize_unitary(u, v);
  fill(principal, [&](int i) { return argument(u(i, i)); });
  V sum(0);
  for_index(u.n, [&](int i) { sum = sum + principal[i]; });
  const V off_diagonal = sum_entries<V>(u.n, [&](int i, int j, const V& below) {
    return j < i ? below + abs_squared(u(i, j)) : below;
  });
  const V turns = nearest(sum * V(0.5 / pi));
  const V excess = mul_sub(turns, V(2 * pi), sum) * V(1.0 / n);
  fill(angles, [&](int i) {
    V rank(0);
    for_index(u.n, [&](int j) {
      const auto smaller = j < i ? principal[j] <= principal[i] : principal[j] < principal[i];
      rank = rank + select(smaller, V(1), V(0));
    });
    const V turn = select(rank >= V(n) - turns, V(-2 * pi), select(rank < -turns, V(2 * pi), V(0)));
    return (principal[i] - excess) + turn;
  });
  polish_unitary(v, 0);
  const V tolerance(25 * n * epsilon<V>);
  return abs(excess) <= V(max_group_defect) && off_diagonal <= tolerance * tolerance;
}

// Takes u to its polar factor. Says in which lanes it was near enough.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> prepare_logarithm(Matrix<T, S>& u) {
  return polish_unitary(u, 3 * u.n * epsilon<Real<T>>);
}

// a = log u. Overwrites u.
template <class T, class S>
CHEXP_INLINE void logarithm(Matrix<T, S>& a, Matrix<T, S>& u) {
  using V = Real<T>;
  const auto unitary = prepare_logarithm(u);
  const auto found = detail::iterate_logarithm(a, u);
  const auto failed = !(found && detail::is_least(a, found));
  if (any(failed)) {
    Matrix<T, S> v(u.n);
    Vector<V, S> angles(u.n);
    const auto valid = least_angles(angles, v, u);
    from_spectrum(u, v, angles);
    fill_where(!valid, u, not_a_number);
    copy_where(failed, a, u);
  }
  fill_flat(a, [&](int k) { return times_i(a.data[k]); });
  project_algebra(a);
  fill_where(!(unitary && nan_unless_finite(a) == V(0)), a, not_a_number);
}

// e <- the direction along which the derivative of exp at i h is e. Overwrites h.
//
// In the eigenbasis that derivative multiplies entry (j, k) by the divided difference
// exp(i (t_j + t_k) / 2) sin(d) / d, with d = (t_j - t_k) / 2. It is smooth where eigenvalues meet.
template <class T, class S>
CHEXP_INLINE void invert_exponential_derivative(Matrix<T, S>& e, Matrix<T, S>& h) {
  using V = Real<T>;
  const S n = h.n;
  Matrix<T, S> v(n);
  Vector<T, S> half_phase(n);
  const auto finite = nan_unless_finite(h) + nan_unless_finite(e) == V(0);
  diagonalize_hermitian(h, v, 1);
  to_eigenbasis(e, v);
  share_indices(n, [&](int j) {
    half_phase[j] = phase(h(j, j).re * V(-0.5));
    e(j, j) = e(j, j) * (half_phase[j] * half_phase[j]);
  });
  share_pairs(n, [&](int k, int j) {
    const V d = (h(j, j).re - h(k, k).re) * V(0.5);
    const T factor = half_phase[j] * half_phase[k] * select(d == V(0), V(1), d / phase(d).im);
    e(j, k) = e(j, k) * factor;
    e(k, j) = e(k, j) * factor;
  });
  from_eigenbasis(e, v);
  fill_where(!finite, e, not_a_number);
}

}  // namespace chexp::CHEXP_TARGET
