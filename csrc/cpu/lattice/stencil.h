// The `io` of kernels/kernel.h for a lattice on the CPU: one site in each lane's block. See
// lane_layout.h for the blocks, and sweep.h for where the neighbours come from.
#pragma once

#include <algorithm>

#include "cpu/lattice/sweep.h"
#include "cpu/moves.h"
#include "cpu/prefetcher.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class R>
class Stencil {
  using V = Simd<R>;
  using Place = Sweep::Place;
  static constexpr int width = V::width;

 public:
  const Launch& launch;

  CHEXP_OUTLINE Stencil(const Sweep& sweep, const Sweep::Pass& pass, Scratch& scratch)
      : launch(sweep.launch), sweep_(sweep), pass_(pass), scratch_(scratch) {
    int64_t bytes = 0, largest = 0;
    for (int k = launch.first_output; k < launch.operand_count; ++k) {
      if (!launch.has(k) || launch.operands[k].in_lanes || is_by_lattice(k)) continue;
      staged_[staged_count_++] = k;
      bytes += sweep.site_bytes[k], largest = std::max(largest, sweep.site_bytes[k]);
    }
    char* next = static_cast<char*>(scratch.push(bytes + largest / width));
    for (int k = 0; k < staged_count_; ++k) {
      lanes_[staged_[k]] = next, next += sweep.site_bytes[staged_[k]];
    }
    bin_ = next;
    for (int mu = launch.lattice_axes; mu < max_lattice_axes; ++mu) places_[mu] = sweep.places[mu];
    for (int k = 0; k < launch.operand_count; ++k) {
      const Operand& operand = launch.operands[k];
      if (sweep.windows[k]) windowed_[windowed_count_++] = k;
      row_steps_[k] = {
          operand.in_lanes || sweep.windows[k] ? sweep.site_bytes[k] : 0,
          operand.data && !operand.in_lanes ? operand.batch_strides[launch.axes - 1] : 0};
    }
  }
  Stencil(const Stencil&) = delete;
  CHEXP_INLINE ~Stencil() { scratch_.pop(); }

  // Also does this site's part in filling the windows. Says whether the kernel is to run here.
  // `along_row` promises that the site is one step along the last axis from the one before.
  CHEXP_OUTLINE bool move_to(const Site& site, bool along_row) {
    const int last = launch.lattice_axes - 1;
    if (along_row) {
      for (int k = 0; k < launch.operand_count; ++k) {
        lanes_[k] += row_steps_[k].lanes, bases_[k] += row_steps_[k].base;
      }
      ++places_[last], is_odd_ ^= 1;
      find_steps(last);
    } else {
      enter_row(site);
    }
    repeats_ = row_repeats_ | places_[last]->repeats;
    if (fills()) fill_windows();
    if (row_is_margin_ || places_[last]->is_margin) return false;
    return pass_.computes && launch.sites != (is_odd_ ? Sites::even : Sites::odd);
  }

  // Asks for what the site `next` is the first to touch.
  CHEXP_OUTLINE void prefetch_site(const Site& next, Prefetcher& prefetcher) {
    int64_t sites[2] = {};
    for (int mu = 0; mu < launch.lattice_axes; ++mu) {
      const Place& there = sweep_.places[mu][next.x[mu]];
      for (int k : {0, 1}) sites[k] += there.site[k] - places_[mu]->site[k];
    }
    prefetcher.restart(/*rounds=*/vector_bytes > 32 ? 2 : 1);
    for (int k = 0; k < launch.operand_count; ++k) {
      const Operand& operand = launch.operands[k];
      const int64_t bytes = sweep_.site_bytes[k];
      to_next_[k] = sites[!operand.in_lanes] * bytes;
      if (operand.in_lanes) {
        // A program uses few of the blocks that it keeps in lanes.
        if (!(sweep_.neighbours >> k & 1) && !launch.program)
          prefetcher.add(lanes_[k], to_next_[k], bytes);
        continue;
      }
      if (!operand.data || !operand.plain || !site_strides(operand)[0] || is_by_lattice(k))
        continue;
      int64_t ahead = 0;
      if (sweep_.windows[k]) {
        if (!fills()) continue;
        ahead = pass_.fills_ahead * site_strides(operand)[0];
        prefetcher.add(lanes_[k], to_next_[k] + sites_to_fill() * bytes, bytes);
      }
      const char* const base = address(operand, next);
      for_runs(k, [&](int64_t shift, int64_t, Bounded<0> count) {
        for (int lane = 0; lane < width && count * sizeof(R) >= line_bytes; ++lane) {
          prefetcher.add(base, ahead + shift + offsets_[k][lane], count * sizeof(R));
        }
      });
    }
  }

