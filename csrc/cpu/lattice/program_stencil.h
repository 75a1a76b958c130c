// The `io` of a programmed kernel on the CPU; see kernels/lattice/paths.h.
#pragma once

#include "cpu/lattice/stencil.h"

namespace chexp::CHEXP_TARGET {

template <class R>
class ProgramStencil : public Stencil<R> {
  using Base = Stencil<R>;
  using V = Simd<R>;
  using Base::for_each_of, Base::bases_, Base::lanes_, Base::offsets_, Base::places_,
      Base::repeats_, Base::sweep_;
  static constexpr int width = V::width;

 public:
  using Base::launch;

  CHEXP_OUTLINE ProgramStencil(const Sweep& sweep, const Sweep::Pass& pass, Scratch& scratch)
      : Base(sweep, pass, scratch), program_(*launch.program) {
    const auto in_vectors = [](int64_t bytes) { return (bytes / sizeof(V) + 1) * sizeof(V); };
    const int64_t views = launch.operand_count + 1 + program_.neighbours;
    const int64_t table_bytes = in_vectors(views * (sizeof(char*) + sizeof(InRow) + sizeof(int)));
    const int64_t slot_bytes = int64_t{program_.slots} * launch.n * launch.n * 2 * sizeof(V);
    int64_t bytes = table_bytes + slot_bytes;
    for (int k = 0; k < launch.operand_count; ++k) {
      block_bytes_[k] = sweep.site_bytes[k] / launch.operands[k].blocks;
    }
    for (int k = 0; k < program_.first_output; ++k) {
      if (!(launch.operands[k].in_lanes || sweep.has_window(k) || this->is_by_lattice(k)))
        only_here_ |= 1u << k;
    }
    const unsigned own_space = only_here_ | program_.by_lattice;
    for_each_of(own_space, [&](int k) { bytes += sweep.site_bytes[k]; });
    const Neighbour* const neighbours = program_.first_neighbour();
    for (int k = 0; k < program_.neighbours; ++k) {
      bytes += bytes_of(neighbours[k]);
    }
    char* next = static_cast<char*>(scratch.push(bytes));
    views_ = reinterpret_cast<char**>(next), rows_ = reinterpret_cast<InRow*>(views_ + views);
    crossing_ = reinterpret_cast<int*>(rows_ + views);
    views_[launch.operand_count] = next + table_bytes;
    next += table_bytes + slot_bytes;
    for_each_of(own_space, [&](int k) { lanes_[k] = next, next += sweep.site_bytes[k]; });
    crossed_ = next;
  }
  CHEXP_INLINE ~ProgramStencil() { this->scratch_.pop(); }

  // Before the kernel runs at a site.
  CHEXP_OUTLINE void prepare(bool along_row) {
    std::copy_n(lanes_, launch.operand_count, views_);
    find_neighbours(along_row);
    for_each_of(only_here_ | (program_.by_lattice & ~sums_), [&](int k) {
      const bool same_lattices = loaded_tile_ == this->tile_ && this->is_by_lattice(k);
      if (same_lattices || (loaded_tile_ >= 0 && launch.operands[k].shared)) return;
      this->for_runs(k, [&](int64_t shift, int64_t first, Bounded<0> count) {
        Moves<R>::read(launch.operands[k], bases_[k] + shift, offsets_[k],
                       reinterpret_cast<V*>(lanes_[k]) + first, count);
      });
    });
    loaded_tile_ = this->tile_;
    if (!sums_) return;
    if (sites_summed_ == 0)
      for_each_of(sums_, [&](int k) { std::memset(lanes_[k], 0, sweep_.site_bytes[k]); });
    typename V::Raw repeated{};
    for (int lane = 0; lane < width && repeats_; ++lane) repeated[lane] = repeats_ >> lane & 1;
    counts_ = V(repeated) == V(0), lanes_summed_ |= ~repeats_;
  }

  // The sweep gives the sites of a partial sum to one thread, in a fixed order.
  CHEXP_OUTLINE void finish() {
    Base::finish();
    if (++sites_summed_ < sweep_.summed_sites) return;
    for_each_of(sums_, [&](int k) {
      const Operand& to = launch.operands[k];
      const V* const sums = reinterpret_cast<V*>(lanes_[k]);
      for (int lane = 0; lane < width; ++lane) {
        for (int64_t block = 0; block < to.blocks && lanes_summed_ >> lane & 1; ++block) {
          R* const parts =
              reinterpret_cast<R*>(bases_[k] + offsets_[k][lane] + block * to.block_stride);
          parts[0] += sums[2 * block].raw[lane], parts[1] += sums[2 * block + 1].raw[lane];
        }
      }
    });
    sites_summed_ = 0, lanes_summed_ = 0;
  }

  CHEXP_INLINE Instructions instructions() const {
    const Instruction* const first = program_.instructions().begin;
    const Range mine = for_this_parity(program_.length, program_.odd_length);
    return {first + mine.begin, first + mine.end};
  }

  template <class T, class S>
  CHEXP_INLINE void read(Borrowed<T, S>& link, const Source& source, int k, bool adjoint) const {
    link.data = here<T>(source.view) + int64_t{source.block + k} * link.n * link.n;
    if constexpr (S::fixed) {
      if (this->follows_hops_ && source.is_ahead) {
        prefetch(reinterpret_cast<const char*>(link.data), this->to_next_[source.operand],
                 sizeof(link.spare.data));
      }
    }
    if (__builtin_expect(adjoint, 0)) make_adjoint(link);
  }

  template <class T>
  CHEXP_INLINE T* vectors(int view, int block, int n) const {
    return here<T>(view) + int64_t{block} * n;
  }

