#pragma once

#include "core/lattice/link_update.h"
#include "kernels/lattice/plane_weights.h"

namespace chexp::CHEXP_TARGET {

// (U, w, Z, carry) -> (exp(Y) U, Y and C if wanted), for Y = P(C U^H) + carry Z and the staples C
// with weights w. Without Z that is a stout step, and with it a stage of the flow. Z and Y are
// folded, and may be one operand. Only single precision heeds `removes_drift`.
struct SmearingStep : LatticeTraits {
  static constexpr const char* name = "smearing_step";
  static constexpr ScratchSize scratch_size{9.5, 4.5};
  static constexpr int cost = 64;
  CHEXP_OPERANDS(in_links, in_weights, in_exponent, in_carry, out_links, out_exponent, out_staples);
  CHEXP_OPTIONS(removes_drift);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const Field links(io, in_links);
    const auto step = [&](int mu, Matrix<T, S>& c) {
      if (io.launch.has(out_staples)) io.store(out_staples, c, mu);
      Link<T, S> u(n);
      const auto link = [&]() -> const Link<T, S>& { return links.fetch(u, mu, same_site()); };
      Matrix<T, S> h(n);
      multiply<adjoint_right>(h, c, link());
      project_to_hermitian(h);
      Matrix<V, S> folded(n);
      if (io.launch.has(in_exponent)) {
        io.load(in_exponent, folded, mu);
        add_folded(h, io.template entry<V>(in_carry, 0, 0), folded);
      }
      if (io.launch.has(out_exponent)) {
        fold(folded, h);
        io.store(out_exponent, folded, mu);
      }
      move_link(c, h, link);
      if constexpr (is_single<V>) {
        if (io.launch.is_set(Option::removes_drift)) remove_drift(c);
      }
      io.store(out_links, c, mu);
    };
    staple_sums<T>(n, links, plane_weights<T>(io, in_weights), /*with_deficit=*/false, step);
  }
};

using Kernels = KernelList<SmearingStep>;

}  // namespace chexp::CHEXP_TARGET
