// The `io` of kernels/kernel.h for one batch entry, read and written straight where it lies.
#pragma once

#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

constexpr int warp_threads = 32;
constexpr unsigned whole_warp = 0xffffffff;

template <class S>
class BatchEntry {
 public:
  const Launch& launch;

  // Operands are named by constants, so only the offsets that a kernel uses are computed.
  CHEXP_INLINE BatchEntry(const Launch& work, S n, int64_t index) : launch(work), n_(n) {
    const auto move = [&](int axis, int64_t coordinate) {
      for_index(Fixed<max_operands>(),
                [&](int k) { offsets_[k] += coordinate * launch.operands[k].batch_strides[axis]; });
      at_start_ |= (coordinate == 0) << axis;
      at_end_ |= (coordinate == launch.extents[axis] - 1) << axis;
    };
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

  template <class Array>
  CHEXP_INLINE void load_link(int operand, Array& array, int block, Hop hop) const {
    const Operand& field = launch.operands[operand];
    const auto step = [&](int mu, unsigned at_edge) {
      const int axis = launch.axes - launch.lattice_axes + mu;
      return field.batch_strides[axis] * (at_edge >> axis & 1 ? 1 - launch.extents[axis] : 1);
    };
    const int64_t moved = (hop.goes_up() ? step(hop.up, at_end_) : 0) -
                          (hop.goes_down() ? step(hop.down, at_start_) : 0);
    read(field, address(operand, block) + moved, array);
  }

  // Outputs are aligned, and contiguous within a block.
  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    auto* const to = reinterpret_cast<EntryOf<Array>*>(address(operand, block));
    share_range(n_, 0, array.rows() * array.columns(), [&](int k) { to[k] = array.data[k]; });
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    return by_parts<U>(address(operand, 0) + row * from.row_stride + column * from.column_stride);
  }

  template <class U>
  CHEXP_INLINE void store_entry(int operand, const U& value) const {
    alone(n_, [&] { *reinterpret_cast<U*>(address(operand, 0)) = value; });
  }

 protected:
  template <class Array>
  using EntryOf = std::decay_t<decltype(std::declval<Array>().data[0])>;

  CHEXP_INLINE char* address(int operand, int64_t block) const {
    const Operand& of = launch.operands[operand];
    return global(of.data + offsets_[operand] + block * of.block_stride);
  }

 private:
  static CHEXP_INLINE char* global(char* pointer) {
    __builtin_assume(__isGlobal(pointer));
    return pointer;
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
    if (from.aligned) {
      const T* const entries = reinterpret_cast<const T*>(start);
      return share_range(n_, 0, count, [&](int k) { array.data[k] = entries[k]; });
    }
    share_range(n_, 0, count, [&](int k) {
      const char* place = start + k / columns * from.row_stride + k % columns * from.column_stride;
      array.data[k] = with_view_bits(from, by_parts<T>(place));
    });
  }

  const S n_;
  int64_t offsets_[max_operands] = {};
  unsigned at_start_ = 0, at_end_ = 0;  // a bit for each axis
};

}  // namespace chexp::CHEXP_TARGET