  CHEXP_INLINE void prepare(bool /*along_row*/) const {}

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

  // Each leg is at most one step.
  template <class T, class S, int Legs>
  CHEXP_INLINE void load_link(int operand, Borrowed<T, S>& link, int block,
                              const Hop<Legs>& hop) const {
    int64_t bytes = 0;
    for_index(Fixed<Legs>(), [&](int k) {
      const Leg leg = hop.legs[k];
      if (leg.steps) bytes += steps_[operand][leg.axis][leg.steps > 0];
    });
    const char* const found = reinterpret_cast<char*>(in_lanes<T>(link.n, operand, block)) + bytes;
    // The next site takes the same hop. The hardware follows larger matrices by itself.
    if constexpr (S::fixed) prefetch(found, to_next_[operand], sizeof(link.spare.data));
    link.data = reinterpret_cast<const T*>(found);
    if (__builtin_expect(bytes & crossing_marks, 0)) {
      link.data = link.spare.data;
      cross(reinterpret_cast<V*>(&link.spare.data[0]), found - (bytes & crossing_marks),
            Moves<R>::numbers_in(link.spare), operand, hop);
    }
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

 protected:
  CHEXP_INLINE bool is_by_lattice(int operand) const {
    return launch.program && launch.program->by_lattice >> operand & 1;
  }

  template <class T, class S>
  CHEXP_INLINE T* in_lanes(S n, int operand, int block) const {
    return reinterpret_cast<T*>(lanes_[operand]) + block * n * n;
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

  CHEXP_INLINE void enter_row(const Site& site) {
    if (site.tile != tile_)
      tile_ = site.tile, repeated_fields_ = sweep_.find_offsets(tile_, offsets_);
    int64_t index[2] = {site.tile * sweep_.layout.tile_sites,
                        (site.tile - pass_.first_tile) * sweep_.layout.tile_sites};
    row_repeats_ = repeated_fields_, is_odd_ = row_is_margin_ = false;
    for (int mu = 0; mu < launch.lattice_axes; ++mu) {
      places_[mu] = sweep_.places[mu] + site.x[mu];
      index[0] += places_[mu]->site[0], index[1] += places_[mu]->site[1];
      if (mu + 1 < launch.lattice_axes) {
        row_repeats_ |= places_[mu]->repeats, row_is_margin_ |= places_[mu]->is_margin;
      }
      is_odd_ ^= site.x[mu] % 2;
      find_steps(mu);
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

  CHEXP_INLINE bool fills() const {
    return places_[0] - sweep_.places[0] + pass_.fills_ahead < pass_.fills_until;
  }

  // From this site to the one that it fills, in a window.
  CHEXP_INLINE int64_t sites_to_fill() const {
    return places_[0][pass_.fills_ahead].site[1] - places_[0]->site[1];
  }

  CHEXP_INLINE void fill_windows() const {
    const int64_t ahead = pass_.fills_ahead, sites = sites_to_fill();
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

  template <int Legs, class F>
  CHEXP_INLINE void for_crossings(const Hop<Legs>& hop, const F& body) const {
    for_index(Fixed<Legs>(), [&](int k) {
      const Leg leg = hop.legs[k];
      if (const auto* crossing = places_[leg.axis][leg.steps].crossing) body(*crossing);
    });
  }

  // Those of Sweep::Crossing, for all legs of a hop together.
  struct Reordering {
    Ints order;
    bool one_site;
  };
  static constexpr int words = sizeof(R) / sizeof(int32_t);

  template <int Legs>
  CHEXP_INLINE Reordering reordering_of(const Hop<Legs>& hop) const {
    Reordering result{{}, true};
    for_index(Fixed<width * words>(), [&](int k) { result.order[k] = k; });
    for_crossings(hop, [&](const Sweep::Crossing& crossing) {
      Ints distances;
      std::memcpy(&distances, crossing.words, sizeof(Ints));
      result.order += distances, result.one_site &= crossing.one_site;
    });
    return result;
  }

  // Fetches a matrix from beyond the edge of the block, where other lanes hold it.
  template <class Count, int Legs>
  CHEXP_OUTLINE void cross(V* to, const char* from, Count count, int operand,
                           const Hop<Legs> hop) const {
    cross(to, from, count, operand, hop, reordering_of(hop));
  }

  template <class Count, int Legs>
  CHEXP_INLINE void cross(V* __restrict to, const char* from, Count count, int operand,
                          const Hop<Legs>& hop, const Reordering& lanes) const {
    const Ints order = lanes.order;
    const auto move = [&](int k) { to[k] = reordered(reinterpret_cast<const V*>(from)[k], order); };
    // Entries are complex, so the count is even.
    if (lanes.one_site)
      return for_range(count, 0, count / 2, [&](int k) { move(2 * k), move(2 * k + 1); });
    const int in_window = !launch.operands[operand].in_lanes;
    int64_t offsets[width];
    for (int lane = 0; lane < width; ++lane) {
      offsets[lane] = order[lane * words] * sizeof(int32_t);
      for_crossings(hop, [&](const Sweep::Crossing& crossing) {
        offsets[lane] += crossing.sites[in_window][lane] * sweep_.site_bytes[operand];
      });
    }
    for (int k = 0; k < count; ++k) to[k] = Moves<R>::gather(from + k * sizeof(V), offsets);
  }

  CHEXP_INLINE void find_steps(int mu) {
    if (launch.program || !pass_.computes) return;
    for (int k = 0; sweep_.neighbours >> k; ++k) {
      const int in_window = !launch.operands[k].in_lanes;
      for (const int forward : {0, 1}) {
        const Place &here = *places_[mu], &there = places_[mu][2 * forward - 1];
        const int64_t sites = there.site[in_window] - here.site[in_window];
        steps_[k][mu][forward] = sites * sweep_.site_bytes[k] + (there.crossing != nullptr);
      }
    }
  }

  const Sweep& sweep_;
  const Sweep::Pass& pass_;
  Scratch& scratch_;
  int staged_[max_operands], staged_count_ = 0, windowed_[max_operands], windowed_count_ = 0;
  char* bin_;  // takes the stores of lanes that repeat another's site

  int64_t tile_ = -1;
  unsigned repeated_fields_ = 0, row_repeats_ = 0, repeats_ = 0;  // a bit for each lane
  bool is_odd_ = false, row_is_margin_ = false;
  const Place* places_[max_lattice_axes] = {};
  // The bytes to the next site either way, plus one if that crosses the edge of the block. The sum
  // for a hop then shows in its low bits whether any leg does.
  int64_t steps_[max_operands][max_lattice_axes][2];
  static constexpr int crossing_marks = 7;
  // Each operand at this site: in lanes, and in the user's layout at base + offsets[lane].
  char *lanes_[max_operands] = {}, *bases_[max_operands] = {};
  int64_t offsets_[max_operands][max_lanes];
  struct {
    int64_t lanes, base;
  } row_steps_[max_operands];
  int64_t to_next_[max_operands] = {};  // bytes to the next site, in lanes
};

}  // namespace chexp::CHEXP_TARGET
