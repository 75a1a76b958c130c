// Random elements of su(N) and SU(N) if they are `special`, and else of u(N) and U(N).
#pragma once

#include "core/functions/random/philox.h"
#include "core/matrices/group.h"

namespace chexp::CHEXP_TARGET {

// The components in the basis i lambda_a / 2 are independent unit normal numbers.
template <class V, class S>
CHEXP_INLINE void random_algebra(Matrix<Complex<V>, S>& a, const Draws<V>& draws, bool special) {
  using T = Complex<V>;
  const S n = a.n;
  draws.fill_normal(a, [&](const auto& body) {
    share_entries(n, [&](int i, int j) { i < j || (i == j && i % 2 == 0) ? body(i, j) : void(); });
  });
  share_pairs(n, [&](int i, int j) {
    a(i, j) = a(i, j) * V(0.5);
    a(j, i) = -conj(a(i, j));
  });
  share_range(n, 0, (n + 1) / 2, [&](int k) {
    const T z = a(2 * k, 2 * k) * V(0.7071067811865475244);
    a(2 * k, 2 * k) = T(V(0), z.re);
    if (2 * k + 1 < n) a(2 * k + 1, 2 * k + 1) = T(V(0), z.im);
  });
  if (special) remove_trace(a);
}

// The Haar measure: Gaussian rows, made orthonormal, the last with the phase that gives det u = 1.
// Each step commutes with multiplication by SU(N) from the right.
template <class V, class S>
CHEXP_INLINE void random_group(Matrix<Complex<V>, S>& u, const Draws<V>& draws, bool special) {
  using T = Complex<V>;
  const S n = u.n;
  draws.fill_normal(u, [&](const auto& body) { share_entries(n, body); });
  const auto scale_row = [&](int i, const auto factor) {
    share_indices(n, [&](int j) { u(i, j) = u(i, j) * factor; });
  };
  for_index(n, [&](int i) {
    // The second round removes what cancellation has left of the first.
    for_index(Bounded<2>{i > 0 ? 2 : 0}, [&](int) {
      for_range(n, 0, i, [&](int k) {
        const T overlap = sum_rows<T>(n, [&](int j) { return conj_mul(u(k, j), u(i, j)); });
        share_indices(n, [&](int j) { u(i, j) = mul_sub(overlap, u(k, j), u(i, j)); });
      });
    });
    scale_row(i, V(1) / sqrt(sum_rows<V>(n, [&](int j) { return abs_squared(u(i, j)); })));
  });
  if (special) scale_row(n - 1, reciprocal(determinant(u)));
  remove_drift(u, special);
}

}  // namespace chexp::CHEXP_TARGET
