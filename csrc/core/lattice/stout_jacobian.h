// The Jacobian of the stout step U -> exp(i q) U, where the loop C U^H is h + i q up to a multiple
// of i, with h and q Hermitian and q traceless (Morningstar and Peardon, hep-lat/0311018).
//
// Move U to (1 + i x) U. In the eigenbasis of q, with t_jk = (q_j - q_k) / 2, the new link moves by
//
//     (B x)_jk = cos(t_jk) x_jk - sinc(t_jk) (S x)_jk,    S x = (h x + x h) / 2 without its trace,
//
// up to a rotation. Both factors are entire functions, so repeated eigenvalues are no special case.
// B is a real matrix of size N^2 - 1, which acts on the folded x without its last entry. All of
// this holds for any C, and the error is about epsilon times the condition number of B.
#pragma once

#include "core/lattice/registers.h"
#include "core/matrices/algebra.h"
#include "core/matrices/decompositions/small_eigenvectors.h"
#include "core/matrices/elimination.h"

namespace chexp::CHEXP_TARGET {

// The eigenvalues of q, and functions of their gaps t_jk.
template <class T, class S>
class Gaps {
  using V = Real<T>;

 public:
  Vector<V, S> values;

  // v gets the eigenvectors. Overwrites q.
  CHEXP_INLINE Gaps(Matrix<T, S>& q, Matrix<T, S>& v) : values(q.n), turns_(q.n), ratios_(q.n) {
    const V power = normalize(q);
    if constexpr (S::fixed && S::capacity == 3) {
      diagonalize_three(values, v, q);
    } else {
      diagonalize_hermitian(q, v, 1);
      fill(values, [&](int j) { return q(j, j).re; });
    }
    fill(values, [&](int j) { return denormalized(values[j], power); });
    share_indices(q.n, [&](int j) { turns_(j, j) = constant<T>(1), ratios_(j, j) = V(1); });
    share_pairs(q.n, [&](int j, int k) {
      const V half = t(j, k) * V(0.5);
      turns_(j, k) = called_phase<V>(half);
      turns_(k, j) = conj(turns_(j, k));
      ratios_(j, k) = select(abs(half) > V(epsilon<V>), turns_(j, k).im / half, V(1));
    });
  }

  CHEXP_INLINE V t(int j, int k) const { return (values[j] - values[k]) * V(0.5); }
  CHEXP_INLINE V sinc(int j, int k) const { return ratios_(j, k) * turns_(j, k).re; }
  CHEXP_INLINE V cos(int j, int k) const {
    return mul_sub(turns_(j, k).im * V(2), turns_(j, k).im, V(1));
  }

  // sinc(t) exp(i t), the mean of exp(2 i s) from zero to t.
  CHEXP_INLINE T mean_phase(int j, int k) const { return turns_(j, k) * turns_(j, k) * sinc(j, k); }

  // exp(i q_j) - 1
  CHEXP_INLINE T change(int j) const {
    const T half = called_phase<V>(values[j] * V(0.5));
    return times_i(half) * (half.im * V(2));
  }

  // Changes no value. The GPU's compiler would keep all that follows from them in registers for its
  // next use, and spill.
  CHEXP_INLINE void hide_from_compiler() {
    if constexpr (is_short_of_registers<T, S>) {
      share_indices(values.n, [&](int j) { hide(values[j]); });
      share_pairs(values.n, [&](int j, int k) {
        hide(turns_(j, k).re), hide(turns_(j, k).im), hide(ratios_(j, k));
        turns_(k, j) = conj(turns_(j, k));
      });
    }
  }

  struct Slopes {
    V cos, sinc;
  };

  // The divided differences between t_ij and t_kj.
  CHEXP_INLINE Slopes slopes(int i, int k, int j) const {
    const V a = t(i, j), b = t(k, j);
    const T middle = turns_(i, j) * turns_(k, j) * ratios_(i, k);
    // By Leibniz's rule for t sinc t, unless both are small.
    const auto first = abs(a) > abs(b);
    const V far = select(first, a, b);
    const V quotient = (middle.re - select(first, sinc(k, j), sinc(i, j))) / far;
    const V x = a * a, y = b * b;
    V value(0), slope(0);
    for_terms<is_single<V> ? 4 : 7>([&](auto term) {
      value = mul_sub(value, x, inverse_factorial<V>(2 * term + 3));
      slope = mul_sub(slope, y, value);
    });
    return {-middle.im, select(abs(far) > V(0.5), quotient, -slope * (a + b))};
  }

