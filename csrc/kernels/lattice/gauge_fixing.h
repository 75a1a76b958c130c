// An iteration of gauge fixing. The links U stay as they are, and the rotation g turns them into
// V_mu(x) = g(x) U_mu(x) g(x + mu)^H. Elements of the algebra are held as their components.
#pragma once

#include "core/lattice/link_update.h"
#include "core/matrices/algebra.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (U, g, X) -> (Delta, the site's terms of the functional, of |Delta|^2 and of <Delta, X>)
//
// With M = the sum of V_mu(x) + V_mu(x - mu)^H, the divergence Delta is P(M). That takes one
// product for each link, and no V. The functional is the sum of N - Re tr V, of which M holds each
// term twice.
struct GaugeDivergence : LatticeTraits {
  static constexpr const char* name = "gauge_divergence";
  static constexpr ScratchSize scratch_size{7, 0};
  static constexpr int max_fixed = 3, cost = 12;
  CHEXP_OPERANDS(in_links, in_rotation, in_search, out_divergence, out_terms);
  static constexpr unsigned neighbours = 1 << in_links | 1 << in_rotation;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const Field links(io, in_links), rotation(io, in_rotation);
    const int directions = links.directions();
    Matrix<T, S> around(n), m(n);  // M = g around^H
    Link<T, S> g(n), u(n);
    set_zero(around);
    for_index(Bounded<max_lattice_axes>{directions}, [&](int mu) {
      const Hop<1> ahead{{{mu, 1}}}, behind{{{mu, -1}}};
      multiply<accumulate | adjoint_right>(around, rotation.fetch(g, 0, ahead),
                                           links.fetch(u, mu, same_site()));
      multiply<accumulate>(around, rotation.fetch(g, 0, behind), links.fetch(u, mu, behind));
    });
    multiply<adjoint_right>(m, rotation.fetch(g, 0, same_site()), around);
    io.store_entry(out_terms, mul_sub(V(0.5), trace(m).re, V(directions * n)), 0);

    Components<V, S> divergence(n), search(n);
    to_components(divergence, m);
    io.store(out_divergence, divergence, 0);
    io.load(in_search, search, 0);
    io.store_entry(out_terms, algebra_dot(divergence, divergence), 1);
    io.store_entry(out_terms, algebra_dot(divergence, search), 2);
  }
};

// (g, X, length) -> exp(length X) g. A length of zero keeps the bits of g.
struct GaugeStep : LatticeTraits {
  static constexpr const char* name = "gauge_step";
  static constexpr ScratchSize scratch_size{9.5, 4.5};
  static constexpr int max_fixed = 3, cost = 8;
  static constexpr unsigned neighbours = 0;
  CHEXP_OPERANDS(in_links, in_search, in_length, out_rotation);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> g(n), h(n), moved(n);
    const V length = io.template entry<V>(in_length, 0, 0);
    {
      Components<V, S> search(n);
      io.load(in_search, search, 0);
      from_components(h, search);
    }
    fill_flat(h, [&](int k) { return times_i(h.data[k]) * -length; });
    move_link(moved, h, [&]() -> const Matrix<T, S>& { return io.load(in_links, g, 0), g; });
    if constexpr (is_single<V>) {
      remove_drift(moved);
      copy_where(length == V(0), moved, g);
    }
    io.store(out_rotation, moved, 0);
  }
};

using Kernels = KernelList<GaugeDivergence, GaugeStep>;

}  // namespace chexp::CHEXP_TARGET
