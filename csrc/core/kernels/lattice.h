#pragma once

#include "core/kernel.h"
#include "core/staples.h"

namespace chexp::CHEXP_TARGET {

struct LatticeTraits : KernelTraits {
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 3, cost = 40;
};

// (U, w) -> C_mu = sum_nu w_mu,nu (the two staples of link mu in direction nu)
struct Staples : LatticeTraits {
  static constexpr const char* name = "staples";

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    StapleLinks<T, S> u(n);
    Matrix<T, S> corner(n);
    sum_over_staples<T>(n, io, 2, [&](Matrix<T, S>& sum, int mu, int nu, bool below) {
      u.load(io, 0, mu, nu, below);
      open_staple(corner, u.near, u.across, below);
      scale(corner, io.template entry<Real<T>>(1, mu, nu));
      close_staple(sum, corner, u.far, below);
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

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    StapleLinks<T, S> u(n), g(n);
    Matrix<T, S> corner(n);
    sum_over_staples<T>(n, io, 3, [&](Matrix<T, S>& sum, int mu, int nu, bool below) {
      u.load(io, 0, mu, nu, below);
      g.load(io, 2, mu, nu, below);
      const auto sideways = io.template entry<Real<T>>(1, nu, mu);
      scale(g.near, sideways);
      scale(g.across, io.template entry<Real<T>>(1, mu, nu));
      scale(g.far, sideways);
      open_staple(corner, g.near, u.across, below);
      open_staple<accumulate>(corner, u.near, g.across, below);
      close_staple(sum, corner, u.far, below);
      open_staple(corner, u.near, u.across, below);
      close_staple(sum, corner, g.far, below);
    });
  }
};

// (U) -> the sum of N - Re tr P over the plaquettes P that start at each site
struct PlaquetteDeficit : LatticeTraits {
  static constexpr const char* name = "plaquette_deficit";

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    StapleLinks<T, S> u(n);
    Matrix<T, S> link(n), one_way(n), other_way(n);
    V sum(0);
    for (int mu = 1; mu < io.launch.lattice_axes; ++mu) {
      io.load(0, link, mu);
      for (int nu = 0; nu < mu; ++nu) {
        u.load(io, 0, mu, nu, false);
        multiply(one_way, u.near, u.across);
        multiply(other_way, link, u.far);
        sum = sum + (V(static_cast<int>(n)) - dot(one_way, other_way));
      }
    }
    io.store_entry(1, sum);
  }
};

using Kernels = KernelList<Staples, StaplesAdjoint, PlaquetteDeficit>;

}  // namespace chexp::CHEXP_TARGET
