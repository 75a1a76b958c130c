// Fetches the next tile's memory a little at a time, in the pauses of this tile's arithmetic.
//
// Left to the hardware, a tile first waits for its loads, then computes, then waits for its stores.
// A burst of prefetches does no better, as it stalls on the ten or so misses a core keeps open.
#pragma once

#include "core/numbers/lane.h"
#include "launch.h"

namespace chexp::CHEXP_TARGET {

// Into the second level of the cache. The address need not be valid.
CHEXP_INLINE void prefetch(const char* start, int bytes) {
#pragma GCC unroll 16
  for (int k = 0; k < bytes; k += 64) __builtin_prefetch(start + k, 0, 2);
}

class Prefetcher {
 public:
  Prefetcher() = default;

  // Only operands that are read or written straight through take part.
  CHEXP_OUTLINE Prefetcher(const Launch& launch, int width) {
    for (int k = 0; k < launch.operand_count && launch.axes == 1; ++k) {
      const Operand& operand = launch.operands[k];
      if (!operand.data || operand.shared || !operand.plain) continue;
      tiles_[count_++] = {reinterpret_cast<uintptr_t>(operand.data),
                          static_cast<uintptr_t>(operand.batch_strides[0] * width)};
    }
  }

  CHEXP_INLINE void aim_at(int64_t tile) { tile_ = tile, operand_ = 0, next_ = end_ = 0; }

  CHEXP_INLINE void step() {
    if (next_ >= end_) {
      if (operand_ == count_) return;
      const Tiles& tiles = tiles_[operand_++];
      next_ = tiles.start + tile_ * tiles.bytes;
      end_ = next_ + tiles.bytes;
    }
    prefetch(reinterpret_cast<const char*>(next_), 64 * lines);
    next_ += 64 * lines;
  }

 private:
  static constexpr int lines = 9;
  struct Tiles {
    uintptr_t start, bytes;
  } tiles_[max_operands];
  int count_ = 0, operand_ = 0;
  uintptr_t tile_ = 0, next_ = 0, end_ = 0;
};

}  // namespace chexp::CHEXP_TARGET
