#pragma once

#include "core/lattice/staples.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

struct LatticeTraits : KernelTraits {
  static constexpr int max_fixed = 4, max_fixed_on_gpu = 3, cost = 40;
};

// (U, w) -> C_mu = sum_nu w_mu,nu (the two staples of link mu in direction nu)
struct Staples : LatticeTraits {
  static constexpr const char* name = "staples";
  static constexpr Room room{8, 0};
  enum Operands { in_links, in_weights, out_staples };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    SiteLinks<T, S, IO> here(n, io, in_links);
    Staple<T, S> u(n);
    Matrix<T, S> top(n), corner(n), pair(n);
    const auto start = [&](int mu, int nu) {
      u.load_above(io, in_links, mu, nu);
      multiply<adjoint_right>(top, u.across, u.far);
    };
    sum_over_planes<T>(n, io, out_staples, start,
                       [&](Matrix<T, S>& sum, int mu, int nu, bool swapped) {
                         if (swapped)
                           multiply<adjoint_right>(pair, here[nu], top);
                         else
                           multiply(pair, here[nu], top);
                         u.load_corner_below(io, in_links, mu, nu);
                         multiply<adjoint_left>(corner, u.near, u.across);
                         u.load_far_below(io, in_links, mu, nu);
                         multiply<accumulate>(pair, corner, u.far);
                         add_scaled(sum, io.template entry<Real<T>>(in_weights, mu, nu), pair);
                       });
  }
};

// (U, w, G) -> the gradient of Re <G, staples(U, w)> in U.
//
// The staples of one plane are the gradient of its plaquettes, so their derivative is a Hessian and
// its own adjoint. The gradient is therefore their change along G, weighted as each link's staples
// were. A site only gathers, so no two threads write to one place.
struct StaplesAdjoint : LatticeTraits {
  static constexpr const char* name = "staples_adjoint";
  static constexpr Room room{12, 0};
  enum Operands { in_links, in_weights, in_gradient, out_gradient };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    SiteLinks<T, S, IO> here(n, io, in_links), change_here(n, io, in_gradient);
    Staple<T, S> u(n), g(n);
    Matrix<T, S> top(n), change_top(n), corner(n);
    const auto weight = [&](int mu, int nu) {
      return io.template entry<Real<T>>(in_weights, mu, nu);
    };
    const auto start = [&](int mu, int nu) {
      u.load_above(io, in_links, mu, nu);
      g.load_above(io, in_gradient, mu, nu);
      scale(g.across, weight(mu, nu));
      scale(g.far, weight(nu, mu));
      product_rule<adjoint_right>(change_top, u.across, g.across, u.far, g.far);
      multiply<adjoint_right>(top, u.across, u.far);
    };
    sum_over_planes<T>(
        n, io, out_gradient, start, [&](Matrix<T, S>& sum, int mu, int nu, bool swapped) {
          const auto sideways = weight(nu, mu);
          const Matrix<T, S>& change = change_here[nu];
          fill_flat(g.near, [&](int k) { return change.data[k] * sideways; });
          if (swapped)
            product_rule<accumulate | adjoint_right>(sum, here[nu], g.near, top, change_top);
          else
            product_rule<accumulate>(sum, here[nu], g.near, top, change_top);
          u.load_corner_below(io, in_links, mu, nu);
          g.load_corner_below(io, in_gradient, mu, nu);
          scale(g.near, sideways);
          scale(g.across, weight(mu, nu));
          product_rule<adjoint_left>(corner, u.near, g.near, u.across, g.across);
          u.load_far_below(io, in_links, mu, nu);
          multiply<accumulate>(sum, corner, u.far);
          multiply<adjoint_left>(corner, u.near, u.across);
          g.load_far_below(io, in_gradient, mu, nu);
          scale(g.far, sideways);
          multiply<accumulate>(sum, corner, g.far);
        });
  }
};

// (U) -> the sum of N - Re tr P over the plaquettes P that start at each site
struct PlaquetteDeficit : LatticeTraits {
  static constexpr const char* name = "plaquette_deficit";
  static constexpr Room room{6, 0};
  enum Operands { in_links, out_deficit };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    SiteLinks<T, S, IO> here(n, io, in_links);
    Staple<T, S> u(n);
    Matrix<T, S> one_way(n), other_way(n);
    V sum(0);
    for_planes(io, [&](int mu, int nu) {
      u.load_above(io, in_links, mu, nu);
      multiply(one_way, here[nu], u.across);
      multiply(other_way, here[mu], u.far);
      sum = sum + (V(static_cast<int>(n)) - dot(one_way, other_way));
    });
    io.store_entry(out_deficit, sum);
  }
};

using Kernels = KernelList<Staples, StaplesAdjoint, PlaquetteDeficit>;

}  // namespace chexp::CHEXP_TARGET
