// What the kernels on spinors share.
//
// They take one site at a time on both back ends, and read fields where they lie. Their `io` has
//
//   io.entries<U>(operand, block)            those of a block at this site, by one index
//   io.entries<U, d>(operand, block, leg)    the same at most one step away
//   io.with_links<d>(first, second, body)    for links, which a GPU may stage
//   io.wraps<d>(leg), io.row_is_odd()        a row runs along the last axis
//   io.entry<U>(operand, 0, 0)               one number
//   io.in_turn(mu, body)                     the work of one direction
//
// Entries have `pair(k, distance)` for the complex numbers k and k + distance, and `quad(k)` for
// eight successive real ones.
#pragma once

#include "core/fermions/hopping.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

struct SpinorTraits : LatticeTraits {
  static constexpr bool on_spinors = true;
  static constexpr ScratchSize scratch_size{0, 0};
  static constexpr int max_fixed_on_gpu = 4;
  // A bit for each operand with a block for each source, if the sources do not meet. Then the CPU
  // takes a whole row of one source at a time.
  static constexpr unsigned by_source = 0;
  static constexpr unsigned behind = 0;  // those of the `neighbours` that are never read ahead
};

// body(Fixed<d>())
template <class IO, class F>
CHEXP_INLINE void with_dimension(const IO& io, const F& body) {
  if (io.launch.lattice_axes == 4)
    body(Fixed<4>());
  else
    body(Fixed<2>());
}

// body(Fixed<mu>()) for each direction.
template <int D, int Mu = 0, class IO, class F>
CHEXP_INLINE void for_directions(const IO& io, const F& body) {
  io.in_turn(Mu, [&] { body(Fixed<Mu>()); });
  if constexpr (Mu + 1 < D) for_directions<D, Mu + 1>(io, body);
}

template <class IO, class F>
CHEXP_INLINE void for_sources(const IO& io, int operand, const F& body) {
  for_index(Bounded<0>{io.sources(operand)}, body);
}

template <int D, class T, class IO, class Quad, class S>
CHEXP_INLINE void store_spinor(const IO& io, int operand, const SpinorTile<Quad, S>& tile,
                               int source) {
  const auto write = [&](auto&& entries) {
    for_index(Fixed<2>(), [&](int chirality) {
      tile.colours.each([&](int k) {
        const auto pair = chirality ? tile.spins[k].high() : tile.spins[k].low();
        const int n = tile.colours.n, place = chirality * (D / 2) * n + tile.colours[k];
        pair.template store<0>(entries[place]);
        if (D == 4) pair.template store<1>(entries[place + n]);
      });
    });
  };
  if constexpr (on_gpu && S::fixed) {
    WholeBlock<T, D * S::capacity> block;
    write(block.data);
    io.store(operand, block, source);
  } else {
    write(io.template entries<T>(operand, source));
  }
}

template <class IO, class R, class S>
CHEXP_INLINE void store_link(const IO& io, int operand, const LinkTile<R, S>& tile, R factor,
                             int mu) {
  const auto write = [&](auto&& entries) {
    for_entries(Fixed<tile_colours<S>>(), [&](int i, int j) {
      entries[tile.rows[i] * tile.rows.n + tile.columns[j]] = tile.entries[i][j] * factor;
    });
  };
  if constexpr (on_gpu && S::fixed) {
    WholeBlock<Complex<R>, S::capacity * S::capacity> block;
    write(block.data);
    io.store(operand, block, mu);
  } else {
    write(io.template entries<Complex<R>>(operand, mu));
  }
}

}  // namespace chexp::CHEXP_TARGET
