// The staples at a site of a periodic gauge field U[*batch, *sites, mu, N, N], and their change.
//
// Link (x, mu) has two staples in each other direction nu:
//
//     above: U_nu(x) U_mu(x + nu) U_nu(x + mu)^H
//     below: U_nu(x - nu)^H U_mu(x - nu) U_nu(x - nu + mu)
//
// Links may be any matrices, and extents any size from 1. They are fetched through `io`; see
// kernels/kernel.h.
#pragma once

#include "core/lattice/hop.h"
#include "core/limits.h"
#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

// The links that start at a site. A GPU thread has no room for them all, so it fetches a link
// whenever one is asked for, in place of the last.
template <class T, class S, class IO>
class SiteLinks {
 public:
  CHEXP_INLINE SiteLinks(S n, IO& io, int operand) : io_(io), operand_(operand), links_(n) {
    if constexpr (!on_gpu) {
      for (int mu = 0; mu < io.launch.lattice_axes; ++mu) io.load(operand, links_[mu], mu);
    }
  }

  CHEXP_INLINE Alias<Matrix<T, S>> operator[](int mu) {
    auto&& link = links_[on_gpu ? 0 : mu];
    if constexpr (on_gpu) io_.load_link(operand_, link, mu, same_site());
    return link;
  }

 private:
  IO& io_;
  const int operand_;
  Several<Matrix<T, S>, on_gpu ? 1 : max_lattice_axes> links_;
};

// body(mu, nu) for nu < mu.
template <class IO, class F>
CHEXP_INLINE void for_planes(const IO& io, const F& body) {
  for (int mu = 1; mu < io.launch.lattice_axes; ++mu) {
    for (int nu = 0; nu < mu; ++nu) body(mu, nu);
  }
}

// The three links of a staple, in the order above.
template <class T, class S>
struct Staple {
  Matrix<T, S> near, across, far;

  CHEXP_INLINE explicit Staple(S n) : near(n), across(n), far(n) {}

  // Leaves out `near`, which is a link of the site itself.
  template <class IO>
  CHEXP_INLINE void load_above(IO& io, int operand, int mu, int nu) {
    io.load_link(operand, across, mu, up(nu));
    io.load_link(operand, far, nu, up(mu));
  }

  // Leaves out `far`, which is better fetched once the other two have left their registers.
  template <class IO>
  CHEXP_INLINE void load_corner_below(IO& io, int operand, int mu, int nu) {
    io.load_link(operand, near, nu, down(nu));
    io.load_link(operand, across, mu, down(nu));
  }

  template <class IO>
  CHEXP_INLINE void load_far_below(IO& io, int operand, int mu, int nu) {
    io.load_link(operand, far, nu, up(mu).then_down(nu));
  }
};

// Stores to `output` the sums that start(mu, nu) and add(sum, mu, nu, swapped) build. The staples
// above links mu and nu end in the same two links, of which `start` takes the product; `swapped`
// says that its adjoint is wanted. The CPU goes plane by plane to share that product. The GPU goes
// link by link, to hold only one sum.
template <class T, class S, class IO, class F, class G>
CHEXP_INLINE void sum_over_planes(S n, IO& io, int output, const F& start, const G& add) {
  const Bounded<max_lattice_axes> d{io.launch.lattice_axes};
  if constexpr (on_gpu) {
    Matrix<T, S> sum(n);
    for_index(d, [&](int mu) {
      set_zero(sum);
      for_index(d, [&](int nu) {
        if (nu != mu) start(mu, nu), add(sum, mu, nu, /*swapped=*/false);
      });
      io.store(output, sum, mu);
    });
  } else {
    Several<Matrix<T, S>, max_lattice_axes> sums(n);
    for_index(d, [&](int mu) { set_zero(sums[mu]); });
    for_planes(io, [&](int mu, int nu) {
      start(mu, nu);
      for_index(Bounded<2>{2}, [&](bool swapped) {
        add(sums[swapped ? nu : mu], swapped ? nu : mu, swapped ? mu : nu, swapped);
      });
    });
    for_index(d, [&](int mu) { io.store(output, sums[mu], mu); });
  }
}

}  // namespace chexp::CHEXP_TARGET
