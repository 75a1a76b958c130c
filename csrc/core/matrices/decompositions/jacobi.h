// Jacobi's method, for the eigenvectors of Hermitian and unitary matrices and for the polar factor.
//
// It is backward stable, indifferent to repeated eigenvalues, and free of branches that lanes could
// disagree on: a lane that needs no rotation takes the identity, which changes no bit. Entries must
// be of order one; see normalize().
#pragma once

#include "core/matrices/product.h"
#include "core/numbers/elementary.h"

namespace chexp::CHEXP_TARGET {

// Convergence is quadratic and takes under ten sweeps; this only bounds the work.
constexpr int max_sweeps = 30;

// Divides a by the power of four, 4^k, that brings its largest entry near one, and returns k.
template <class T, class S>
CHEXP_INLINE Real<T> normalize(Matrix<T, S>& a) {
  using V = Real<T>;
  const V k = halve_down(exponent(largest_part(a)));
  const V half = normal_power_of_two(-k);
  fill_flat(a, [&](int place) { return a.data[place] * half * half; });
  return k;
}

// x 4^k, for the k of normalize().
template <class V>
CHEXP_INLINE V denormalized(const V& x, const V& k) {
  const V half = normal_power_of_two(k);
  return x * half * half;
}

template <class T, class S>
CHEXP_INLINE Real<T> column_norm_squared(const Matrix<T, S>& a, int j) {
  Real<T> sum(0);
  for_index(a.n, [&](int i) { sum = dot_add(a(i, j), a(i, j), sum); });
  return sum;
}

// Its squared length less one, by Kahan's sum: many equal terms would all round the same way.
template <class T, class S>
CHEXP_INLINE Real<T> excess_of_column(const Matrix<T, S>& v, int j) {
  using V = Real<T>;
  V sum(-1), lost(0);
  for_index(v.n, [&](int i) {
    const V term = abs_squared(v(i, j)) + lost, next = sum + term;
    lost = term - (next - sum), sum = next;
  });
  return sum + lost;
}

// G = [[c, s], [-conj(s), c]], such that G^H [[-d, b], [conj(b), d]] G is diagonal.
template <class T>
struct Rotation {
  using V = Real<T>;
  V c;
  T s;
  V shift;  // by which the two diagonal entries move apart

  CHEXP_INLINE Rotation(const Mask<V>& active, const V& d, const T& b) {
    const V b_squared = abs_squared(b), sign = select(d < V(0), V(-1), V(1));
    const V u = abs(d) + sqrt(mul_add(d, d, b_squared));
    const V length = sqrt(mul_add(u, u, b_squared));
    c = select(active, u / length, V(1));
    s = select(active, b * (sign / length), constant<T>(0));
    shift = select(active, sign * b_squared / u, V(0));
  }

  // (p, q) <- (p, q) G
  CHEXP_INLINE void apply(T& p, T& q) const {
    const T old = p;
    p = conj_mul_add(-s, q, old * c);
    q = mul_add(s, old, q * c);
  }

