// The operands of a stencil at one site on the CPU, and their ways between memory and lanes: into
// the windows, into the cache, and out to the results.
#pragma once

#include <algorithm>

#include "cpu/lattice/front.h"
#include "cpu/moves.h"
#include "cpu/prefetcher.h"

namespace chexp::CHEXP_TARGET {

template <class R>
class SiteOperands {
 public:
  const Launch& launch;

  CHEXP_OUTLINE SiteOperands(const Sweep& sweep, const Sweep::Pass& pass, Scratch& scratch)
      : launch(sweep.launch), sweep_(sweep), pass_(pass), scratch_(scratch) {
    int64_t bytes = 0, largest = 0;
    for (int k = launch.first_output; k < launch.operand_count; ++k) {
      if (isa::has_streaming_stores && sweep.streamed >> k & 1 && can_stream(k))
        streamed_ |= 1u << k;
      if (!launch.has(k) || (launch.operands[k].in_lanes && !is_streamed(k)) || is_by_lattice(k))
        continue;
      staged_[staged_count_++] = k;
      bytes += sweep.site_bytes[k], largest = std::max(largest, sweep.site_bytes[k]);
    }
    char* next = static_cast<char*>(scratch.push(bytes + largest));
    for (int k = 0; k < staged_count_; ++k) {
      lanes_[staged_[k]] = next, next += sweep.site_bytes[staged_[k]];
    }
    bin_ = next;
    for (int mu = launch.lattice_axes; mu < max_lattice_axes; ++mu) places_[mu] = sweep.places[mu];
    for (int k = 0; k < launch.operand_count; ++k) {
      const Operand& operand = launch.operands[k];
      if (sweep.has_window(k))
        windowed_[windowed_count_++] = k, windows_[k] = sweep.window_of(k, pass);
      if (operand.in_lanes)
        row_steps_[k] =
            is_streamed(k) ? Steps{0, sweep.site_bytes[k]} : Steps{sweep.site_bytes[k], 0};
      else
        row_steps_[k] = {windows_[k] ? sweep.site_bytes[k] : 0,
                         operand.data ? operand.batch_strides[launch.axes - 1] : 0};
      const bool has_sites =
          operand.in_lanes || (operand.data && operand.plain && site_strides(operand)[0]);
      if (has_sites && !is_by_lattice(k) && !is_streamed(k)) prefetched_ |= 1u << k;
      if (operand.in_lanes) nearby_in_lanes_ |= sweep.neighbours & 1u << k;
    }
  }
  SiteOperands(const SiteOperands&) = delete;
  CHEXP_INLINE ~SiteOperands() {
    if (streamed_) isa::finish_streaming();
    scratch_.pop();
  }

  // Asks for what the site `next` is the first to touch.
  CHEXP_OUTLINE void prefetch_site(const Site& next, Prefetcher& prefetcher, int chunk) {
    int64_t sites[2] = {};
    for (int mu = 0; mu < launch.lattice_axes; ++mu) {
      const Place& there = sweep_.places[mu][next.x[mu]];
      for (int k : {0, 1}) sites[k] += there.site[k] - places_[mu]->site[k];
    }
    prefetcher.restart(chunk);
    if (sweep_.columns) prefetch_column(prefetcher);
    for_each_of(prefetched_ & ~(sweep_.columns ? sweep_.neighbours : 0), [&](int k) {
      const Operand& operand = launch.operands[k];
      const int64_t bytes = sweep_.site_bytes[k];
      const int64_t to_next = sites[!operand.in_lanes] * bytes;
      if (operand.in_lanes) {
        // A program uses few of the blocks that it keeps in lanes.
        if (!launch.program) prefetcher.add(lanes_[k], to_next, bytes);
        return;
      }
      int64_t ahead = 0;
      if (windows_[k]) {
        if (!fills()) return;
        ahead = pass_.fills_ahead * site_strides(operand)[0];
        prefetcher.add(lanes_[k], to_next + sites_to_fill() * bytes, bytes);
      }
      prefetch_runs(k, address(operand, next.x) + ahead, offsets_[k], prefetcher);
    });
    for (int k = 0; k < launch.operand_count && follows_hops_; ++k)
      to_next_[k] = sites[!launch.operands[k].in_lanes] * sweep_.site_bytes[k];
  }

