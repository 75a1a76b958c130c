// Fetches the next tile's memory a little at a time, in the pauses of this tile's arithmetic.
//
// Left to the hardware, a tile first waits for its loads, then computes, then waits for its stores.
// A burst of prefetches does no better, as it stalls on the ten or so misses a core keeps open.
#pragma once

#include "core/numbers/lane.h"
#include "launch.h"

namespace chexp::CHEXP_TARGET {

constexpr int line_bytes = 64;

// Into the second level of the cache. The address need not be valid.
CHEXP_INLINE void prefetch(uintptr_t start, int bytes) {
#pragma GCC unroll 32
  for (int k = 0; k < bytes; k += line_bytes)
    __builtin_prefetch(reinterpret_cast<char*>(start + k), 0, 2);
}

CHEXP_INLINE void prefetch(const char* base, int64_t offset, int bytes) {
  prefetch(reinterpret_cast<uintptr_t>(base) + offset, bytes);
}

class Prefetcher {
 public:
  // Forgets what is left. From now on a pause fetches `rounds` times three lines.
  CHEXP_INLINE void restart(int rounds) { count_ = taken_ = 0, next_ = end_ = 0, rounds_ = rounds; }

  CHEXP_INLINE void add(const char* base, int64_t offset, int64_t bytes) {
    const uintptr_t start = reinterpret_cast<uintptr_t>(base) + offset;
    if (count_ < capacity) ranges_[count_++] = {start, start + bytes};
  }

  CHEXP_INLINE void step() {
    if (next_ >= end_) {
      if (taken_ == count_) return;
      next_ = ranges_[taken_].start, end_ = ranges_[taken_++].end;
    }
    for (int k = 0; k < rounds_; ++k, next_ += 3 * line_bytes) prefetch(next_, 3 * line_bytes);
  }

 private:
  static constexpr int capacity = 128;
  int count_ = 0, taken_ = 0, rounds_ = 0;
  uintptr_t next_ = 0, end_ = 0;
  struct Range {
    uintptr_t start, end;
  } ranges_[capacity];
};

}  // namespace chexp::CHEXP_TARGET