  template <class S>
  CHEXP_INLINE void apply_to_columns(Matrix<T, S>& a, int p, int q) const {
    share_indices(a.n, [&](int i) { apply(a(i, p), a(i, q)); });
  }
};

// Sweeps over the pairs p < q until rotate(p, q) has declined them all.
template <class S, class F>
CHEXP_INLINE void sweep(S n, const F& rotate) {
  bool rotated = true;
  for (int round = 0; rotated && round < max_sweeps; ++round) {
    rotated = false;
    for_range(FlatLoop<S>(), 0, n, [&](int p) {
      for_range(FlatLoop<S>(), p + 1, n, [&](int q) { rotated = rotate(p, q) || rotated; });
    });
  }
}

// Makes the Hermitian h diagonal, and v such that the old h is v h v^H. Eigenvalues are found to
// about epsilon times the larger of their own size and `floor`.
template <class T, class S>
CHEXP_OUTLINE void diagonalize_hermitian(Matrix<T, S>& h, Matrix<T, S>& v, double floor) {
  using V = Real<T>;
  set_identity(v);
  sweep(h.n, [&](int p, int q) {
    const V first = real(h(p, p)), second = real(h(q, q));
    const T b = h(p, q);
    const V size = abs(first * second) + V(floor * floor);
    const auto active = abs_squared(b) > size * V(epsilon<V> * epsilon<V> / 16);
    if (!any(active)) return false;
    const Rotation<T> g(active, (second - first) * V(0.5), b);
    g.apply_to_columns(v, p, q);
    share_indices(h.n, [&](int i) {
      if (i == p || i == q) return;
      g.apply(h(i, p), h(i, q));
      h(p, i) = conj(h(i, p));
      h(q, i) = conj(h(i, q));
    });
    alone(h.n, [&] {
      h(p, p) = T(first - g.shift);
      h(q, q) = T(second + g.shift);
      h(p, q) = select(active, constant<T>(0), b);
      h(q, p) = conj(h(p, q));
    });
    return true;
  });
}

// Takes the rounding errors of many rotations out of their product v.
template <class T, class S>
CHEXP_OUTLINE void polish_rotations(Matrix<T, S>& v) {
  if (v.n <= 3) return;
  Matrix<T, S> defect(v.n), step(v.n);
  multiply<adjoint_left>(defect, v, v);
  share_indices(v.n, [&](int j) { defect(j, j) = T(excess_of_column(v, j)); });
  multiply(step, v, defect);
  add_scaled(v, Real<T>(-0.5), step);
}

// h = the Hermitian part of w a. The two may be one matrix.
template <class T, class S>
CHEXP_INLINE void hermitian_part(Matrix<T, S>& h, const Matrix<T, S>& a, const T& w) {
  const T half = w * Real<T>(0.5);
  share_indices(a.n, [&](int i) { h(i, i) = w * a(i, i); });
  share_pairs(a.n, [&](int i, int j) { h(i, j) = half * a(i, j) + conj(half * a(j, i)); });
  mirror(h);
}

// e <- v^H e v
template <class T, class S>
CHEXP_INLINE void to_eigenbasis(Matrix<T, S>& e, const Matrix<T, S>& v) {
  Matrix<T, S> half(e.n);
  multiply(half, e, v);
  multiply<adjoint_left>(e, v, half);
}

// e <- v e v^H
template <class T, class S>
CHEXP_INLINE void from_eigenbasis(Matrix<T, S>& e, const Matrix<T, S>& v) {
  Matrix<T, S> half(e.n);
  multiply(half, v, e);
  multiply<adjoint_right>(e, half, v);
}

// h = v diag(values) v^H
template <class T, class S>
CHEXP_INLINE void from_spectrum(Matrix<T, S>& h, const Matrix<T, S>& v,
                                const Vector<Real<T>, S>& values) {
  Matrix<T, S> weighted(v.n);
  fill(weighted, [&](int i, int j) { return v(i, j) * values[j]; });
  multiply<adjoint_right>(h, weighted, v);
  mirror(h);
}

// The same as diagonalize_hermitian for a unitary u.
//
// The Hermitian part of w u, for a phase w of no significance, separates all eigenvalues but pairs
// that mirror each other. The sweeps that follow choose for each 2 x 2 block the w that separates
// it best. Those alone can stall, on cyclic permutations for instance.
template <class T, class S>
CHEXP_OUTLINE void diagonalize_unitary(Matrix<T, S>& u, Matrix<T, S>& v) {
  using V = Real<T>;
  Matrix<T, S> h(u.n);
  hermitian_part(h, u, T(V(0.8253), V(0.5646)));
  diagonalize_hermitian(h, v, 1);
  to_eigenbasis(u, v);
  sweep(u.n, [&](int p, int q) {
    const T d = (u(q, q) - u(p, p)) * V(0.5);
    // The block's eigenvalues lie apart along sqrt(z), which w turns onto the real axis.
    const T z = mul_add(d, d, u(p, q) * u(q, p));
    const V size = sqrt(abs_squared(z));
    const T unit = select(size > V(0), z * (V(1) / size), constant<T>(1));
    const T w = conj(select(unit.re < V(0), times_i(-unit + V(1)), unit + V(1)));
    const T b = (w * u(p, q) + conj(w * u(q, p))) * V(0.5);
    const auto active = abs_squared(b) > V(16 * epsilon<V> * epsilon<V>);
    if (!any(active)) return false;
    Rotation<T> g(active, (w * d).re, b);
    g.apply_to_columns(v, p, q);
    g.apply_to_columns(u, p, q);
    g.s = conj(g.s);
    share_indices(u.n, [&](int j) { g.apply(u(p, j), u(q, j)); });
    return true;
  });
}

// Rotates the columns of m until they are orthogonal, and those of v alike. This is
// diagonalize_hermitian on m^H m without forming it, which would square the condition number.
template <class T, class S>
CHEXP_OUTLINE void orthogonalize_columns(Matrix<T, S>& m, Matrix<T, S>& v) {
  using V = Real<T>;
  sweep(m.n, [&](int p, int q) {
    V first(0), second(0);
    T b = constant<T>(0);
    for_range(InnerLoop<S>(), 0, m.n, [&](int i) {
      first = dot_add(m(i, p), m(i, p), first);
      second = dot_add(m(i, q), m(i, q), second);
      b = conj_mul_add(m(i, p), m(i, q), b);
    });
    // In units of the larger column, so that no square of a square underflows.
    const V unit = V(1) / max(first, second);
    first = first * unit, second = second * unit, b = b * unit;
    const auto active = abs_squared(b) > first * second * V(m.n * epsilon<V> * epsilon<V>);
    if (!any(active)) return false;
    const Rotation<T> g(active, (second - first) * V(0.5), b);
    g.apply_to_columns(m, p, q);
    g.apply_to_columns(v, p, q);
    return true;
  });
}

}  // namespace chexp::CHEXP_TARGET
