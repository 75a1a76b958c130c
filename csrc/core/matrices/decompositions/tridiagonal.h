// Eigenvectors of a larger Hermitian matrix, in far fewer operations than Jacobi's method: by
// Householder's reflections to a real tridiagonal matrix, and then by QL steps (Bowdler, Martin,
// Reinsch and Wilkinson, Numer. Math. 11 (1968) 293).
//
// Eigenvalues err by a few epsilon times the largest, however small they are. Entries must be of
// order one; see normalize(). It is written for the CPU: for one thread, with a run-time size.
#pragma once

#include "core/matrices/decompositions/jacobi.h"
#include "core/matrices/decompositions/sorting.h"

namespace chexp::CHEXP_TARGET {

template <class S>
constexpr bool may_use_tridiagonal_form = !on_gpu && !S::fixed;

// Whether it is large enough to gain, with columns of about one length. Of other matrices only
// Jacobi's method finds the small values to their own precision.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> suits_reflections(const Matrix<T, S>& a) {
  using V = Real<T>;
  constexpr int least_size = 5;
  constexpr double max_ratio = 8;
  if (a.n < least_size) return V(0) > V(0);
  V least(largest<V>), most(0);
  for_index(a.n, [&](int j) {
    const V size = column_norm_squared(a, j);
    least = min(least, size), most = max(most, size);
  });
  return most < least * V(max_ratio * max_ratio);
}

