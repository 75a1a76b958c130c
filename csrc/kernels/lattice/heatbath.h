#pragma once

#include "core/lattice/heatbath.h"
#include "core/matrices/group.h"
#include "kernels/lattice/plane_weights.h"

namespace chexp::CHEXP_TARGET {

// (U, beta, key, index of the site, weights by plaquette if any) -> U, in place, with new links in
// one `direction` at the sites of one parity. `reflects` makes it overrelaxation, and `keeps_trace`
// an update of U(N).
struct Heatbath : LatticeTraits {
  static constexpr const char* name = "heatbath";
  static constexpr ScratchSize scratch_size{5, 0};
  static constexpr int max_fixed = 3, cost = 16;
  static constexpr bool takes_parity = true, fixes_one = true;
  CHEXP_OPERANDS(in_links, in_beta, in_key, in_index, in_weights, out_links);
  CHEXP_OPTIONS(reflects, keeps_trace, direction);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const int mu = io.launch.number(Option::direction);
    Matrix<T, S> u(n), staples(n);
    set_zero(staples);
    for_index(Bounded<max_lattice_axes>{io.launch.lattice_axes}, [&](int nu) {
      if (nu == mu) return;
      const auto weights = plane_weights<T>(io, in_weights, io.launch.has(in_weights));
      const Field links(io, in_links);
      StapleSpace<T, S> fetched(n);
      auto staple = staple_of<T, S>(fetched, links, {mu, nu});
      staple.whole_above(u);
      add_pair(staples, u, staple, {mu, nu}, weights, [] { return V(1); });
    });
    io.load(in_links, u, mu);
    const bool keeps_trace = io.launch.is_set(Option::keeps_trace);
    {
      Matrix<T, S> loops(n);
      multiply<adjoint_right>(loops, u, staples);
      const auto kind = Update(io.launch.is_set(Option::reflects));
      const V beta = io.template entry<V>(in_beta, 0, 0);
      const Draws<V> draws(io, in_key, in_index);
      update_subgroups(u, loops, kind, beta, draws, mu);
      if (keeps_trace) update_phase(u, loops, kind, beta, draws, mu);
    }
    if constexpr (is_single<V>) remove_drift(u, !keeps_trace);
    io.store(out_links, u, mu);
  }
};

// (U) -> U: from the user's layout into that in which kernels are fastest, or back.
struct CopyField : LatticeTraits {
  static constexpr const char* name = "copy_field";
  static constexpr ScratchSize scratch_size{1, 0};
  static constexpr int max_fixed = 3, cost = 4, max_fixed_on_gpu = 4, max_size_on_gpu = 4;
  static constexpr bool takes_parity = true;
  static constexpr unsigned neighbours = 0;
  CHEXP_OPERANDS(in_links, out_links);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n);
    for_index(Bounded<0>{static_cast<int>(io.launch.operands[in_links].blocks)}, [&](int channel) {
      io.load(in_links, u, channel);
      io.store(out_links, u, channel);
    });
  }
};

using Kernels = KernelList<Heatbath, CopyField>;

}  // namespace chexp::CHEXP_TARGET
