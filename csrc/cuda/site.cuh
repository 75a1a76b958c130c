// The `io` of kernels/kernel.h for one site of a lattice.
//
// The entries of a block may have any one distance. Where a thread holds its matrices in registers,
// Python gives it the fields that it reads often with their sites fastest, so that a warp's
// accesses lie side by side. What is in the user's layout moves through a stage in shared memory.
//
// A field `in_lanes` also has the even sites of each row before the odd ones. A launch at one
// parity then reads it without gaps.
#pragma once

#include "cuda/stage.cuh"

namespace chexp::CHEXP_TARGET {

template <class T, int N>
struct SiteStage : Stage<T, N> {
  char* addresses[warp_threads];
};

// The compiler cannot see through this. It would keep all that follows from `value` in registers
// for the next use, and spill.
CHEXP_INLINE int afresh(int value) {
  asm volatile("" : "+r"(value));
  return value;
}

template <class T, class S, bool TakesParity>
class Site {
 public:
  const Launch& launch;

  // `together` says that all threads of the warp have a site, and can use the stage.
  CHEXP_INLINE Site(const Launch& work, S n, int64_t index, SiteStage<T, S::capacity>* stage,
                    bool together)
      : launch(work), n_(n), stage_(stage), together_(together) {
    const bool one_parity = TakesParity && launch.has_one_parity();
    int sum = launch.sites == Sites::odd;
    index <<= one_parity;
    for_lattice_axes([&](int back) {
      const int mu = launch.lattice_axes - 1 - back;
      const int64_t length = launch.length_of_box(mu), outer = index / length;
      x_[back] = static_cast<int>(index - outer * length) + launch.margins[mu][0], index = outer;
      sum += x_[back];
    });
    x_[0] += one_parity & sum;  // extents are even, so the next site is in the same row
    for_lattice_axes([&](int back) {
      const int x = x_[back];
      for_operands([&](const Operand& of, int64_t& offset) {
        offset += (back ? x : place_in_row(of, x)) * of.batch_strides[axis_of(back)];
      });
      edges_ |= ((x == 0) + 2 * (x == extent(back) - 1)) << 2 * back;
    });
    CHEXP_ROLLED
    for (int axis = launch.axes - launch.lattice_axes - 1; axis >= 0; --axis) {
      const int64_t outer = index / launch.extents[axis], x = index - outer * launch.extents[axis];
      for_operands(
          [&](const Operand& of, int64_t& offset) { offset += x * of.batch_strides[axis]; });
      index = outer;
    }
  }

  template <class Array>
  CHEXP_INLINE void load(int operand, Array& array, int64_t block = 0) const {
    if constexpr (S::fixed) {
      if (is_staged(operand)) {
        Staged<Array> staged(*stage_, address(operand, block));
        typename Staged<Array>::Entry held[staged.count];
        for_index(staged.count, [&](int k) { held[k] = staged.in_memory(k); });
        for_index(staged.count, [&](int k) { staged.across(k) = held[k]; });
        __syncwarp();
        return for_index(staged.count, [&](int k) { array.data[k] = staged.own(k); });
      }
    }
    read(operand, address(operand, block), array);
  }

  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    char* const start = address(operand, block);
    if constexpr (S::fixed) {
      if (is_staged(operand)) {
        Staged<Array> staged(*stage_, start);
        for_index(staged.count, [&](int k) { staged.own(k) = array.data[k]; });
        __syncwarp();
        return for_index(staged.count, [&](int k) { staged.in_memory(k) = staged.across(k); });
      }
    }
    const int64_t pitch = launch.operands[operand].pitch;
    share_whole(n_, array, [&](int k) { at<EntryOf<Array>>(start + k * pitch) = array.data[k]; });
  }

  // Each leg is at most one step.
  template <class Array, int Legs>
  CHEXP_INLINE void load_link(int operand, Array& array, int block, const Hop<Legs>& hop) const {
    const Operand& field = launch.operands[operand];
    int64_t moved = 0;
    for_index(Fixed<Legs>(), [&](int k) {
      const int back = afresh(launch.lattice_axes - 1 - hop.legs[k].axis);
      moved += one_step(field, back, hop.legs[k].steps) * field.batch_strides[axis_of(back)];
    });
    read(operand, address(operand, block) + moved, array);
  }

  // For any constant steps, which begin with those along the last axis.
  template <class Array>
  CHEXP_INLINE void load_far(int operand, Array& array, int block,
                             const int (&steps)[max_lattice_axes]) const {
    const Operand& field = launch.operands[operand];
    int64_t moved = 0;
    for_index(Fixed<max_lattice_axes>(), [&](int back) {
      if (!steps[back]) return;
      const int sites = steps[back] * steps[back] == 1 ? one_step(field, afresh(back), steps[back])
                                                       : several_steps(field, back, steps[back]);
      moved += sites * field.batch_strides[axis_of(back)];
    });
    read(operand, address(operand, afresh(block)) + moved, array);
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    if (from.is_number) return *reinterpret_cast<const U*>(from.number);
    return at<U>(address(operand, 0) + row * from.row_stride + column * from.column_stride);
  }

