// Wilson's hopping term at one site, and its gradient in the links. Links need not be unitary.
//
// 1 + sign gamma_mu has half rank, so a link multiplies only one chirality's worth of spins.
#pragma once

#include "core/fermions/spins.h"

namespace chexp::CHEXP_TARGET {

// A sum of terms (1 -+ gamma_mu) V psi, for some colours. V is a link, or backward its adjoint.
//
// Where a register holds a quad, a product V h is `spread` over one, as two pairs: V times the
// real and the imaginary part of h. An entry of V then takes one instruction, and the pairs are
// joined only after the last hop.
template <int D, class Entries, class S>
class Hops {
  using Pair = typename Entries::Pair;
  using Quad = typename Entries::Quad;
  using R = typename Pair::Scalar;
  static constexpr bool spreads = Quad::is_one_register && D == 4;
  using Sum = std::conditional_t<spreads, Quad, Pair>;
  static constexpr int count = tile_colours<S>;

 public:
  // The `adjoint` of the hopping term is that term between two gamma_5.
  CHEXP_INLINE Hops(Colours<S> colours, bool adjoint)
      : colours_(colours), gamma_5_(adjoint ? -1 : 1) {}

  template <int Mu, bool Backward, class Link>
  CHEXP_INLINE void add(const Link& link, const Spinor<D, S, Entries>& psi, bool negates) {
    constexpr int sign = Backward ? 1 : -1;
    const S n = colours_.n;
    Sum moved[count] = {};
    for_index(n, [&](int j) {
      const Sum h = factor<Mu>(psi, sign * gamma_5_, j);
      colours_.each([&](int k) {
        // A GPU loads a copy in one piece, and the CPU broadcasts from memory.
        const std::conditional_t<on_gpu, Complex<R>, const Complex<R>&> u =
            link[Backward ? j * n + colours_[k] : colours_[k] * n + j];
        Sum part(u.re);
        if constexpr (spreads) part = Quad::repeated(u);
        moved[k] = S::fixed && j == 0 ? part * h : mul_add(part, h, moved[k]);
        if constexpr (!spreads) moved[k] = mul_add(Sum(u.im), times_i(R(-sign), h), moved[k]);
      });
    });
    // The sign is rare. A GPU takes it into factors that it has anyway, and the CPU branches.
    const R weight = on_gpu && negates ? -1 : 1;
    if (__builtin_expect(!on_gpu && negates, 0))
      colours_.each([&](int k) { moved[k] = moved[k] * Sum(R(-1)); });
    // Spread, the entries of V have not been conjugated yet.
    constexpr int im = spreads && Backward ? -1 : 1;
    colours_.each([&](int k) {
      upper_[k] = mul_add(Sum(weight, weight * im, weight, weight * im), moved[k], upper_[k]);
      lower_[k] =
          add_sigma<D, Mu, im>(weight * (sign * sigma(D, Mu).adjoint_sign), moved[k], lower_[k]);
    });
  }

  CHEXP_INLINE void store(SpinorTile<Quad, S>& to, R factor) const {
    const Quad factors(Pair{factor}, Pair{factor * gamma_5_});
    colours_.each([&](int k) {
      if constexpr (spreads) {
        const Quad imaginary = Quad::highs(upper_[k], lower_[k]);
        to.spins[k] = factors * (Quad::lows(upper_[k], lower_[k]) + times_i(R(1), imaginary));
      } else {
        to.spins[k] = factors * Quad(upper_[k], lower_[k]);
      }
    });
  }

 private:
  // What the entries of V multiply.
  template <int Mu>
  static CHEXP_INLINE Sum factor(const Spinor<D, S, Entries>& psi, R sign, int colour) {
    if constexpr (!spreads) {
      return psi.template projected<Mu>(sign, colour);
    } else if constexpr (S::fixed && S::capacity == 3) {
      // One load then reaches both spins of a chirality.
      constexpr SpinMatrix m = sigma(D, Mu);
      const Quad signs = Quad::spread(Pair(m.signs[0], m.signs[1], m.signs[2], m.signs[3]));
      const Quad lower = psi.entries.quad(6 + colour).template spread_ends<m.exchange>();
      return mul_add(signs * Quad(sign), lower, psi.entries.quad(colour).template spread_ends<0>());
    } else {
      return Quad::spread(psi.template projected<Mu>(sign, colour));
    }
  }

  const Colours<S> colours_;
  const R gamma_5_;  // on the lower chirality
  Sum upper_[count] = {}, lower_[count] = {};
};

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
