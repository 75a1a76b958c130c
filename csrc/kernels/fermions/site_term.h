// The site term of clover fermions. An operand `like` only gives the dtype and N.
#pragma once

#include "core/fermions/site_term.h"
#include "kernels/fermions/spinor_kernel.h"

namespace chexp::CHEXP_TARGET {

// On a GPU a team shares the entries of a site, which lie side by side in the user's layout.
struct SiteTermTraits : SpinorTraits {
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 0;
  static constexpr unsigned neighbours = 0;
};

// body(chirality, colour, colour)
template <class S, class F>
CHEXP_INLINE void share_spin_blocks(S n, const F& body) {
  share_entries(n, [&](int i, int j) { body(0, i, j), body(1, i, j); });
}

// (chi, psi) -> the gradient of Re <chi, A psi> in the packed blocks A, summed over the sources
struct SiteGradient : SiteTermTraits {
  static constexpr const char* name = "site_gradient";
  CHEXP_OPERANDS(in_chi, in_psi, out_gradient);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const auto gradient = io.template entries<Real<T>>(out_gradient, 0);
    share_spin_blocks(n, [&](int chirality, int i, int j) {
      T block[2][2] = {}, mirrored[2][2] = {};  // of chi psi^H
      for_sources(io, in_chi, [&](int source) {
        const auto chi = io.template entries<T>(in_chi, source);
        const auto psi = io.template entries<T>(in_psi, source);
        for_entries(Fixed<2>(), [&](int s, int t) {
          const int a = (2 * chirality + s) * n + i, b = (2 * chirality + t) * n + j;
          block[s][t] = conj_mul_add(psi[b], chi[a], block[s][t]);
          mirrored[s][t] = conj_mul_add(psi[a], chi[b], mirrored[s][t]);
        });
      });
      for_entries(Fixed<2>(), [&](int s, int t) {
        gradient[packed_place(n, i, j, chirality) + 2 * s + t] =
            packed_entry(block[s][t], mirrored[s][t]);
      });
    });
  }
};

// (F, c, a) -> the blocks a + c S. The `adjoint` reads blocks, and writes c times their planes.
struct CloverBlocks : SiteTermTraits {
  static constexpr const char* name = "clover_blocks";
  CHEXP_OPERANDS(in_like, in_given, in_scale, in_diagonal, out_result);
  CHEXP_OPTIONS(adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const Real<T> scale = io.template entry<Real<T>>(in_scale, 0, 0);
    if (io.launch.is_set(Option::adjoint)) return to_planes<T>(n, io, scale);
    const T diagonal = io.template entry<T>(in_diagonal, 0, 0);
    share_entries(n, [&](int i, int j) {
      T planes[6], block[2][2];
      for_index(Fixed<6>(),
                [&](int k) { planes[k] = io.template entries<T>(in_given, k)[i * n + j] * scale; });
      for_index(Fixed<2>(), [&](int chirality) {
        clover_block(block, planes, chirality);
        const auto result = io.template entries<T>(out_result, chirality);
        for_entries(Fixed<2>(), [&](int s, int t) {
          result[block_place(n, s, i, t, j)] =
              s == t && i == j ? block[s][t] + diagonal : block[s][t];
        });
      });
    });
  }

  template <class T, class S, class IO>
  static CHEXP_INLINE void to_planes(S n, IO& io, Real<T> scale) {
    share_entries(n, [&](int i, int j) {
      T planes[6] = {}, block[2][2];
      for_index(Fixed<2>(), [&](int chirality) {
        const auto given = io.template entries<T>(in_given, chirality);
        for_entries(Fixed<2>(),
                    [&](int s, int t) { block[s][t] = given[block_place(n, s, i, t, j)]; });
        add_clover_planes(planes, block, chirality);
      });
      for_index(Fixed<6>(), [&](int k) {
        io.template entries<T>(out_result, k)[i * n + j] = planes[k] * scale;
      });
    });
  }
};

// (blocks) -> their Hermitian parts, packed. The `adjoint` unpacks.
struct PackBlocks : SiteTermTraits {
  static constexpr const char* name = "pack_blocks";
  CHEXP_OPERANDS(in_like, in_given, out_result);
  CHEXP_OPTIONS(adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const bool unpacks = io.launch.is_set(Option::adjoint);
    share_spin_blocks(n, [&](int chirality, int i, int j) {
      const int place = packed_place(n, i, j, chirality),
                mirrored = packed_place(n, j, i, chirality);
      if (unpacks) {
        const auto m = io.template entries<Real<T>>(in_given, 0);
        const auto x = io.template entries<T>(out_result, chirality);
        for_entries(Fixed<2>(), [&](int s, int t) {
          x[block_place(n, s, i, t, j)] =
              unpacked_entry(m[place + 2 * s + t], m[mirrored + 2 * t + s]);
        });
      } else {
        const auto x = io.template entries<T>(in_given, chirality);
        const auto m = io.template entries<Real<T>>(out_result, 0);
        for_entries(Fixed<2>(), [&](int s, int t) {
          m[place + 2 * s + t] =
              packed_entry(x[block_place(n, s, i, t, j)], x[block_place(n, t, j, s, i)]);
        });
      }
    });
  }
};

using Kernels = KernelList<SiteGradient, CloverBlocks, PackBlocks>;

}  // namespace chexp::CHEXP_TARGET
