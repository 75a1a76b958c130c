// Sums over the plaquettes at a site of a periodic gauge field U[*batch, *sites, mu, N, N].
//
// Links may be any matrices, and extents any size from 1. A site's links are fetched through `io`;
// see core/kernel.h.
#pragma once

#include "core/product.h"

namespace chexp::CHEXP_TARGET {

// The three links of the staple of link (x, mu) that lies above it in direction nu, or below it.
//
//   above: U_nu(x) U_mu(x + nu) U_nu(x + mu)^H      below: U_nu(x - nu)^H U_mu(x - nu) U_nu(x - nu
//   + mu)
template <class T, class S>
struct StapleLinks {
  Matrix<T, S> near, across, far;

  CHEXP_INLINE explicit StapleLinks(S n) : near(n), across(n), far(n) {}

  template <class IO>
  CHEXP_INLINE void load(IO& io, int operand, int mu, int nu, bool below) {
    const int down = below ? nu : -1;
    io.load_link(operand, near, nu, -1, down);
    io.load_link(operand, across, mu, below ? -1 : nu, down);
    io.load_link(operand, far, nu, mu, down);
  }
};

// corner = near across, or near^H across below.
template <int Flags = plain, class T, class S>
CHEXP_INLINE void open_staple(Matrix<T, S>& corner, const Matrix<T, S>& near, const Matrix<T, S>& across,
                        bool below) {
  if (below)
    multiply<Flags | adjoint_left>(corner, near, across);
  else
    multiply<Flags>(corner, near, across);
}

// sum += corner far^H, or corner far below.
template <class T, class S>
CHEXP_INLINE void close_staple(Matrix<T, S>& sum, const Matrix<T, S>& corner, const Matrix<T, S>& far,
                         bool below) {
  if (below)
    multiply<accumulate>(sum, corner, far);
  else
    multiply<accumulate | adjoint_right>(sum, corner, far);
}

// For each direction mu, stores to `output` the sum that add(sum, mu, nu, below) builds.
template <class T, class S, class IO, class F>
CHEXP_INLINE void sum_over_staples(S n, IO& io, int output, const F& add) {
  const int d = io.launch.lattice_axes;
  Matrix<T, S> sum(n);
  for (int mu = 0; mu < d; ++mu) {
    set_zero(sum);
    for (int side = 0; side < 2 * d; ++side) {
      if (side / 2 != mu) add(sum, mu, side / 2, side % 2 == 1);
    }
    io.store(output, sum, mu);
  }
}

}  // namespace chexp::CHEXP_TARGET
