// The `io` of kernels/kernel.h for a lattice on the CPU: one site in each lane's block. See
// lane_layout.h for the blocks, and sweep.h for where the neighbours come from.
#pragma once

#include <algorithm>

#include "cpu/moves.h"
#include "cpu/prefetcher.h"
#include "cpu/sweep.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class R>
class Stencil {
  using V = Simd<R>;
  using Place = Sweep::Place;
  static constexpr int width = V::width;

 public:
  const Launch& launch;

  // The operands from `first_output` on are written.
  CHEXP_OUTLINE Stencil(const Sweep& sweep, const Sweep::Pass& pass, int first_output,
                        Scratch& scratch)
      : launch(sweep.launch), sweep_(sweep), pass_(pass), scratch_(scratch) {
    int64_t bytes = 0, largest = 0;
    for (int k = first_output; k < launch.operand_count; ++k) {
      if (!launch.has(k) || launch.operands[k].in_lanes) continue;
      staged_[staged_count_++] = k;
      bytes += sweep.site_bytes[k], largest = std::max(largest, sweep.site_bytes[k]);
    }
    char* next = static_cast<char*>(scratch.push(bytes + largest / width));
    for (int k = 0; k < staged_count_; ++k) {
      lanes_[staged_[k]] = next, next += sweep.site_bytes[staged_[k]];
    }
    bin_ = next;
    for (int k = 0; k < launch.operand_count; ++k) {
      if (sweep.windows[k]) windowed_[windowed_count_++] = k;
    }
  }
  Stencil(const Stencil&) = delete;
  CHEXP_INLINE ~Stencil() { scratch_.pop(); }

  // Also does this site's part in filling the windows. Says whether the kernel is to run here.
  CHEXP_OUTLINE bool move_to(const Site& site) {
    if (site.tile != tile_) enter_tile(site.tile);
    int64_t index[2] = {site.tile * sweep_.layout.tile_sites,
                        (site.tile - pass_.first_tile) * sweep_.layout.tile_sites};
    int64_t coordinates = 0;
    repeats_ = repeated_fields_;
    for (int mu = 0; mu < max_lattice_axes; ++mu) {
      places_[mu] = sweep_.places[mu] + site.x[mu];
      index[0] += places_[mu]->site[0], index[1] += places_[mu]->site[1];
      repeats_ |= places_[mu]->repeats, coordinates += site.x[mu];
    }
    for (int k = 0; k < launch.operand_count; ++k) {
      const Operand& operand = launch.operands[k];
      if (operand.in_lanes) {
        lanes_[k] = operand.data + index[0] * sweep_.site_bytes[k];
      } else if (operand.data) {
        if (sweep_.windows[k]) lanes_[k] = sweep_.windows[k] + index[1] * sweep_.site_bytes[k];
        bases_[k] = address(operand, site);
      }
    }
    if (site.x[0] + pass_.fills_ahead < pass_.fills_until) fill_windows();
    return pass_.computes && launch.sites != (coordinates % 2 ? Sites::even : Sites::odd);
  }

  // Hands what the kernel has stored to the outputs that are in the user's layout.
  CHEXP_OUTLINE void finish() const {
    for (int s = 0; s < staged_count_; ++s) {
      const int k = staged_[s];
      for_runs(k, [&](int64_t shift, int64_t first, Bounded<0> count) {
        char* const base = bases_[k] + shift;
        int64_t own[width];
        // Only one lane writes a site, so that an output may be an input too.
        for (int lane = 0; lane < width && repeats_; ++lane) {
          own[lane] = repeats_ >> lane & 1 ? bin_ - base : offsets_[k][lane];
        }
        Moves<R>::write(reinterpret_cast<const V*>(lanes_[k]) + first, count, base,
                        repeats_ ? own : offsets_[k]);
      });
    }
  }

  template <class T, class S>
  CHEXP_INLINE void load(int operand, Matrix<T, S>& matrix, int block) const {
    const Operand& from = launch.operands[operand];
    if (!from.in_lanes && !sweep_.windows[operand]) {
      return Moves<R>::read(from, bases_[operand] + block * from.block_stride, offsets_[operand],
                            matrix);
    }
    const T* const entries = in_lanes<T>(matrix.n, operand, block);
    fill_flat(matrix, [&](int k) { return entries[k]; });
  }

  template <class T, class S, int Legs>
  CHEXP_INLINE void load_link(int operand, Borrowed<T, S>& link, int block,
                              const Hop<Legs>& hop) const {
    const int in_window = !launch.operands[operand].in_lanes;
    const Sweep::Crossing* crossings[max_lattice_axes] = {};
    int64_t sites = 0;
    bool crosses = false;
    for_index(Fixed<Legs>(), [&](int k) {
      const Leg leg = hop.legs[k];
      if (leg.steps == 0) return;
      const Place* const here = places_[leg.axis];
      sites += here[leg.steps].site[in_window] - here->site[in_window];
      crossings[k] = here[leg.steps].crossing;
      crosses |= crossings[k] != nullptr;
    });
    link.data = in_lanes<T>(link.n, operand, block, sites);
    if (!crosses) return;
    cross(reinterpret_cast<V*>(&link.spare.data[0]), reinterpret_cast<const V*>(link.data),
          2 * link.n * link.n, operand, crossings[0], crossings[1], crossings[2], crossings[3]);
    link.data = link.spare.data;
  }

