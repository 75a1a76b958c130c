// The `io` of kernels/kernel.h on the CPU: a tile of as many batch entries as its vectors have
// lanes. Past the end of the batch, lanes repeat the last entry, and so store the same bits to the
// same place.
#pragma once

#include "cpu/moves.h"
#include "cpu/prefetcher.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class R, int Vectors = 1>
class Tile {
  using V = Simd<R>;
  using Move = Moves<R, Vectors>;

 public:
  static constexpr int width = Vectors * V::width;
  const Launch& launch;

  CHEXP_OUTLINE explicit Tile(const Launch& work) : launch(work) {
    for (int k = 0; k < launch.operand_count; ++k) {
      for (int lane = 0; lane < width; ++lane) {
        offsets_[k][lane] = lane * launch.operands[k].batch_strides[0];
      }
      const Operand& operand = launch.operands[k];
      if (launch.axes == 1 && operand.data && operand.plain && !operand.shared)
        streams_[stream_count_++] = k;
    }
  }

  // Tiles are visited in rising order.
  CHEXP_INLINE void move_to(int64_t first) {
    if (launch.axes > 1 || first + width > launch.count) return locate(first);
    linear_position_ = first;
  }

  // Only operands that are read or written straight through take part.
  CHEXP_INLINE void prefetch_next(Prefetcher& prefetcher) const {
    prefetcher.restart(/*rounds=*/3);
    for (int s = 0; s < stream_count_; ++s) {
      const int64_t bytes = launch.operands[streams_[s]].batch_strides[0] * width;
      prefetcher.add(address(streams_[s], 0), /*offset=*/bytes, bytes);
    }
  }

  template <class Array>
  CHEXP_INLINE void load(int operand, Array& array, int64_t block = 0) const {
    for_index(Fixed<Vectors>(), [&](int k) {
      Move::read(launch.operands[operand], address(operand, block),
                 offsets_[operand] + k * V::width, reinterpret_cast<V*>(&array.data[0]) + k,
                 Move::numbers_in(array));
    });
  }

  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    for_index(Fixed<Vectors>(), [&](int k) {
      Move::write(reinterpret_cast<const V*>(&array.data[0]) + k, Move::numbers_in(array),
                  address(operand, block), offsets_[operand] + k * V::width);
    });
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    const char* base = address(operand, 0) + row * from.row_stride + column * from.column_stride;
    return Moves<R>::template entry<U>(from, base, offsets_[operand]);
  }

  CHEXP_INLINE Word<V> word(int operand, int half) const {
    return Moves<R>::word(launch.operands[operand], address(operand, 0) + 4 * half,
                          offsets_[operand]);
  }

  template <class U>
  CHEXP_INLINE void store_entry(int operand, const U& value) const {
    Moves<R>::write(reinterpret_cast<const V*>(&value), Bounded<0>{sizeof(U) / sizeof(V)},
                    address(operand, 0), offsets_[operand]);
  }

 private:
  CHEXP_INLINE char* address(int operand, int64_t block) const {
    const Operand& of = launch.operands[operand];
    return of.data + linear_position_ * of.batch_strides[0] + block * of.block_stride;
  }

  CHEXP_OUTLINE void locate(int64_t first) {
    linear_position_ = 0;
    int64_t coordinates[max_axes], offsets[max_operands] = {};
    const auto move = [&](int axis, int64_t distance) {
      for (int k = 0; k < launch.operand_count; ++k) {
        offsets[k] += distance * launch.operands[k].batch_strides[axis];
      }
    };
    int64_t rest = first;
    for (int axis = launch.axes - 1; axis >= 0; --axis) {
      coordinates[axis] = rest % launch.extents[axis];
      rest /= launch.extents[axis];
      move(axis, coordinates[axis]);
    }
    for (int lane = 0; lane < width; ++lane) {
      for (int k = 0; k < launch.operand_count; ++k) offsets_[k][lane] = offsets[k];
      if (first + lane + 1 >= launch.count) continue;
      for (int axis = launch.axes - 1;; --axis) {
        const int64_t last = launch.extents[axis] - 1;
        const int64_t distance = coordinates[axis] == last ? -last : 1;
        coordinates[axis] += distance;
        move(axis, distance);
        if (distance > 0) break;
      }
    }
  }

  // While the batch has one axis the offsets stay as they are, and only this moves.
  int64_t linear_position_ = 0;
  int64_t offsets_[max_operands][width];
  int streams_[max_operands], stream_count_ = 0;
};

}  // namespace chexp::CHEXP_TARGET
