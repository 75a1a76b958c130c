// The Wilson-Dirac operator and its gradient in the links.
//
// A field of spinors has a block [spin, colour] for each source. A site term has no entry, one real
// number, or the packed blocks of core/fermions/site_term.h.
#pragma once

#include "core/fermions/hopping.h"
#include "core/fermions/site_term.h"
#include "kernels/fermions/spinor_kernel.h"

namespace chexp::CHEXP_TARGET {

// (psi, U, U, v, A, f) -> A v + f hopping(U) psi, without the terms that are left out.
//
// If the fields are `halved`, each holds the sites of one parity, in rows of half the length. Then
// psi and the links `behind` have the other parity than the rest, which is `odd` or even.
// `antiperiodic` has a bit for each direction.
struct Dirac : SpinorTraits {
  static constexpr const char* name = "dirac";
  CHEXP_OPERANDS(in_psi, in_links, in_behind, in_local, in_site, in_factor, out_result);
  CHEXP_OPTIONS(adjoint, halved, odd, antiperiodic);
  static constexpr unsigned neighbours = 1 << in_psi | 1 << in_behind, behind = 1 << in_behind;
  static constexpr unsigned by_source = 1 << in_psi | 1 << in_local | 1 << out_result;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    with_dimension(io, [&](auto d) {
      constexpr int D = decltype(d)::capacity;
      for_sources(io, in_psi, [&](int source) {
        share_colour_tiles(n, [&](Colours<S> colours) {
          SpinorTile<typename IO::Quad, S> sum{colours};
          if (io.launch.has(in_links)) hop<D, T>(sum, io, source);
          if (io.launch.has(in_site)) add_local<D, T>(sum, io, source);
          store_spinor<D, T>(io, out_result, sum, source);
        });
      });
    });
  }

  template <int D, class T, class Quad, class S, class IO>
  static CHEXP_INLINE void hop(SpinorTile<Quad, S>& sum, const IO& io, int source) {
    const Launch& launch = io.launch;
    const auto psi_at = [&](Leg leg) {
      return spinor_of<D>(sum.colours.n, io.template entries<T, D>(in_psi, source, leg));
    };
    const bool is_halved = launch.is_set(Option::halved);
    const int is_second = io.row_is_odd() != launch.is_set(Option::odd);  // of a pair of sites
    Hops<D, decltype(psi_at({}).entries), S> hops(sum.colours, launch.is_set(Option::adjoint));
    io.template with_links<D>(in_links, in_behind, [&](const auto& here, const auto& away) {
      for_directions<D>(io, [&](auto direction) {
        constexpr int mu = decltype(direction)::capacity;
        const bool skips = mu == D - 1 && is_halved;
        const Leg ahead{mu, skips ? is_second : 1}, back{mu, skips ? is_second - 1 : -1};
        const bool has_sign = launch.number(Option::antiperiodic) >> mu & 1;
        hops.template add<mu, false>(here(mu), psi_at(ahead),
                                     has_sign && io.template wraps<D>(ahead));
        hops.template add<mu, true>(away(mu, back), psi_at(back),
                                    has_sign && io.template wraps<D>(back));
      });
    });
    hops.store(sum, io.template entry<Real<T>>(in_factor, 0, 0));
  }

  template <int D, class T, class Quad, class S, class IO>
  static CHEXP_INLINE void add_local(SpinorTile<Quad, S>& sum, const IO& io, int source) {
    const auto v = spinor_of<D>(sum.colours.n, io.template entries<T>(in_local, source));
    const auto term = io.template entries<Real<T>>(in_site, 0);
    if constexpr (D == 4) {
      if (io.launch.operands[in_site].columns > 1) return add_site_term(sum, term, v);
    }
    sum.colours.each([&](int k) {
      sum.spins[k] = mul_add(Quad(term[0]), v.spins(sum.colours[k]), sum.spins[k]);
    });
  }
};

// (chi, psi, f) -> the gradient in U of Re <chi, f hopping(U) psi>, summed over the sources
struct HoppingGradient : SpinorTraits {
  static constexpr const char* name = "hopping_gradient";
  static constexpr int max_fixed_on_gpu = 3;
  CHEXP_OPERANDS(in_chi, in_psi, in_factor, out_gradient);
  CHEXP_OPTIONS(adjoint, antiperiodic);
  static constexpr unsigned neighbours = 1 << in_chi | 1 << in_psi;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    with_dimension(io, [&](auto d) {
      constexpr int D = decltype(d)::capacity;
      for_directions<D>(io, [&](auto mu) {
        share_colour_tiles(n, [&](Colours<S> rows) {
          for_colour_tiles(n, [&](Colours<S> columns) {
            fill_tile<D, decltype(mu)::capacity, T>(io, rows, columns);
          });
        });
      });
    });
  }

  template <int D, int Mu, class T, class S, class IO>
  static CHEXP_INLINE void fill_tile(const IO& io, Colours<S> rows, Colours<S> columns) {
    using R = Real<T>;
    constexpr Leg ahead{Mu, 1};
    const R sign = io.launch.is_set(Option::adjoint) ? 1 : -1;
    LinkTile<R, S> sum{rows, columns};
    for_sources(io, in_chi, [&](int source) {
      const auto here = [&](int operand) {
        return spinor_of<D>(rows.n, io.template entries<T>(operand, source));
      };
      const auto there = [&](int operand) {
        return spinor_of<D>(rows.n, io.template entries<T, D>(operand, source, ahead));
      };
      add_hop_gradient<Mu>(sum, sign, here(in_chi), there(in_psi));
      add_hop_gradient<Mu>(sum, -sign, here(in_psi), there(in_chi));
    });
    const bool flips = io.launch.number(Option::antiperiodic) >> Mu & io.template wraps<D>(ahead);
    const R factor = io.template entry<R>(in_factor, 0, 0);
    store_link(io, out_gradient, sum, flips ? -factor : factor, Mu);
  }
};

using Kernels = KernelList<Dirac, HoppingGradient>;

}  // namespace chexp::CHEXP_TARGET