  // Hands what the kernel has stored to the outputs that are in the user's layout, or streamed.
  CHEXP_OUTLINE void finish() const {
    for (int s = 0; s < staged_count_; ++s) {
      const int k = staged_[s];
      if (is_streamed(k)) {
        stream_out(k);
        continue;
      }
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

 protected:
  using V = Simd<R>;
  using Place = Sweep::Place;
  static constexpr int width = V::width;
  static constexpr bool outruns_third_level = vector_bytes > 32;  // of the cache

  template <class F>
  static CHEXP_INLINE void for_each_of(unsigned operands, const F& body) {
    for (; operands; operands &= operands - 1) body(__builtin_ctz(operands));
  }

  CHEXP_INLINE bool is_by_lattice(int operand) const {
    return launch.program && launch.program->by_lattice >> operand & 1;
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

  // Also does this site's part in filling the windows.
  CHEXP_INLINE void move_operands(const Site& site, bool along_row) {
    const int last = launch.lattice_axes - 1;
    if (along_row) {
      for (int k = 0; k < launch.operand_count; ++k) {
        lanes_[k] += row_steps_[k].lanes, bases_[k] += row_steps_[k].base;
      }
      ++places_[last], is_odd_ ^= 1;
    } else {
      enter_row(site);
    }
    repeats_ = row_repeats_ | places_[last]->repeats;
    if (sweep_.columns)
      fill_column();
    else if (fills())
      fill_shared_windows();
  }

  const Sweep& sweep_;
  const Sweep::Pass& pass_;
  Scratch& scratch_;
  // Whether each link that is read also asks for that of the next site.
  const bool follows_hops_ =
      sweep_.prefetches &&
      (sweep_.columns ? outruns_third_level && !sweep_.columns->fits_second_level()
                      : launch.program != nullptr);
  int64_t to_next_[max_operands] = {};  // bytes to that site, in lanes

  int64_t tile_ = -1;
  unsigned repeats_ = 0;  // a bit for each lane
  bool is_odd_ = false, row_is_margin_ = false;
  const Place* places_[max_lattice_axes] = {};
  // Each operand at this site: in lanes, and in the user's layout at base + offsets[lane]. The base
  // of one that is streamed in lanes is where it goes.
  char *lanes_[max_operands] = {}, *bases_[max_operands] = {};
  int64_t offsets_[max_operands][max_lanes];
  char* windows_[max_operands] = {};

 private:
  CHEXP_INLINE const int64_t* site_strides(const Operand& operand) const {
    return operand.batch_strides + launch.axes - launch.lattice_axes;
  }

  CHEXP_INLINE char* address(const Operand& operand, const int64_t* x) const {
    char* result = operand.data;
    for (int mu = 0; mu < launch.lattice_axes; ++mu) result += x[mu] * site_strides(operand)[mu];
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
    }
    for (int k = 0; k < launch.operand_count; ++k) {
      const Operand& operand = launch.operands[k];
      if (operand.in_lanes) {
        (is_streamed(k) ? bases_ : lanes_)[k] = operand.data + index[0] * sweep_.site_bytes[k];
      } else if (operand.data) {
        if (windows_[k]) lanes_[k] = windows_[k] + index[1] * sweep_.site_bytes[k];
        bases_[k] = address(operand, site.x);
      }
    }
  }

  CHEXP_INLINE void prefetch_runs(int k, const char* base, const int64_t* offsets,
                                  Prefetcher& prefetcher) const {
    for_runs(k, [&](int64_t shift, int64_t, Bounded<0> count) {
      for (int lane = 0; lane < width && count * sizeof(R) >= line_bytes; ++lane)
        prefetcher.add(base, shift + offsets[lane], count * sizeof(R));
    });
  }

  // body(operand, its lanes' offsets from its start), for each that has a window.
  template <class F>
  CHEXP_INLINE void for_windows(const Front::Place& slice, const Front::Place& site,
                                const F& body) const {
    for (int w = 0; w < windowed_count_; ++w) {
      int64_t offsets[width];
      for_index(Fixed<width>(), [&](int lane) {
        offsets[lane] = slice.offsets[w * width + lane] + site.offsets[w * width + lane];
      });
      body(windowed_[w], offsets);
    }
  }

  CHEXP_INLINE void fill_window(int k, char* to, const char* base, const int64_t* offsets) const {
    for_runs(k, [&](int64_t shift, int64_t first, Bounded<0> count) {
      Moves<R>::read(launch.operands[k], base + shift, offsets, reinterpret_cast<V*>(to) + first,
                     count);
    });
  }

  CHEXP_INLINE void fill_column() {
    const int64_t number = sites_visited_++;
    if (!windowed_count_) return;
    pass_.front->advance(filled_, number, [&](const auto& slice, const auto& site) {
      for_windows(slice, site, [&](int k, const int64_t* offsets) {
        char* const to = windows_[k] + (slice.in_window + site.in_window) * sweep_.site_bytes[k];
        fill_window(k, to, launch.operands[k].data, offsets);
      });
    });
  }

  CHEXP_INLINE void prefetch_column(Prefetcher& prefetcher) {
    if (!fetched_.passed) pass_.front->advance(fetched_, 0, [](const auto&, const auto&) {});
    const int64_t next = sites_visited_ + launch.has_one_parity();
    pass_.front->advance(fetched_, next, [&](const auto& slice, const auto& site) {
      for_each_of(nearby_in_lanes_, [&](int k) {
        const int64_t bytes = sweep_.site_bytes[k];
        prefetcher.add(launch.operands[k].data, (slice.in_lanes + site.in_lanes) * bytes, bytes);
      });
      for_windows(slice, site, [&](int k, const int64_t* offsets) {
        if (prefetched_ >> k & 1) prefetch_runs(k, launch.operands[k].data, offsets, prefetcher);
      });
    });
  }

  CHEXP_INLINE bool fills() const {
    return places_[0] - sweep_.places[0] + pass_.fills_ahead < pass_.fills_until;
  }

  // From this site to the one that it fills, in a window.
  CHEXP_INLINE int64_t sites_to_fill() const {
    return places_[0][pass_.fills_ahead].site[1] - places_[0]->site[1];
  }

  CHEXP_INLINE void fill_shared_windows() const {
    for (int w = 0; w < windowed_count_; ++w) {
      const int k = windowed_[w];
      const int64_t ahead = pass_.fills_ahead * site_strides(launch.operands[k])[0];
      fill_window(k, lanes_[k] + sites_to_fill() * sweep_.site_bytes[k], bases_[k] + ahead,
                  offsets_[k]);
    }
  }

  CHEXP_INLINE bool is_streamed(int operand) const { return streamed_ >> operand & 1; }

  // Whether a site fills whole lines, in each lane unless it stays in lanes.
  CHEXP_INLINE bool can_stream(int k) const {
    const Operand& to = launch.operands[k];
    const int64_t block_bytes = to.rows * to.columns * to.item_bytes;
    uintptr_t places = reinterpret_cast<uintptr_t>(to.data) | sweep_.site_bytes[k];
    if (!to.in_lanes) {
      if (to.blocks > 1 && to.block_stride != block_bytes) return false;
      places |= to.blocks * block_bytes;
      for (int axis = 0; axis < launch.axes; ++axis) places |= to.batch_strides[axis];
    }
    return places % line_bytes == 0;
  }

  CHEXP_INLINE void stream_out(int k) const {
    if (launch.operands[k].in_lanes)
      return copy_streaming(bases_[k], lanes_[k], sweep_.site_bytes[k]);
    const int64_t bytes = sweep_.site_bytes[k] / width;
    int64_t in_bin[width];
    for (int lane = 0; lane < width; ++lane) in_bin[lane] = lane * bytes;
    Moves<R>::write(reinterpret_cast<const V*>(lanes_[k]),
                    Bounded<0>{static_cast<int>(bytes / sizeof(R))}, bin_, in_bin);
    for (int lane = 0; lane < width; ++lane) {
      if (!(repeats_ >> lane & 1))
        copy_streaming(bases_[k] + offsets_[k][lane], bin_ + in_bin[lane], bytes);
    }
  }

  int staged_[max_operands], staged_count_ = 0, windowed_[max_operands], windowed_count_ = 0;
  char* bin_;  // takes a site on its way to be streamed, or the stores of lanes that repeat one
  unsigned streamed_ = 0, prefetched_ = 0, nearby_in_lanes_ = 0;  // a bit for each operand
  unsigned repeated_fields_ = 0, row_repeats_ = 0;                // and for each lane
  Front::Position filled_, fetched_;
  int64_t sites_visited_ = 0;
  struct Steps {
    int64_t lanes, base;
  } row_steps_[max_operands];
};

}  // namespace chexp::CHEXP_TARGET
