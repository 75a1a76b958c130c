// Fetches the next tile's memory a little at a time, in the pauses of this tile's arithmetic.
//
// Left to the hardware, a tile first waits for its loads, then computes, then waits for its stores.
// A burst of prefetches does no better, as it stalls on the ten or so misses a core keeps open.
#pragma once

#include <algorithm>
#include <iterator>

#include "core/numbers/lane.h"
#include "cpu/caches.h"

namespace chexp::CHEXP_TARGET {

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
  // A pause fetches one chunk.
  static constexpr int short_chunk = 3 * line_bytes, long_chunk = 9 * line_bytes;

  Prefetcher() = default;
  Prefetcher(const Prefetcher&) = delete;

  // Forgets what is left.
  CHEXP_INLINE void restart(int chunk) { next_ = end_ = chunks_, chunk_ = chunk; }

  CHEXP_INLINE void add(const char* base, int64_t offset, int64_t bytes) {
    uintptr_t start = reinterpret_cast<uintptr_t>(base) + offset, *end = end_;
    const int64_t chunk = chunk_, room = std::end(chunks_) - end;
    for (const uintptr_t last = start + std::min(bytes, room * chunk); start < last; start += chunk)
      *end++ = start;
    end_ = end;
  }

  CHEXP_INLINE void step() {
    if (next_ == end_) return;
    const uintptr_t start = *next_++;
    prefetch(start, short_chunk);
    if (chunk_ == long_chunk) prefetch(start + short_chunk, long_chunk - short_chunk);
  }

 private:
  uintptr_t *next_ = chunks_, *end_ = chunks_;
  int chunk_ = short_chunk;
  uintptr_t chunks_[512];
};

// Prefetches some ranges of memory in equal steps. A step may run past the end of a range.
class RangePrefetcher {
 public:
  CHEXP_INLINE void clear() { count_ = chunks_ = 0; }

  CHEXP_INLINE void add(const char* from, int64_t bytes) {
    if (count_ == capacity) return;
    const auto start = reinterpret_cast<uintptr_t>(from);
    ranges_[count_++] = {start, start + bytes}, chunks_ += (bytes + chunk_bytes - 1) / chunk_bytes;
  }

  CHEXP_INLINE void start(int64_t steps) {
    chunks_per_step_ = static_cast<int>((chunks_ + steps - 1) / steps);
    // What is left of the steps goes to memory that is in the cache.
    ranges_[count_] = {reinterpret_cast<uintptr_t>(this), 0};
    next_ = ranges_, now_ = *next_;
  }

  CHEXP_INLINE void step() {
    uintptr_t place = now_.start;
    for (int k = 0; k < chunks_per_step_; ++k) {
      prefetch(place, chunk_bytes), place += chunk_bytes;
      if (__builtin_expect(place < now_.end, 1)) continue;
      next_ += next_ < ranges_ + count_;
      now_.end = next_->end, place = next_->start;
    }
    now_.start = place;
  }

 private:
  static constexpr int chunk_bytes = 3 * line_bytes, capacity = 16;
  struct Range {
    uintptr_t start, end;
  };

  Range ranges_[capacity + 1], now_;
  const Range* next_;
  int64_t chunks_;
  int count_, chunks_per_step_;
};

}  // namespace chexp::CHEXP_TARGET
