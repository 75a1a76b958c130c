#pragma once

#include "core/lattice/heatbath.h"
#include "core/lattice/staples.h"
#include "core/matrices/group.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (U, beta, key, index of the site) -> U, in place, with new links in one `direction` at the sites
// of one parity. `reflects` makes it overrelaxation.
struct Heatbath : LatticeTraits {
  static constexpr const char* name = "heatbath";
  static constexpr ScratchSize scratch_size{5, 0};
  static constexpr int max_fixed = 3, cost = 16;
  static constexpr bool takes_parity = true;
  CHEXP_OPERANDS(in_links, in_beta, in_key, in_index, out_links);
  CHEXP_OPTIONS(reflects, direction);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const int mu = io.launch.number(Option::direction);
    Matrix<T, S> u(n), staples(n);
    set_zero(staples);
    for_index(Bounded<max_lattice_axes>{io.launch.lattice_axes}, [&](int nu) {
      if (nu == mu) return;
      staple_pair(u, Field(io, in_links), {mu, nu});
      add_scaled(staples, V(1), u);
    });
    io.load(in_links, u, mu);
    {
      Matrix<T, S> loops(n);
      multiply<adjoint_right>(loops, u, staples);
      update_subgroups(u, loops, Update(io.launch.is_set(Option::reflects)),
                       io.template entry<V>(in_beta, 0, 0), Draws<V>(io, in_key, in_index), mu);
    }
    if constexpr (is_single<V>) remove_drift(u);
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
