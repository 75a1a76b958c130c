// The kernels on a lattice that need no exponential, and the samplers. Built together, they share
// their products and random numbers.
#pragma once

#include "kernels/clover.h"
#include "kernels/heatbath.h"
#include "kernels/paths.h"
#include "kernels/random.h"
#include "kernels/staples.h"

namespace chexp::CHEXP_TARGET {

// (U) -> U: from the user's layout into lanes, or back.
struct CopyField : LatticeTraits {
  static constexpr const char* name = "copy_field";
  static constexpr Room room{1, 0};
  static constexpr int max_fixed = 3, cost = 4;
  static constexpr bool cpu_only = true;
  static constexpr unsigned neighbours = 0;
  enum Operands { in_links, out_links, first_output = out_links };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n);
    for (int mu = 0; mu < io.launch.lattice_axes; ++mu) {
      io.load(in_links, u, mu);
      io.store(out_links, u, mu);
    }
  }
};

using Kernels =
    KernelList<Staples, StaplesAdjoint, StapleOverlaps, PlaquetteDeficit, Clover, CloverAdjoint,
               Heatbath, PathSums, CopyField, RandomAlgebra, RandomGroup>;

}  // namespace chexp::CHEXP_TARGET
