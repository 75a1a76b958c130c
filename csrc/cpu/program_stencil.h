// The `io` of a programmed kernel on the CPU; see kernels/paths.h.
#pragma once

#include "cpu/stencil.h"

namespace chexp::CHEXP_TARGET {

template <class R>
class ProgramStencil : public Stencil<R> {
  using Base = Stencil<R>;
  using V = Simd<R>;
  using Base::bases_, Base::lanes_, Base::offsets_, Base::places_, Base::repeats_, Base::sweep_;
  static constexpr int width = V::width;

 public:
  using Base::launch;

  CHEXP_OUTLINE ProgramStencil(const Sweep& sweep, const Sweep::Pass& pass, Scratch& scratch)
      : Base(sweep, pass, sweep.launch.program->first_output, scratch), program_(*launch.program) {
    const int64_t slot_bytes = int64_t{program_.slots} * launch.n * launch.n * 2 * sizeof(V);
    int64_t bytes = slot_bytes;
    for_each_by_lattice(0, launch.operand_count, [&](int k) { bytes += sweep.site_bytes[k]; });
    slots_ = static_cast<char*>(scratch.push(bytes));
    char* next = slots_ + slot_bytes;
    for_each_by_lattice(0, launch.operand_count,
                        [&](int k) { lanes_[k] = next, next += sweep.site_bytes[k]; });
  }
  CHEXP_INLINE ~ProgramStencil() { this->scratch_.pop(); }

  // Before the kernel runs at a site.
  CHEXP_OUTLINE void prepare() {
    for_each_by_lattice(0, program_.first_output, [&](int k) {
      if (loaded_tile_ >= 0 && (loaded_tile_ == this->tile_ || launch.operands[k].shared)) return;
      this->for_runs(k, [&](int64_t shift, int64_t first, Bounded<0> count) {
        Moves<R>::read(launch.operands[k], bases_[k] + shift, offsets_[k],
                       reinterpret_cast<V*>(lanes_[k]) + first, count);
      });
    });
    loaded_tile_ = this->tile_;
    if (!(program_.by_lattice >> program_.first_output)) return;
    if (sites_summed_ == 0) {
      for_each_by_lattice(program_.first_output, launch.operand_count,
                          [&](int k) { std::memset(lanes_[k], 0, sweep_.site_bytes[k]); });
    }
    typename V::Raw repeated{};
    for (int lane = 0; lane < width && repeats_; ++lane) repeated[lane] = repeats_ >> lane & 1;
    counts_ = V(repeated) == V(0), lanes_summed_ |= ~repeats_;
  }

  // The sweep gives the sites of a partial sum to one thread, in a fixed order.
  CHEXP_OUTLINE void finish() {
    Base::finish();
    if (++sites_summed_ < sweep_.summed_sites) return;
    for_each_by_lattice(program_.first_output, launch.operand_count, [&](int k) {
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

  CHEXP_INLINE Instructions instructions() const { return program_.instructions(); }

  template <class T, class S>
  CHEXP_INLINE void read(Borrowed<T, S>& link, const Source& source, int k, bool adjoint) const {
    link.data = here<T>(source.operand) + int64_t{source.block + k} * link.n * link.n;
    if (source.moved) {
      link.data = follow(source, link.data, link.spare.data, Moves<R>::numbers_in(link.spare));
    }
    if (__builtin_expect(adjoint, 0)) make_adjoint(link);
  }

  template <class T>
  CHEXP_INLINE T number(const Source& source, int k) const {
    const T* const found = here<T>(source.operand) + source.block + k;
    T spare;
    return source.moved ? *follow(source, found, &spare, Fixed<2>()) : *found;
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

 private:
  template <class F>
  CHEXP_INLINE void for_each_by_lattice(int begin, int end, const F& body) const {
    for (int k = begin; k < end; ++k) {
      if (program_.by_lattice >> k & 1) body(k);
    }
  }

  template <class T>
  CHEXP_INLINE T* here(int operand) const {
    return reinterpret_cast<T*>(operand == slots_operand ? slots_ : lanes_[operand]);
  }

  // Where the source's site has the `count` vectors that this one has at `own`.
  template <class T, class Count>
  CHEXP_INLINE const T* follow(const Source& source, const T* own, T* spare, Count count) const {
    const int operand = source.operand, in_window = !launch.operands[operand].in_lanes;
    int64_t sites = 0;
    uintptr_t crosses = 0;
    Hop<max_lattice_axes> hop;
    for_index(Fixed<max_lattice_axes>(), [&](int mu) {
      const Sweep::Place& there = places_[mu][source.steps[mu]];
      sites += there.site[in_window] - places_[mu]->site[in_window];
      crosses |= reinterpret_cast<uintptr_t>(there.crossing);
      hop.legs[mu] = {mu, source.steps[mu]};
    });
    const char* found = reinterpret_cast<const char*>(own) + sites * sweep_.site_bytes[operand];
    if constexpr (Count::fixed) {
      if (source.is_first && sweep_.prefetches)
        prefetch(found, this->to_next_[operand], count * sizeof(V));
    }
    if (!crosses) return reinterpret_cast<const T*>(found);
    this->cross(reinterpret_cast<V*>(spare), found, count, operand, hop);
    return spare;
  }

  template <class T, class S>
  static CHEXP_OUTLINE void make_adjoint(Borrowed<T, S>& link) {
    copy(link.spare, link);
    take_adjoint(link.spare);
    link.data = link.spare.data;
  }

  const Program& program_;
  char* slots_;
  int64_t loaded_tile_ = -1, sites_summed_ = 0;
  unsigned lanes_summed_ = 0;
  Mask<V> counts_;  // the lanes that do not repeat another's site
};

}  // namespace chexp::CHEXP_TARGET