  template <class T, class S>
  CHEXP_INLINE void store(int operand, const Matrix<T, S>& matrix, int block) const {
    T* const entries = in_lanes<T>(matrix.n, operand, block);
    share_flat(matrix.n, [&](int k) { entries[k] = matrix.data[k]; });
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    const char* base = bases_[operand] + row * from.row_stride + column * from.column_stride;
    return Moves<R>::template entry<U>(from, base, offsets_[operand]);
  }

  CHEXP_INLINE Word<V> word(int operand, int half) const {
    return Moves<R>::word(launch.operands[operand], bases_[operand] + 4 * half, offsets_[operand]);
  }

  template <class U>
  CHEXP_INLINE void store_entry(int operand, const U& value, int column = 0) const {
    reinterpret_cast<U*>(lanes_[operand])[column] = value;
  }

 private:
  template <class T, class S>
  CHEXP_INLINE T* in_lanes(S n, int operand, int block, int64_t sites = 0) const {
    return reinterpret_cast<T*>(lanes_[operand] + sites * sweep_.site_bytes[operand]) +
           block * n * n;
  }

  CHEXP_INLINE const int64_t* site_strides(const Operand& operand) const {
    return operand.batch_strides + launch.axes - launch.lattice_axes;
  }

  CHEXP_INLINE char* address(const Operand& operand, const Site& site) const {
    char* result = operand.data;
    for (int mu = 0; mu < launch.lattice_axes; ++mu) {
      result += site.x[mu] * site_strides(operand)[mu];
    }
    return result;
  }

  CHEXP_OUTLINE void enter_tile(int64_t tile) {
    tile_ = tile;
    repeated_fields_ = sweep_.find_offsets(tile, offsets_);
  }

  // body(bytes into the site, vectors into it, their count), for each stretch that lies together.
  template <class F>
  CHEXP_INLINE void for_runs(int k, const F& body) const {
    const Operand& of = launch.operands[k];
    const int64_t block_bytes = of.rows * of.columns * of.item_bytes;
    const int numbers = block_bytes / sizeof(R);
    const int together = of.plain && of.block_stride == block_bytes ? of.blocks : 1;
    for (int64_t block = 0; block < of.blocks; block += together) {
      body(block * of.block_stride, block * numbers, Bounded<0>{together * numbers});
    }
  }

  CHEXP_INLINE void fill_windows() const {
    const int64_t ahead = pass_.fills_ahead;
    const int64_t sites = places_[0][ahead].site[1] - places_[0]->site[1];
    for (int w = 0; w < windowed_count_; ++w) {
      const int k = windowed_[w];
      const Operand& from = launch.operands[k];
      V* const to = reinterpret_cast<V*>(lanes_[k] + sites * sweep_.site_bytes[k]);
      for_runs(k, [&](int64_t shift, int64_t first, Bounded<0> count) {
        const char* const base = bases_[k] + ahead * site_strides(from)[0] + shift;
        Moves<R>::read(from, base, offsets_[k], to + first, count);
      });
    }
  }

  // Fetches a matrix from beyond the edge of the block, where other lanes hold it.
  template <class... Crossings>
  CHEXP_OUTLINE void cross(V* __restrict to, const V* from, int count, int operand,
                           Crossings... each) const {
    const Sweep::Crossing* const crossings[] = {each...};
    int32_t lanes[width];
    bool one_site = true;
    for_index(Fixed<width>(), [&](int lane) { lanes[lane] = lane; });
    for (const Sweep::Crossing* crossing : crossings) {
      if (!crossing) continue;
      for_index(Fixed<width>(), [&](int lane) { lanes[lane] += crossing->lanes[lane]; });
      one_site &= crossing->one_site;
    }
    if (one_site) {
      const auto order = V::order_of(lanes);
      for (int k = 0; k < count; ++k) to[k] = reordered(from[k], order);
      return;
    }
    const int in_window = !launch.operands[operand].in_lanes;
    int64_t offsets[width];
    for (int lane = 0; lane < width; ++lane) {
      offsets[lane] = lanes[lane] * sizeof(R);
      for (const Sweep::Crossing* crossing : crossings) {
        if (crossing) offsets[lane] += crossing->sites[in_window][lane] * sweep_.site_bytes[operand];
      }
    }
    for (int k = 0; k < count; ++k) {
      to[k] = Moves<R>::gather(reinterpret_cast<const char*>(from + k), offsets);
    }
  }

  const Sweep& sweep_;
  const Sweep::Pass& pass_;
  Scratch& scratch_;
  int staged_[max_operands], staged_count_ = 0, windowed_[max_operands], windowed_count_ = 0;
  char* bin_;  // takes the stores of lanes that repeat another's site

  int64_t tile_ = -1;
  unsigned repeated_fields_ = 0, repeats_ = 0;  // a bit for each lane
  const Place* places_[max_lattice_axes];
  // Each operand at this site: in lanes, and in the user's layout at base + offsets[lane].
  char *lanes_[max_operands] = {}, *bases_[max_operands] = {};
  int64_t offsets_[max_operands][max_lanes];
};

}  // namespace chexp::CHEXP_TARGET
