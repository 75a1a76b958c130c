// The `io` of kernels/kernel.h for one batch entry, read and written straight where it lies.
#pragma once

#include "cuda/pair.cuh"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

constexpr unsigned whole_warp = 0xffffffff;

CHEXP_INLINE char* global(char* pointer) {
  __builtin_assume(__isGlobal(pointer));
  return pointer;
}

template <class Array>
using EntryOf = std::decay_t<decltype(std::declval<Array>().data[0])>;

// Unrolled, so that a team has all its loads in flight together.
template <class S, class Array, class F>
CHEXP_INLINE void share_whole(S n, const Array& array, const F& body) {
  if constexpr (S::team)
    n.share(Fixed<Array::entries>(), body);
  else
    share_range(n, 0, array.rows() * array.columns(), body);
}

// For a kernel that works `by_index`.
struct Scalars {
  const Launch& launch;

  template <class T>
  CHEXP_INLINE T& at(int operand, int64_t bytes) const {
    return *reinterpret_cast<T*>(global(launch.operands[operand].data + bytes));
  }

  template <class R>
  using PairOf = ScalarPair<R>;
  template <class T>
  CHEXP_INLINE Entries<T> entries(int operand, int64_t bytes) const {
    return {Address::of(launch.operands[operand].data + bytes), launch.operands[operand]};
  }
};

template <class S>
class BatchEntry {
 public:
  const Launch& launch;

  // Operands are named by constants, so only the offsets that a kernel uses are computed.
  CHEXP_INLINE BatchEntry(const Launch& work, S n, int64_t index) : launch(work), n_(n) {
    const auto move = [&](int axis, int64_t coordinate) {
      for_index(Fixed<max_operands>(),
                [&](int k) { offsets_[k] += coordinate * launch.operands[k].batch_strides[axis]; });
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

  // Outputs are aligned, and contiguous within a block.
  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    auto* const to = reinterpret_cast<EntryOf<Array>*>(address(operand, block));
    share_whole(n_, array, [&](int k) { to[k] = array.data[k]; });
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
  CHEXP_INLINE void store_entry(int operand, const U& value) const {
    alone(n_, [&] { *reinterpret_cast<U*>(address(operand, 0)) = value; });
  }

 protected:
  CHEXP_INLINE char* address(int operand, int64_t block) const {
    const Operand& of = launch.operands[operand];
    return global(of.data + offsets_[operand] + block * of.block_stride);
  }

 private:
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
      return share_whole(n_, array, [&](int k) { array.data[k] = entries[k]; });
    }
    share_range(n_, 0, count, [&](int k) {
      const char* place = start + k / columns * from.row_stride + k % columns * from.column_stride;
      array.data[k] = with_view_bits(from, by_parts<T>(place));
    });
  }

  const S n_;
  int64_t offsets_[max_operands] = {};
};

}  // namespace chexp::CHEXP_TARGET
