// The `io` of kernels/kernel.h on the CPU: a tile of as many batch entries as its vectors have
// lanes. Past the end of the batch, lanes repeat the last entry, and so store the same bits to the
// same place.
#pragma once

#include <algorithm>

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

  // `streamed` has a bit for each output that would gain from streaming stores.
  CHEXP_OUTLINE Tile(const Launch& work, unsigned streamed) : launch(work) {
    for (int k = 0; k < launch.operand_count; ++k) {
      for (int lane = 0; lane < width; ++lane) {
        offsets_[k][lane] = lane * launch.operands[k].batch_strides[0];
      }
      const Operand& operand = launch.operands[k];
      if (streamed >> k & 1 && can_stream(operand))
        streamed_ |= 1u << k;
      else if (launch.axes == 1 && operand.data && operand.plain && !operand.shared)
        prefetched_[prefetched_count_++] = k;
    }
  }
  Tile(const Tile&) = delete;
  CHEXP_INLINE ~Tile() {
    if (streamed_) isa::finish_streaming();
  }

  // Tiles are visited in rising order.
  CHEXP_INLINE void move_to(int64_t first) {
    if (launch.axes > 1 || first + width > launch.count) return locate(first);
    linear_position_ = first;
  }

  // Only operands that are read or written straight through take part.
  CHEXP_INLINE void prefetch_next(Prefetcher& prefetcher) const {
    prefetcher.restart(Prefetcher::long_chunk);
    for (int s = 0; s < prefetched_count_; ++s) {
      const int64_t bytes = launch.operands[prefetched_[s]].batch_strides[0] * width;
      prefetcher.add(address(prefetched_[s], 0), std::max(bytes, least_lead), bytes);
    }
  }

  template <class Array>
  CHEXP_INLINE void load(int operand, Array& array, int64_t block = 0) const {
    if constexpr (is_number<decltype(array.n)>) {
      if (is_successive(operand))
        return void(array.data[0] = load_successive<R>(address(operand, block)));
    }
    for_index(Fixed<Vectors>(), [&](int k) {
      Move::read(launch.operands[operand], address(operand, block),
                 offsets_[operand] + k * V::width, reinterpret_cast<V*>(&array.data[0]) + k,
                 Move::numbers_in(array));
    });
  }

  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    const bool streams = streamed_ >> operand & 1;
    char* const to = streams ? staged_ : address(operand, block);
    if constexpr (is_number<decltype(array.n)>) {
      if (is_successive(operand)) return store_successive(to, array.data[0]);
    }
    for_index(Fixed<Vectors>(), [&](int k) {
      Move::write(reinterpret_cast<const V*>(&array.data[0]) + k, Move::numbers_in(array), to,
                  offsets_[operand] + k * V::width);
    });
    if (streams) stream_out(operand);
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
  // Memory takes longer to answer than a small tile takes.
  static constexpr int64_t least_lead = 2048;

  CHEXP_INLINE bool is_successive(int operand) const {
    return is_linear_ && launch.operands[operand].dense;
  }

  // Whether a tile fills whole lines. Larger matrices do not wait for memory.
  CHEXP_INLINE bool can_stream(const Operand& to) const {
    const int64_t bytes = to.batch_strides[0] * width;
    return isa::has_streaming_stores && to.dense && to.blocks == 1 && launch.n > 1 &&
           bytes <= int64_t{sizeof(staged_)} &&
           (reinterpret_cast<uintptr_t>(to.data) | bytes) % line_bytes == 0;
  }

  CHEXP_OUTLINE void stream_out(int operand) const {
    copy_streaming(address(operand, 0), staged_, launch.operands[operand].batch_strides[0] * width);
  }

  CHEXP_INLINE char* address(int operand, int64_t block) const {
    const Operand& of = launch.operands[operand];
    return of.data + linear_position_ * of.batch_strides[0] + block * of.block_stride;
  }

  CHEXP_OUTLINE void locate(int64_t first) {
    if (streamed_) isa::finish_streaming();
    linear_position_ = 0, streamed_ = 0, is_linear_ = false;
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
  bool is_linear_ = true;
  int64_t offsets_[max_operands][width];
  int prefetched_[max_operands], prefetched_count_ = 0;
  unsigned streamed_ = 0;
  alignas(line_bytes) mutable char staged_[2 * 6 * 6 * Vectors * vector_bytes];
};

}  // namespace chexp::CHEXP_TARGET