 private:
  Matrix<T, S> turns_;      // exp(i t / 2)
  Symmetric<V, S> ratios_;  // sinc(t / 2)
};

// h <- the Hermitian part of v^H h v
template <class T, class S>
CHEXP_INLINE void hermitian_part_in_basis(Matrix<T, S>& h, const Matrix<T, S>& v) {
  to_eigenbasis(h, v);
  hermitian_part(h, h, constant<T>(1));
}

// b = B, for h in the eigenbasis.
template <class T, class S, class A>
CHEXP_INLINE void stout_jacobian(Matrix<Real<T>, A>& b, const Matrix<T, S>& h,
                                 const Gaps<T, S>& gaps) {
  using V = Real<T>;
  const S n = h.n;
  const int last = n - 1;
  share_entries(n, [&](int i, int j) {
    if (i == last && j == last) return;
    const int row = i * n + j;
    const auto add_to = [&](int k, int l, const V& value) {
      b(row, k * n + l) = b(row, k * n + l) + value;
    };
    // Adds the row's part of z x_kl: the real one from the diagonal up, and the imaginary below.
    const auto add = [&](T z, int k, int l) {
      if (i > j) z = -times_i(z);
      if (k != l) {
        add_to(k < l ? k : l, k < l ? l : k, z.re);
        add_to(k < l ? l : k, k < l ? k : l, k < l ? z.im : -z.im);
      } else if (k < last) {
        add_to(k, k, z.re);
      } else {
        for_range(n, 0, last, [&](int m) { add_to(m, m, -z.re); });
      }
    };
    for_index(b.n, [&](int column) { b(row, column) = column == row ? gaps.cos(i, j) : V(0); });
    const V factor = gaps.sinc(i, j) * V(-0.5), share(1.0 / n);
    for_index(n, [&](int k) { add(h(i, k) * factor, k, j), add(h(k, j) * factor, i, k); });
    if (i == j) for_entries(n, [&](int k, int l) { add(h(l, k) * share, k, l); });
  });
}

// The gradient of log |det B| in the loop, in the eigenbasis, from m = B^-1.
//
// The change of the logarithm is tr(m dB), so dB meets each column of m once. A change of q moves
// row k of x into row i, with the divided differences of cos and sinc as factors. It moves the
// columns alike, which adds the complex conjugate.
template <class T, class S, class M>
CHEXP_INLINE void stout_jacobian_gradient(Matrix<T, S>& gradient, const M& m, const Matrix<T, S>& h,
                                          Gaps<T, S>& gaps) {
  using V = Real<T>;
  const S n = h.n;
  const int last = n - 1;
  const V share(1.0 / n);
  Matrix<T, S> x(n), in_q(n);
  set_zero(gradient), set_zero(in_q);
  for_range(FlatLoop<S>(), 0, n * n - 1, [&](int place) {
    const int i = place / n, j = place % n;
    // x = m E_ij for the matrix E_ij with one entry, which has a Hermitian and an anti-Hermitian
    // part.
    const int upper = i < j ? place : j * n + i, lower = i < j ? j * n + i : place;
    const V even(i == j ? 1 : 0.5), odd(i == j ? 0 : i < j ? 0.5 : -0.5);
    const auto folded = [&](int k, int l) {
      return T(m(k * n + l, upper) * even, m(k * n + l, lower) * odd);
    };
    share_pairs(n, [&](int k, int l) {
      const T re = folded(k, l), im = times_i(folded(l, k));
      x(k, l) = re - im, x(l, k) = re + im;
    });
    alone(n, [&] {
      T sum = constant<T>(0);
      for_range(n, 0, last, [&](int k) { x(k, k) = folded(k, k), sum = sum + x(k, k); });
      x(last, last) = -sum;
    });
    gaps.hide_from_compiler();
    const T mean = trace_of_product(h, x) * share;
    if (i == j) {
      share_entries(n, [&](int k, int l) {
        if (k <= l) gradient(k, l) = mul_add(share * V(1 + (k < l)), x(k, l), gradient(k, l));
      });
    }
    share_indices(n, [&](int k) {
      T y = constant<T>(0);
      for_index(n, [&](int l) { y = mul_add(h(k, l), x(l, j), mul_add(x(k, l), h(l, j), y)); });
      y = y * V(0.5) - (k == j ? mean : constant<T>(0));
      const auto slopes = gaps.slopes(i, k, j);
      // Only the Hermitian parts of the sums count, so their upper triangles take all.
      const int row = k < i ? k : i, column = k < i ? i : k;
      const T own = k <= i ? x(k, j) : conj(x(k, j));
      if (k > i) y = conj(y);
      in_q(row, column) = mul_add(slopes.cos, own, mul_sub(slopes.sinc, y, in_q(row, column)));
      gradient(row, column) = mul_sub(gaps.sinc(i, j), own, gradient(row, column));
    });
  });
  hermitian_part(gradient, gradient, constant<T>(1));
  fill_flat(in_q, [&](int k) { return times_i(in_q.data[k]); });
  project_algebra(in_q);
  add_scaled(gradient, V(1), in_q);
}

}  // namespace chexp::CHEXP_TARGET