  template <class U>
  CHEXP_INLINE U entry_behind(int operand, int mu, int64_t column) const {
    const Operand& from = launch.operands[operand];
    const int back = afresh(launch.lattice_axes - 1 - mu);
    const int64_t moved = one_step(from, back, -1) * from.batch_strides[axis_of(back)];
    return at<U>(address(operand, 0) + moved + column * from.column_stride);
  }

  CHEXP_INLINE uint32_t word(int operand, int half) const {
    return reinterpret_cast<const uint32_t*>(address(operand, 0))[half];
  }

  template <class U>
  CHEXP_INLINE void store_entry(int operand, const U& value, int column = 0,
                                int64_t block = 0) const {
    alone(n_, [&] {
      at<U>(address(operand, block) + column * launch.operands[operand].pitch) = value;
    });
  }

 private:
  // The blocks of a warp's sites, as one run of entries of which each thread moves every 32nd.
  template <class Array>
  class Staged {
   public:
    using Entry = EntryOf<Array>;
    const Fixed<std::extent_v<decltype(Array::data)>> count{};

    CHEXP_INLINE Staged(SiteStage<T, S::capacity>& stage, char* block)
        : stage_(stage), lane_(afresh(threadIdx.x) & (warp_threads - 1)) {
      __syncwarp();  // the last operand has left
      stage.addresses[lane_] = block;
      __syncwarp();
    }

    CHEXP_INLINE Entry& own(int k) const { return of(lane_, k); }
    CHEXP_INLINE Entry& across(int k) const {
      return count % 2 ? of(0, number(k)) : of(number(k) / count, number(k) % count);
    }
    CHEXP_INLINE Entry& in_memory(int k) const {
      return at<Entry>(stage_.addresses[number(k) / count] + number(k) % count * sizeof(Entry));
    }

   private:
    CHEXP_INLINE unsigned number(int k) const { return k * warp_threads + lane_; }
    CHEXP_INLINE Entry& of(unsigned lane, unsigned k) const {
      return reinterpret_cast<Entry*>(stage_.entries)[lane * stage_pitch(count) + k];
    }

    SiteStage<T, S::capacity>& stage_;
    const unsigned lane_;
  };

  template <class U>
  static CHEXP_INLINE U& at(char* place) {
    return *reinterpret_cast<U*>(global(place));
  }

  // Lattice axes are counted back from the last, which makes that of the rows a constant.
  CHEXP_INLINE int axis_of(int back) const { return launch.axes - 1 - back; }
  CHEXP_INLINE int extent(int back) const {
    return static_cast<int>(launch.extents[axis_of(back)]);
  }

  template <class F>
  CHEXP_INLINE void for_lattice_axes(const F& body) const {
    for_index(Fixed<max_lattice_axes>(), [&](int back) {
      if (back < launch.lattice_axes) body(back);
    });
  }

  // Operands are named by constants, so only the offsets that a kernel uses are computed.
  template <class F>
  CHEXP_INLINE void for_operands(const F& body) {
    for_index(Fixed<max_operands>(), [&](int k) { body(launch.operands[k], offsets_[k]); });
  }

  CHEXP_INLINE int place_in_row(const Operand& of, int x) const {
    return TakesParity && of.in_lanes ? (x & 1) * (extent(0) >> 1) + (x >> 1) : x;
  }

  // The distance in sites for -1, 0 or 1 steps.
  CHEXP_INLINE int one_step(const Operand& of, int back, int step) const {
    const bool wraps = edges_ >> (2 * back + (step > 0)) & 1;
    const int sites = step * (wraps ? 1 - extent(back) : 1);
    return TakesParity && !back ? place_in_row(of, x_[0] + sites) - place_in_row(of, x_[0]) : sites;
  }

  CHEXP_INLINE int several_steps(const Operand& of, int back, int steps) const {
    const int length = extent(back), from = afresh(x_[back]), beyond = from + steps % length;
    const int to = beyond + (beyond < 0 ? length : beyond >= length ? -length : 0);
    return back ? to - from : place_in_row(of, to) - place_in_row(of, from);
  }

  CHEXP_INLINE char* address(int operand, int64_t block) const {
    const Operand& of = launch.operands[operand];
    return global(of.data + offsets_[operand] + block * of.block_stride);
  }

  CHEXP_INLINE bool is_staged(int operand) const {
    return together_ && launch.operands[operand].plain;
  }

  template <class Array>
  CHEXP_INLINE void read(int operand, char* start, Array& array) const {
    const int64_t pitch = launch.operands[operand].pitch;
    share_whole(n_, array, [&](int k) { array.data[k] = at<EntryOf<Array>>(start + k * pitch); });
  }

  const S n_;
  SiteStage<T, S::capacity>* const stage_;
  const bool together_;
  int64_t offsets_[max_operands] = {};
  int x_[max_lattice_axes] = {};
  unsigned edges_ = 0;  // two bits for each axis: at its start, and at its end
};

}  // namespace chexp::CHEXP_TARGET
