// The sizes of this machine's caches, from which blocks and streaming stores follow.
#pragma once

#include <cstdint>

#include "launch.h"

namespace chexp {

constexpr int line_bytes = 64;

// What one thread can count on, in bytes.
struct Caches {
  int64_t second_level, third_level;
};

Caches caches();

// For tests, which thus reach the ways of large fields with small ones. Returns the former sizes.
Caches assume_caches(Caches sizes);

// A bit for each output that exceeds the caches. Streaming it to memory spares reading its lines
// first.
unsigned streamed_outputs(const Launch& launch);

}  // namespace chexp
