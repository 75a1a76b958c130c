// The `io` of kernels/kernel.h for one batch entry, read and written straight where it lies.
#pragma once

#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

constexpr unsigned whole_warp = 0xffffffff;

CHEXP_INLINE char* global(char* pointer) {
  __builtin_assume(__isGlobal(pointer));
  return pointer;
}

// A lattice kernel reads dozens of matrices. Code for views at each would double its size, so there
// the caller passes only operands that are `aligned`.
template <class S, bool TakesViews = true>
class BatchEntry {
 public:
  const Launch& launch;

  // Operands are named by constants, so only the offsets that a kernel uses are computed.
  // With `one_parity` the index counts only the sites of the launch's parity.
  CHEXP_INLINE BatchEntry(const Launch& work, S n, int64_t index, bool one_parity)
      : launch(work), n_(n) {
    const auto move = [&](int axis, int64_t coordinate) {
      for_index(Fixed<max_operands>(),
                [&](int k) { offsets_[k] += coordinate * launch.operands[k].batch_strides[axis]; });
      edges_ |= ((coordinate == 0) + 2 * (coordinate == launch.extents[axis] - 1)) << 2 * axis;
    };
    if (one_parity) index = of_parity(2 * index);
    CHEXP_ROLLED
    for (int axis = launch.axes - 1; axis > 0; --axis) {
      const int64_t outer = index / launch.extents[axis];
      move(axis, index - outer * launch.extents[axis]);
      index = outer;
    }
    move(0, index);
  }

  template <class Array>
  CHEXP_INLINE void load(int operand, Array& array, int64_t block = 0) const {
    read(launch.operands[operand], address(operand, block), array);
  }

  // Each leg is at most one step.
  template <class Array, int Legs>
  CHEXP_INLINE void load_link(int operand, Array& array, int block, const Hop<Legs>& hop) const {
    const Operand& field = launch.operands[operand];
    int64_t moved = 0;
    for_index(Fixed<Legs>(), [&](int k) {
      int axis = launch.axes - launch.lattice_axes + hop.legs[k].axis;
      asm volatile("" : "+r"(axis));  // or every hop's offset is kept in registers, and spills
      const int step = hop.legs[k].steps;
      const bool wraps = edges_ >> (2 * axis + (step > 0)) & 1;
      moved += step * field.batch_strides[axis] * (wraps ? 1 - launch.extents[axis] : 1);
    });
    read(field, address(operand, block) + moved, array);
  }

  // Outputs are aligned, and contiguous within a block.
  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    auto* const to = reinterpret_cast<EntryOf<Array>*>(address(operand, block));
    share_whole(array, [&](int k) { to[k] = array.data[k]; });
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    return by_parts<U>(address(operand, 0) + row * from.row_stride + column * from.column_stride);
  }

  CHEXP_INLINE uint32_t word(int operand, int half) const {
    return reinterpret_cast<const uint32_t*>(address(operand, 0))[half];
  }

  template <class U>
  CHEXP_INLINE void store_entry(int operand, const U& value, int column = 0) const {
    alone(n_, [&] { reinterpret_cast<U*>(address(operand, 0))[column] = value; });
  }

 protected:
  template <class Array>
  using EntryOf = std::decay_t<decltype(std::declval<Array>().data[0])>;

  CHEXP_INLINE char* address(int operand, int64_t block) const {
    const Operand& of = launch.operands[operand];
    return global(of.data + offsets_[operand] + block * of.block_stride);
  }

 private:
  // Site `first` or the one after it, which share a row since extents are even.
  CHEXP_INLINE int64_t of_parity(int64_t first) const {
    int64_t rest = first, sum = launch.sites == Sites::odd;
    CHEXP_ROLLED
    for (int k = 1; k < launch.lattice_axes; ++k) sum += rest /= launch.extents[launch.axes - k];
    return first + sum % 2;
  }

  // Unrolled, so that a team has all its loads in flight together.
  template <class Array, class F>
  CHEXP_INLINE void share_whole(const Array& array, const F& body) const {
    if constexpr (S::team)
      n_.share(Fixed<Array::entries>(), body);
    else
      share_range(n_, 0, array.rows() * array.columns(), body);
  }

  // Needs only the alignment of one real number.
  template <class U>
  static CHEXP_INLINE U by_parts(const char* place) {
    const auto* parts = reinterpret_cast<const Real<U>*>(place);
    if constexpr (is_complex<U>)
      return {parts[0], parts[1]};
    else
      return parts[0];
  }

  template <class U>
  static CHEXP_INLINE U with_view_bits(const Operand& from, U value) {
    if (from.conjugate) value = conj(value);
    return from.negate ? -value : value;
  }

  template <class Array>
  CHEXP_INLINE void read(const Operand& from, const char* start, Array& array) const {
    using T = EntryOf<Array>;
    const int columns = array.columns(), count = array.rows() * columns;
    if (!TakesViews || from.aligned) {
      const T* const entries = reinterpret_cast<const T*>(start);
      return share_whole(array, [&](int k) { array.data[k] = entries[k]; });
    }
    share_range(n_, 0, count, [&](int k) {
      const char* place = start + k / columns * from.row_stride + k % columns * from.column_stride;
      array.data[k] = with_view_bits(from, by_parts<T>(place));
    });
  }

  const S n_;
  int64_t offsets_[max_operands] = {};
  unsigned edges_ = 0;  // two bits for each axis: at its start, and at its end
};

}  // namespace chexp::CHEXP_TARGET
