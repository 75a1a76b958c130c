// The complex Schur form, by the QR algorithm with implicit single shifts, in double precision.
//
// It is backward stable for any finite matrix. It never mixes the blocks of a block triangular one,
// so the eigenvalues of a triangular matrix are exact. Each lane deflates in its own places.
#pragma once

#include "core/matrices/matrix.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// G = [[c, -conj(s)], [s, c]], such that G^H (x, y) has no second entry. It is the identity in
// lanes that are not active.
template <class T>
struct Givens {
  using V = Real<T>;
  V c;
  T s;

  CHEXP_INLINE Givens(const Mask<V>& active, T x, T y) {
    const V unit = normal_power_of_two(-scale_of(max(larger_part(x), larger_part(y))));
    x = x * unit, y = y * unit;
    constexpr double least = 1e-120;  // zero would have no phase
    x = select(larger_part(x) < V(least), constant<T>(least), x);
    const V first = abs_squared(x), factor = V(1) / sqrt(first * (first + abs_squared(y)));
    c = select(active, first * factor, V(1));
    s = select(active, conj_mul(x, y) * factor, constant<T>(0));
  }

  // (p, q) <- (p, q) G, or for two entries of a column G^H (p, q)
  CHEXP_INLINE void apply(T& p, T& q, bool in_column) const {
    const T old = p, sine = in_column ? conj(s) : s;
    p = mul_add(sine, q, old * c);
    q = conj_mul_add(-sine, old, q * c);
  }

  // Both, on [[a, b], [e, d]]. What leaves the diagonal has no error of the size of a and d, which
  // a function that is steep between close eigenvalues would magnify.
  CHEXP_INLINE void apply_to_block(T& a, T& b, T& e, T& d) const {
    const V cc = c * c, ss = abs_squared(s);
    const T gap = (d - a) * c, sb = s * b, se = conj_mul(s, e), mixed = (sb + se) * c, old = a;
    a = mul_add(cc, a, mul_add(ss, d, mixed));
    d = mul_add(cc, d, mul_add(ss, old, -mixed));
    b = conj_mul_add(s, gap - se, b * cc);
    e = mul_add(s, gap - sb, e * cc);
  }
};

// Rotates the plane (k, k + 1) so as to clear y against x. Those rows of t are zero before the
// column `first`, where y stands unless that is k. Those columns are zero after the row `last`.
template <class T, class S>
CHEXP_INLINE void rotate_plane(Matrix<T, S>& t, Matrix<T, S>& q, int k, int first, int last,
                               const Mask<Real<T>>& active, const T x, const T y) {
  const Givens<T> g(active, x, y);
  share_indices(t.n, [&](int i) {
    g.apply(q(i, k), q(i, k + 1), /*in_column=*/false);
    if (i == k) g.apply_to_block(t(k, k), t(k, k + 1), t(k + 1, k), t(k + 1, k + 1));
    if (i == k || i == k + 1) return;
    if (i >= first) g.apply(t(k, i), t(k + 1, i), /*in_column=*/true);
    if (i == first) t(k + 1, i) = select(active, constant<T>(0), t(k + 1, i));
    if (i <= last) g.apply(t(i, k), t(i, k + 1), /*in_column=*/false);
  });
}

// d minus the eigenvalue of [[a, b], [e, d]] that is nearer to it: Wilkinson's shift.
template <class T>
CHEXP_INLINE T offset_of_shift(const T& a, const T& b, const T& e, const T& d) {
  using V = Real<T>;
  const T gap = a - d;
  const V k = scale_of(max(larger_part(gap), max(larger_part(b), larger_part(e))));
  const V unit = normal_power_of_two(-k);
  const T half = gap * (unit * V(0.5)), product = (b * unit) * (e * unit);
  const T root = principal_root(mul_add(half, half, product));
  const T sum = half + select(dot_add(half, root, V(0)) < V(0), -root, root);
  const V size = abs_squared(sum);
  const V factor = select(size > V(smallest<V>), V(1) / size, V(0));
  return conj_mul(sum * factor, product) * normal_power_of_two(k);
}

