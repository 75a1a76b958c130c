// Staples and plaquettes, with the weights w of plane_weights.h.
#pragma once

#include "kernels/lattice/plane_weights.h"

namespace chexp::CHEXP_TARGET {

// (U, w, f) -> (C_mu = sum_nu w_mu,nu (above + below), f times the site's plaquette_deficit if
// wanted)
struct Staples : LatticeTraits {
  static constexpr const char* name = "staples";
  static constexpr ScratchSize scratch_size{6, 0};
  static constexpr int more_fixed_if_single = 1;
  static constexpr bool fixes_one = true, takes_strips = true;
  CHEXP_OPERANDS(in_links, in_weights, in_factor, out_staples, out_deficit);
  CHEXP_OPTIONS(by_plaquette);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const Field links(io, in_links);
    const bool with_deficit = io.launch.has(out_deficit);
    const auto store = [&](int mu, const Matrix<T, S>& sum) { io.store(out_staples, sum, mu); };
    const auto weights = plane_weights<T>(io, in_weights, io.launch.is_set(Option::by_plaquette));
    const Real<T> deficit = staple_sums<T>(n, links, weights, with_deficit, store);
    if (with_deficit)
      io.store_entry(out_deficit, deficit * io.template entry<Real<T>>(in_factor, 0, 0));
  }
};

// (U, w, G, A if any) -> A + the gradient of Re <G, staples(U, w)> in U. A may be the output.
struct StaplesAdjoint : LatticeTraits {
  static constexpr const char* name = "staples_adjoint";
  static constexpr ScratchSize scratch_size{9, 0};
  CHEXP_OPERANDS(in_links, in_weights, in_gradient, in_addend, out_gradient);
  static constexpr unsigned neighbours = 1 << in_links | 1 << in_gradient;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const auto finish = [&](int mu, Matrix<T, S>& sum) {
      if (io.launch.has(in_addend)) {
        Matrix<T, S> addend(n);
        io.load(in_addend, addend, mu);
        add_scaled(sum, Real<T>(1), addend);
      }
      io.store(out_gradient, sum, mu);
    };
    staple_sums_adjoint<T>(n, Field(io, in_links), Field(io, in_gradient),
                           plane_weights<T>(io, in_weights), finish);
  }
};

// (U, G) -> each site's share of the gradient of Re <G, staples(U, w)> in w
struct StapleOverlaps : LatticeTraits {
  static constexpr const char* name = "staple_overlaps";
  static constexpr ScratchSize scratch_size{5, 0};
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_links, in_gradient, out_overlaps);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const Bounded<max_lattice_axes> d{io.launch.lattice_axes};
    Matrix<T, S> g(n), pair(n);
    for_index(d, [&](int mu) {
      io.load(in_gradient, g, mu);
      for_index(d, [&](int nu) {
        if (nu != mu) staple_pair(pair, Field(io, in_links), {mu, nu});
        io.store_entry(out_overlaps, nu == mu ? Real<T>(0) : dot(pair, g), mu * d + nu);
      });
    });
  }
};

// (U, f, weights by plaquette if any) -> f times the sum of N - Re tr P over the plaquettes P that
// start at each site
struct PlaquetteDeficit : LatticeTraits {
  static constexpr const char* name = "plaquette_deficit";
  static constexpr ScratchSize scratch_size{5, 0};
  static constexpr int cost = 16;
  static constexpr bool looks_back = false, fixes_one = true, takes_strips = true;
  CHEXP_OPERANDS(in_links, in_factor, in_weights, out_deficit);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const Field links(io, in_links);
    const auto weights = plane_weights<T>(io, in_weights, io.launch.has(in_weights));
    Matrix<T, S> whole(n);
    Real<T> deficit(0);
    for_planes(links.directions(), [&](Plane plane) {
      StapleSpace<T, S> fetched(n);
      auto staple = staple_of<T, S>(fetched, links, plane);
      staple.whole_above(whole);
      const Real<T> weight =
          weights.by_plaquette() ? weights.of_plaquette(plane, above) : Real<T>(1);
      deficit = mul_add(weight, plaquette_deficit(whole, links, plane.mu), deficit);
    });
    io.store_entry(out_deficit, deficit * io.template entry<Real<T>>(in_factor, 0, 0));
  }
};

using Kernels = KernelList<Staples, StaplesAdjoint, StapleOverlaps, PlaquetteDeficit>;

}  // namespace chexp::CHEXP_TARGET
