// Wilson's hopping term at one site, and its gradient in the links. Links need not be unitary.
//
// 1 + sign gamma_mu has half rank, so a link multiplies only one chirality's worth of spins.
#pragma once

#include "core/fermions/spins.h"

namespace chexp::CHEXP_TARGET {

// sum += weight (1 + sign gamma_mu) V psi, where V is the link, or `Backward` its adjoint.
template <int Mu, bool Backward, int D, class Pair, class S, class Entries, class R>
CHEXP_INLINE void add_hop(SpinorTile<Pair, S>& sum, R weight, R sign, const Entries& link,
                          const Spinor<D, S, Entries>& psi) {
  const S n = psi.n;
  Pair moved[tile_colours<S>] = {};
  for_index(n, [&](int j) {
    const Pair h = psi.template projected<Mu>(sign, j), turned = times_i(R(Backward ? -1 : 1), h);
    sum.for_colours([&](int k) {
      const int i = sum.colours[k];
      const Complex<R>& u = link[Backward ? j * n + i : i * n + j];
      const Pair part = S::fixed && j == 0 ? Pair(u.re) * h : mul_add(Pair(u.re), h, moved[k]);
      moved[k] = mul_add(Pair(u.im), turned, part);
    });
  });
  constexpr int adjoint_sign = sigma(D, Mu).adjoint_sign;
  sum.for_colours([&](int k) {
    Pair &upper = sum.chiralities[0][k], &lower = sum.chiralities[1][k];
    upper = mul_add(Pair(weight), moved[k], upper);
    lower = add_sigma<D, Mu>(adjoint_sign * sign * weight, moved[k], lower);
  });
}

// A block of a link's gradient.
template <class R, class S>
struct LinkTile {
  Colours<S> rows, columns;
  Complex<R> entries[tile_colours<S>][tile_colours<S>] = {};
};

// sum += the gradient in V of Re <chi, (1 + sign gamma_mu) V psi>
template <int Mu, int D, class R, class S, class Entries>
CHEXP_INLINE void add_hop_gradient(LinkTile<R, S>& sum, R sign, const Spinor<D, S, Entries>& chi,
                                   const Spinor<D, S, Entries>& psi) {
  constexpr Fixed<tile_colours<S>> count;
  decltype(psi.chirality(0, 0)) right[count];
  for_index(count, [&](int j) { right[j] = psi.template projected<Mu>(sign, sum.columns[j]); });
  for_index(count, [&](int i) {
    const auto left = chi.template projected<Mu>(sign, sum.rows[i]);
    for_index(count, [&](int j) {
      sum.entries[i][j] = right[j].template add_overlap<D / 2>(left, sum.entries[i][j]);
    });
  });
}

}  // namespace chexp::CHEXP_TARGET