namespace detail {

// y <- (1 - u u^H) y, in the entries from `first` on.
template <class T, class S>
CHEXP_INLINE void reflect(S n, int first, const T* u, T* y) {
  T by_real = constant<T>(0), by_imaginary = constant<T>(0);
  for_range(n, first, n, [&](int i) {
    by_real = mul_add(real(u[i]), y[i], by_real);
    if constexpr (is_complex<T>) by_imaginary = mul_add(u[i].im, y[i], by_imaginary);
  });
  if constexpr (is_complex<T>) by_real = by_real - times_i(by_imaginary);
  for_range(n, first, n, [&](int i) { y[i] = mul_sub(by_real, u[i], y[i]); });
}

// The old h is Q D t D^H Q^H, with the `phases` in D and the other two vectors in t. Q is the
// product of the reflections 1 - u u^H, whose u are left to the right of the diagonal of h.
template <class T, class V, class S>
CHEXP_INLINE void make_tridiagonal(Matrix<T, S>& h, Vector<V, S>& diagonal, Vector<V, S>& beside,
                                   Vector<T, S>& phases) {
  const S n = h.n;
  Vector<T, S> w(n);
  phases[0] = constant<T>(1), beside[n - 1] = V(0);
  for_range(n, 0, n - 1, [&](int k) {
    const int first = k + 1;
    T* const u = &h(k, 0);
    V size(0);
    for_range(n, first, n, [&](int i) { u[i] = conj(u[i]), size = dot_add(u[i], u[i], size); });
    // What is negligible must not be divided by: its square may have lost digits to underflow.
    constexpr double negligible = smallest<V> / epsilon<V>;
    const V length = sqrt(size), lead_squared = abs_squared(u[first]), lead = sqrt(lead_squared);
    const T phase = select(lead_squared > V(negligible), u[first] * (V(1) / lead), constant<T>(1));
    const V factor = select(size > V(negligible / (epsilon<V> * epsilon<V>)),
                            V(1) / sqrt(length * (length + lead)), V(0));
    u[first] = mul_add(length, phase, u[first]);
    for_range(n, first, n, [&](int i) { u[i] = u[i] * factor; });
    const T next = -(phase * phases[k]);
    beside[k] = length, phases[first] = next * (V(1) / sqrt(abs_squared(next)));

    // h <- h - u w^H - w u^H, from and to its upper triangle.
    for_range(n, first, n, [&](int i) { w[i] = constant<T>(0); });
    V overlap(0);
    for_range(n, first, n, [&](int i) {
      const T *const row = &h(i, 0), own = u[i];
      T sum = mul_add(real(row[i]), own, w[i]), *const to = w.data;
      for_range(n, i + 1, n, [&](int j) {
        sum = sum + row[j] * u[j], to[j] = conj_mul_add(row[j], own, to[j]);
      });
      w[i] = sum, overlap = dot_add(own, sum, overlap);
    });
    for_range(n, first, n, [&](int i) { w[i] = mul_sub(overlap * V(0.5), u[i], w[i]); });
    for_range(n, first, n, [&](int i) {
      const T of_u = -u[i], of_w = -w[i], *const from = w.data;
      T* const row = &h(i, 0);
      for_range(n, i, n, [&](int j) {
        row[j] = conj_mul_add(u[j], of_w, conj_mul_add(from[j], of_u, row[j]));
      });
    });
  });
  fill(diagonal, [&](int i) { return real(h(i, i)); });
}

// Each step shrinks beside[first] cubically, so this only bounds the work.
constexpr int max_ql_steps = 30;

// One step with Wilkinson's shift, on the rows from `first` to each lane's `last`.
template <class V, class S>
CHEXP_INLINE void ql_step(Vector<V, S>& diagonal, Vector<V, S>& beside, Matrix<V, S>& rows,
                          int first, const V& last) {
  const S n = rows.n;
  const V half_gap = (diagonal[first + 1] - diagonal[first]) * V(0.5),
          square = beside[first] * beside[first];
  const V root = sqrt(mul_add(half_gap, half_gap, square));
  const V shift = diagonal[first] - square / (half_gap + select(half_gap < V(0), -root, root));
  const int end = greatest(last);
  V cosine(1), sine(0), pivot = diagonal[end] - shift;
  for (int i = end - 1; i >= first; --i) {
    // A lane that has not begun takes the identity.
    const auto active = last > V(i);
    const V entry = beside[i], shifted = diagonal[i] - shift;
    const V above = cosine * entry, below = cosine * pivot;
    const V length = sqrt(mul_add(pivot, pivot, entry * entry));
    beside[i + 1] = select(last > V(i + 1), sine * length, beside[i + 1]);
    sine = select(active, entry / length, V(0)), cosine = select(active, pivot / length, V(1));
    pivot = mul_sub(sine, above, cosine * shifted);
    const V moved = mul_add(sine, mul_add(cosine, above, sine * shifted), below);
    diagonal[i + 1] = select(active, moved + shift, diagonal[i + 1]);
    V *const upper = &rows(i, 0), *const lower = &rows(i + 1, 0);
    for_index(n, [&](Index k) {
      const V x = upper[k], y = lower[k];
      upper[k] = mul_sub(sine, y, cosine * x), lower[k] = mul_add(sine, x, cosine * y);
    });
  }
  const auto active = last > V(first);
  beside[first] = select(active, sine * pivot, beside[first]);
  diagonal[first] = select(active, mul_add(cosine, pivot, shift), diagonal[first]);
}

// Leaves the eigenvalues in `diagonal`, and the eigenvectors in `rows`.
template <class V, class S>
CHEXP_OUTLINE void diagonalize_tridiagonal(Vector<V, S>& diagonal, Vector<V, S>& beside,
                                           Matrix<V, S>& rows) {
  const S n = rows.n;
  set_identity(rows);
  for_range(n, 0, n - 1, [&](int first) {
    for (int step = 0; step < max_ql_steps; ++step) {
      V last(n - 1);  // of the block that begins at `first`
      for (int i = n - 2; i >= first; --i) {
        const V scale = abs(diagonal[i]) + abs(diagonal[i + 1]) + V(1);
        const auto joins = abs(beside[i]) > scale * V(epsilon<V> / 4);
        // Zero stays negligible when the diagonal changes.
        beside[i] = select(joins, beside[i], V(0)), last = select(joins, last, V(i));
      }
      if (!any(last > V(first))) return;
      ql_step(diagonal, beside, rows, first, last);
    }
  });
}

}  // namespace detail

// The old h, of which the upper triangle is read, is v diag(values) v^H, with ascending values.
template <class T, class S>
CHEXP_OUTLINE void diagonalize_by_reflections(Matrix<T, S>& h, Vector<Real<T>, S>& values,
                                              Matrix<T, S>& v) {
  using V = Real<T>;
  const S n = h.n;
  Vector<V, S> beside(n);
  Vector<T, S> phases(n);
  Matrix<V, S> rows(n);
  detail::make_tridiagonal(h, values, beside, phases);
  detail::diagonalize_tridiagonal(values, beside, rows);
  const auto as_columns = [&](int i, int j) -> V& { return rows(j, i); };
  sort_columns(values, as_columns);
  fill(v, [&](int j, int i) { return phases[i] * rows(j, i); });
  for (int k = n - 2; k >= 0; --k) {
    for_index(n, [&](int j) { detail::reflect(n, k + 1, &h(k, 0), &v(j, 0)); });
  }
  share_pairs(n, [&](int i, int j) {
    const T upper = v(i, j);
    v(i, j) = v(j, i), v(j, i) = upper;
  });
}

}  // namespace chexp::CHEXP_TARGET