// Clears the entries below the diagonal, up to the row `last`, that rounding could have made. At
// first they must be that small beside both neighbours, which keeps small eigenvalues' digits.
template <class T, class S>
CHEXP_INLINE void clear_rounding(Matrix<T, S>& t, int last, int round,
                                 const Mask<Real<T>>& active) {
  using V = Real<T>;
  share_indices(t.n, [&](int k) {
    if (k >= last) return;
    const V a = magnitude(t(k, k)), d = magnitude(t(k + 1, k + 1));
    const V size =
        round < 12 ? min(max(a, d), V(8) * min(a, d)) : max(max(a, d), magnitude(t(k, k + 1)));
    const auto is_rounding = magnitude(t(k + 1, k)) <= mul_add(size, V(epsilon<V>), V(smallest<V>));
    t(k + 1, k) = select(active && is_rounding, constant<T>(0), t(k + 1, k));
  });
}

// One step on the block that ends in the row `last` and has no zero below its diagonal.
template <class T, class S>
CHEXP_INLINE void qr_step(Matrix<T, S>& t, Matrix<T, S>& q, int last, int round,
                          const Mask<Real<T>>& active) {
  using V = Real<T>;
  const T corner = t(last, last), below = t(last, last - 1);
  // A shift of no significance breaks a cycle, as that of a permutation.
  const T offset = round % 10 == 9
                       ? T(V(0.6), V(0.45)) * magnitude(below)
                       : offset_of_shift(t(last - 1, last - 1), t(last - 1, last), below, corner);
  V start(0);
  for_range(OuterLoop<S>(), 1, t.n, [&](int k) {
    if (k < last) start = select(magnitude(t(k, k - 1)) == V(0), V(k), start);
  });
  for_range(OuterLoop<S>(), 0, t.n - 1, [&](int k) {
    if (k >= last) return;
    const int before = k > 0 ? k - 1 : 0;
    const auto starts = start == V(k);
    const T x = select(starts, t(k, k) - corner + offset, t(k, before));
    const T y = select(starts, t(k + 1, k), t(k + 1, before));
    const auto rotates = active && start <= V(k) && magnitude(y) > V(0);
    if (any(rotates)) rotate_plane(t, q, k, before, k + 2, rotates, x, y);
  });
}

}  // namespace detail

template <class V>
struct SchurOutcome {
  Mask<V> converged, is_rounded;  // the second, unless t was triangular already
};

// In the lanes of `active`, makes t upper triangular, and keeps q t q^H what it was.
template <class T, class S>
CHEXP_OUTLINE SchurOutcome<Real<T>> triangularize(Matrix<T, S>& t, Matrix<T, S>& q,
                                                  const Mask<Real<T>>& active) {
  using V = Real<T>;
  const S n = t.n;
  const OuterLoop<S> outer{};
  auto is_rounded = V(0) > V(0), failed = is_rounded;
  for_pairs(n, [&](int i, int j) { is_rounded = is_rounded || magnitude(t(j, i)) > V(0); });
  for_range(outer, 0, n - 2, [&](int j) {
    for_range(outer, 2, n, [&](int step) {
      const int k = n - step;
      if (k <= j) return;
      const auto rotates = active && magnitude(t(k + 1, j)) > V(0);
      if (any(rotates)) detail::rotate_plane(t, q, k, j, n, rotates, t(k, j), t(k + 1, j));
    });
  });
  for_range(outer, 1, n, [&](int step) {
    const int last = n - step;
    constexpr int max_rounds = 300;  // a defective eigenvalue takes a few dozen
    auto is_open = active;
    CHEXP_ROLLED
    for (int round = 0;; ++round) {
      detail::clear_rounding(t, last, round, is_open);
      is_open = is_open && magnitude(t(last, last - 1)) > V(0);
      if (round == max_rounds) failed = failed || is_open;
      if (round == max_rounds || !any(is_open)) break;
      detail::qr_step(t, q, last, round, is_open);
    }
  });
  return {!failed, active && is_rounded};
}

}  // namespace chexp::CHEXP_TARGET
