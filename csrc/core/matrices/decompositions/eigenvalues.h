// The eigendecomposition of a Hermitian matrix of any size, by the method that suits each lane.
// Entries must be of order one; see normalize().
#pragma once

#include "core/matrices/decompositions/tridiagonal.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// One step of Newton's method for the values and vectors (Ogita and Aishima, Japan J. Indust. Appl.
// Math. 35 (2018) 1007), which makes them as accurate as those from rotations. It leaves the errors
// within a cluster of values, and says in which lanes those are small enough.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> refine_eigenvectors(const Matrix<T, S>& h, Vector<Real<T>, S>& values,
                                                Matrix<T, S>& v) {
  using V = Real<T>;
  const S n = h.n;
  Matrix<T, S> residual(n), step(n), defect(n);
  fill(residual, [&](int i, int j) { return v(i, j) * -values[j]; });
  multiply<accumulate>(residual, h, v);
  multiply<adjoint_left | hermitian>(step, v, residual);  // of which the upper triangle is right
  multiply<adjoint_left | hermitian>(defect, v, v);
  V left(0);
  for_pairs(n, [&](int i, int j) {
    const V gap = values[j] - values[i];
    const T half = defect(i, j) * V(-0.5), coupling = mul_sub(gap, half, step(i, j));
    // The square of an angle must not show. Vectors of closer values are only made orthogonal.
    const auto is_apart = abs_squared(coupling) < gap * gap * V(epsilon<V> / 64);
    const T angle = select(is_apart, coupling * (V(1) / gap), constant<T>(0));
    left = left + select(is_apart, V(0), abs_squared(coupling));
    step(i, j) = half + angle, step(j, i) = conj(half - angle);
  });
  share_indices(n, [&](int j) {
    values[j] = values[j] + real(step(j, j));
    step(j, j) = T(excess_of_column(v, j) * V(-0.5));
  });
  multiply(residual, v, step);
  add_scaled(v, V(1), residual);
  // No entry of the matrix that they rebuild can err by more than the norm of what is left.
  const V allowed = largest_part(h) * V(3 * (n + 1) * epsilon<V>);
  return left + left < allowed * allowed;
}

template <class T, class S>
CHEXP_INLINE Mask<Real<T>> by_reflections(const Matrix<T, S>& h, Vector<Real<T>, S>& values,
                                          Matrix<T, S>& v) {
  {
    Matrix<T, S> work(h.n);
    copy(work, h);
    diagonalize_by_reflections(work, values, v);
  }
  return refine_eigenvectors(h, values, v);
}

}  // namespace detail

// The old h is v diag(values) v^H, with ascending values.
template <class T, class S>
CHEXP_INLINE void eigendecomposition(Matrix<T, S>& h, Vector<Real<T>, S>& values, Matrix<T, S>& v) {
  using V = Real<T>;
  const auto by_rotations = [&](Vector<V, S>& found, Matrix<T, S>& vectors) {
    diagonalize_hermitian(h, vectors, epsilon<V>);
    fill(found, [&](int j) { return real(h(j, j)); });
    polish_rotations(vectors);
  };
  if constexpr (may_use_tridiagonal_form<S>) {
    auto is_done = suits_reflections(h);
    if (any(is_done)) is_done = is_done && detail::by_reflections(h, values, v);
    if (any(!is_done)) {
      Matrix<T, S> vectors(h.n);
      Vector<V, S> found(h.n);
      by_rotations(found, vectors);
      copy_where(!is_done, v, vectors);
      fill(values, [&](int j) { return select(is_done, values[j], found[j]); });
    }
  } else {
    by_rotations(values, v);
  }
  sort_columns(values, v);
}

}  // namespace chexp::CHEXP_TARGET