  template <class T>
  CHEXP_INLINE const T& number(const Source& source, int k) const {
    return here<T>(source.view)[source.block + k];
  }

  template <class T, class S>
  CHEXP_INLINE void open(InPlace<T, S>& sum, const Instruction& step) const {
    sum.data = here<T>(step.target_operand) + int64_t{step.target_block} * sum.n * sum.n;
  }

  template <class T, class S>
  CHEXP_INLINE void close(const InPlace<T, S>&, const Instruction&) const {}

  template <class T>
  CHEXP_INLINE void put_number(const Instruction& step, int k, const T& value) const {
    T& to = here<T>(step.target_operand)[step.target_block + k];
    if (program_.by_lattice >> step.target_operand & 1)
      to = select(counts_, to + value, to);
    else
      to = step.accumulates ? to + value : value;
  }

  template <class T, class F>
  CHEXP_INLINE void put_numbers(const Instruction& step, const F& value) const {
    const int count = step.count;
    if (!(program_.by_lattice >> step.target_operand & 1) || repeats_) {
      for (int k = 0; k < count; ++k) put_number(step, k, value(k));
      return;
    }
    T* const sums = here<T>(step.target_operand) + step.target_block;
    for (int k = 0; k < count; ++k) sums[k] = sums[k] + value(k);
  }

 private:
  // What all axes but the last add to a neighbour's place.
  struct InRow {
    int64_t sites;
    bool crosses;
  };

  struct Range {
    int begin, end;
  };

  CHEXP_INLINE Range for_this_parity(int count, int for_odd_sites) const {
    if (program_.odd_length && this->is_odd_) return {count - for_odd_sites, count};
    return {0, count - for_odd_sites};
  }

  template <class T>
  CHEXP_INLINE T* here(int view) const {
    return reinterpret_cast<T*>(views_[view]);
  }

  // Doing this first leaves the program the same branches at every site, which are then predicted.
  CHEXP_INLINE void find_neighbours(bool along_row) {
    const Neighbour* const neighbours = program_.first_neighbour();
    char** const views = views_ + launch.operand_count + 1;
    InRow* const rows = rows_;
    int* const crossing = crossing_;
    const int count = program_.neighbours, last = launch.lattice_axes - 1;
    for (int k = 0; k < count && !along_row; ++k) {
      const int in_window = !launch.operands[neighbours[k].operand].in_lanes;
      InRow found{0, false};
      for (int mu = 0; mu < last; ++mu) {
        const Sweep::Place& there = places_[mu][neighbours[k].steps[mu]];
        found.sites += there.site[in_window] - places_[mu]->site[in_window];
        found.crosses |= there.crossing[0] != nullptr;
      }
      rows[k] = found;
    }
    // Along the last axis, windows and whole fields count alike.
    const Sweep::Place* const place = places_[last];
    const int64_t own = place->site[0], *const site_bytes = sweep_.site_bytes;
    int crossings = 0;
    const Range mine = for_this_parity(count, program_.odd_neighbours);
    for (int k = mine.begin; k < mine.end; ++k) {
      const Sweep::Place& there = place[neighbours[k].steps[last]];
      const int operand = neighbours[k].operand;
      const bool crosses = rows[k].crosses | (there.crossing[0] != nullptr);
      views[k] = lanes_[operand] + (rows[k].sites + there.site[0] - own) * site_bytes[operand];
      crossing[crossings] = k, crossings += crosses;
    }
    char* space = crossed_;
    for (int c = 0; c < crossings; ++c)
      space = bring(neighbours[crossing[c]], views[crossing[c]], space);
  }

  CHEXP_INLINE int64_t bytes_of(const Neighbour& neighbour) const {
    return (32 - __builtin_clz(neighbour.groups)) * neighbour.width *
           block_bytes_[neighbour.operand];
  }

  // Copies a neighbour from other lanes into `space`, and returns what is left of that.
  CHEXP_INLINE char* bring(const Neighbour& neighbour, char*& view, char* space) const {
    const int64_t each = block_bytes_[neighbour.operand], skipped = neighbour.first_block * each;
    const int64_t group = neighbour.width * each;
    Hop<max_lattice_axes> hop;
    for_index(Fixed<max_lattice_axes>(), [&](int mu) { hop.legs[mu] = {mu, neighbour.steps[mu]}; });
    const auto lanes = this->reordering_of(neighbour.operand, hop);
    for (uint32_t left = neighbour.groups; left; left &= left - 1) {
      const int64_t start = __builtin_ctz(left) * group;
      this->cross(reinterpret_cast<V*>(space + start), view + skipped + start,
                  Bounded<0>{static_cast<int>(group / sizeof(V))}, neighbour.operand, hop, lanes);
    }
    view = space - skipped;
    return space + bytes_of(neighbour);
  }

  template <class T, class S>
  static CHEXP_OUTLINE void make_adjoint(Borrowed<T, S>& link) {
    copy(link.spare, link);
    take_adjoint(link.spare);
    link.data = link.spare.data;
  }

  const Program& program_;
  const unsigned sums_ = program_.by_lattice >> program_.first_output << program_.first_output;
  unsigned only_here_ = 0;  // the inputs that no neighbour reads, and that so need no window
  char** views_;            // where each has its block zero
  char* crossed_;           // space for the neighbours that lie in other lanes
  InRow* rows_;
  int* crossing_;
  int64_t block_bytes_[max_operands];
  int64_t loaded_tile_ = -1, sites_summed_ = 0;
  unsigned lanes_summed_ = 0;
  Mask<V> counts_;  // the lanes that do not repeat another's site
};

}  // namespace chexp::CHEXP_TARGET
