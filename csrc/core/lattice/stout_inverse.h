// Undoes a stout step that ended at the link V: finds the q with i q = P(W exp(i q)), for W = C
// V^H.
//
// If the spectral norm of W is below one, the right side contracts and there is one solution. Plain
// iteration would crawl near that bound, so this takes Newton's steps. In the terms of
// stout_jacobian.h, the derivative of the equation is K = (t cot t - S) sinc(t) exp(-i t). Its
// first factor is symmetric, and positive definite at the solution, so conjugate gradients invert
// it with N x N matrices alone. The error is about epsilon / (1 - |W|) at most.
#pragma once

#include "core/lattice/stout_jacobian.h"

namespace chexp::CHEXP_TARGET {

// The equation, linearised at one q. Matrices are in the eigenbasis of q.
template <class T, class S>
class StoutEquation {
  using V = Real<T>;

 public:
  Matrix<T, S> v, loop;

  // Overwrites q.
  CHEXP_INLINE StoutEquation(Matrix<T, S>& q, const Matrix<T, S>& w)
      : v(q.n), loop(q.n), gaps_(q, v), cotangents_(q.n) {
    copy(loop, w);
    to_eigenbasis(loop, v);
    share_indices(q.n, [&](int j) {
      const T change = gaps_.change(j);
      for_index(q.n, [&](int i) { loop(i, j) = mul_add(loop(i, j), change, loop(i, j)); });
      for_range(q.n, 0, j + 1,
                [&](int i) { cotangents_(i, j) = gaps_.cos(i, j) / gaps_.sinc(i, j); });
    });
  }

  // r = the right side less the left.
  CHEXP_INLINE void residual(Matrix<T, S>& r) const {
    copy(r, loop);
    share_indices(r.n, [&](int j) { r(j, j).im = r(j, j).im - gaps_.values[j]; });
    project_to_hermitian(r);
  }

  // r <- K^-1 r, or the adjoint of that map, with `shift` added to the first factor. The lanes of
  // `active` go on until their residual has shrunk by `accuracy`. Says in which lanes it has not.
  CHEXP_INLINE Mask<V> solve(Matrix<T, S>& r, bool adjoint, const V& shift, const V& accuracy,
                             Mask<V> active) {
    const S n = r.n;
    const auto undo_second_factor = [&](Matrix<T, S>& to, const Matrix<T, S>& from, bool apply) {
      fill(to, [&](int j, int k) {
        const T factor(cotangents_(j, k), adjoint ? gaps_.t(k, j) : gaps_.t(j, k));
        return apply ? from(j, k) * factor : from(j, k);
      });
    };
    if (adjoint) undo_second_factor(r, r, true);
    hermitian_part(loop, loop, constant<T>(1));
    Matrix<T, S> z(n), p(n), image(n);
    set_zero(z), copy(p, r);
    V size = hermitian_dot(r, r);
    const V goal = size * accuracy * accuracy;
    CHEXP_ROLLED
    for (int left = 4 * n * n + 20;; --left) {
      active = active && size > goal;
      if (!left || !any(active)) break;
      multiply(image, loop, p);
      hermitian_part(image, image, constant<T>(-1));
      fill(image,
           [&](int j, int k) { return mul_add(cotangents_(j, k) + shift, p(j, k), image(j, k)); });
      const V length = select(active, size / hermitian_dot(p, image), V(0));
      add_scaled(z, length, p), add_scaled(r, -length, image);
      remove_trace(r);
      const V before = size;
      size = hermitian_dot(r, r);
      const V share = select(active, size / before, V(0));
      fill_flat(p, [&](int k) { return mul_add(share, p.data[k], r.data[k]); });
    }
    undo_second_factor(r, z, !adjoint);
    return active;
  }

 private:
  const Gaps<T, S> gaps_;
  Symmetric<V, S> cotangents_;  // t cot t
};

// Whether the spectral norm of w is below one.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> contracts(const Matrix<T, S>& w) {
  Matrix<T, S> square(w.n);
  multiply<adjoint_left>(square, w, w);
  return is_positive_definite(Real<T>(1), -1, square);
}

// Turns P W into a first guess, by the part of the derivative that is a multiple of one.
template <class T, class S>
CHEXP_INLINE void improve_guess(Matrix<T, S>& q, const Matrix<T, S>& w) {
  using V = Real<T>;
  const V slope = mul_sub(trace(w).re, V(1.0 / w.n), V(1));
  scale(q, V(1) / max(max(slope, V(0.3)), min(sqrt(hermitian_dot(q, q)), V(1))));
}

// Far more than the thirty or so that a norm within 1e-12 of one takes.
constexpr int max_newton_steps = 150;

// q <- the solution, from the first guess that it holds, in the lanes of `active`. Says in which
// lanes it was found. With `derivative` q is the solution already, and step <- K^-1 step instead,
// or the adjoint of that map: one loop serves both, so that it is compiled once.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> solve_stout_equation(Matrix<T, S>& q, Matrix<T, S>& step,
                                                const Matrix<T, S>& w, Mask<Real<T>> active,
                                                bool derivative, bool adjoint) {
  using V = Real<T>;
  const S n = q.n;
  Matrix<T, S> r(n);
  const V tolerance = sqrt(norm_squared(w)) * V(epsilon<V>);
  V least(largest<V>);
  auto found = V(0) > V(0);
  CHEXP_ROLLED
  for (int round = 0; round < max_newton_steps; ++round) {
    copy(r, q);
    if (!derivative) add_scaled(r, V(1), step);
    StoutEquation<T, S> equation(r, w);
    V shift(0), accuracy(epsilon<V>);
    auto better = active;
    if (derivative) {
      copy(r, step);
      to_eigenbasis(r, equation.v);
      hermitian_part(r, r, constant<T>(1));
    } else {
      // A step is halved until it lowers the residual, or only rounding is left of that.
      equation.residual(r);
      const V size = sqrt(hermitian_dot(r, r));
      better = active && size < least;
      const auto settled = !(size < least * V(0.5)) && least <= tolerance * V(16);
      fill_flat(q, [&](int k) { return select(better, q.data[k] + step.data[k], q.data[k]); });
      least = select(better, size, least);
      found = found || (active && (settled || least <= tolerance));
      active = active && !found;
      if (!any(active)) break;
      // Away from the solution, the shift keeps the matrix positive and the step short.
      shift = size * V(0.5), accuracy = min(V(0.1), max(size, tolerance * V(0.25) / size));
    }
    const auto unsolved = equation.solve(r, adjoint, shift, accuracy, active && better);
    from_eigenbasis(r, equation.v);
    fill_flat(step, [&](int k) { return select(better, r.data[k], step.data[k] * V(0.5)); });
    if (derivative) return active && !unsolved;
    mirror(step);
    // This bounds the next residual, as the second derivative of exp is at most one.
    const V length = sqrt(hermitian_dot(step, step));
    const auto lands =
        active && better && !unsolved && length * (length + shift) + least * accuracy <= tolerance;
    fill_flat(q, [&](int k) { return select(lands, q.data[k] + step.data[k], q.data[k]); });
    found = found || lands, active = active && !lands;
    if (!any(active)) break;
  }
  return found;
}

}  // namespace chexp::CHEXP_TARGET
