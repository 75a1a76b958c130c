// The clover field strength F, with one matrix for each plane.
#pragma once

#include "core/lattice/clover.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (U) -> (F, each site's Re <F, F> or with `dual` Re <F, *F>, and beside the latter Re <F, F>), as
// far as they are wanted
struct Clover : LatticeTraits {
  static constexpr const char* name = "clover";
  static constexpr ScratchSize scratch_size{7, 0};
  CHEXP_OPERANDS(in_links, out_strength, out_square, out_energy);
  CHEXP_OPTIONS(dual);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const int d = io.launch.lattice_axes;
    const bool dual = io.launch.is_set(Option::dual);
    Matrix<T, S> h(n);
    Matrix<V, S> partner(n);
    set_zero(partner);
    V sum(0), energy(0);
    for_index(Bounded<0>{plane_count(d)}, [&](int k) {
      const int number = !dual ? k : k % 2 ? dual_plane(k / 2) : k / 2;
      clover(h, Field(io, in_links), plane_with_number(number, d));
      if (!dual || k % 2 == 0) fold(partner, h);
      if (!dual || k % 2) {
        sum = mul_add(V(dual ? 2 * dual_sign(number) : 1), folded_dot(partner, h), sum);
      }
      if (io.launch.has(out_energy)) energy = energy + hermitian_dot(h, h);
      if (!io.launch.has(out_strength)) return;
      fill_flat(h, [&](int place) { return times_i(h.data[place]); });
      io.store(out_strength, h, number);
    });
    if (io.launch.has(out_square)) io.store_entry(out_square, sum);
    if (io.launch.has(out_energy)) io.store_entry(out_energy, energy);
  }
};

// (U, A in the algebra, w) -> w times the gradient in U of Re <A, F>, or with `dual` of Re <*A,
// F>
struct CloverAdjoint : LatticeTraits {
  static constexpr const char* name = "clover_adjoint";
  static constexpr ScratchSize scratch_size{7, 0};
  static constexpr int cost = 160;
  CHEXP_OPERANDS(in_links, in_algebra, in_weight, out_gradient);
  CHEXP_OPTIONS(dual);
  static constexpr unsigned neighbours = 1 << in_links | 1 << in_algebra;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const Bounded<max_lattice_axes> d{io.launch.lattice_axes};
    const bool dual = io.launch.is_set(Option::dual);
    Matrix<T, S> sum(n);
    for_index(d, [&](int mu) {
      set_zero(sum);
      for_index(d, [&](int nu) {
        if (nu == mu) return;
        const int number = plane_number({mu, nu}, d);
        const int sign = (mu < nu ? 1 : -1) * (dual ? dual_sign(number) : 1);
        if (sign < 0) scale(sum, V(-1));
        add_clover_adjoint(sum, Field(io, in_links), Field(io, in_algebra),
                           dual ? dual_plane(number) : number, {mu, nu});
        if (sign < 0) scale(sum, V(-1));
      });
      scale(sum, V(0.25) * io.template entry<V>(in_weight, 0, 0));
      io.store(out_gradient, sum, mu);
    });
  }
};

using Kernels = KernelList<Clover, CloverAdjoint>;

}  // namespace chexp::CHEXP_TARGET
