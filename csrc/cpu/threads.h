// Spreads a batch over as many threads as torch is set to use.
#pragma once

#include <cstdint>

namespace chexp {

using RangeFunction = void (*)(int64_t begin, int64_t end, void* context);

// Functions of the torch that is loaded, or null where it has none.
struct TorchThreads {
  int (*count)();  // at::get_num_threads, which also passes the setting on to a new thread
  // torch_parallel_for, which returns 0 on success.
  int32_t (*parallel_for)(int64_t begin, int64_t end, int64_t grain, RangeFunction, void* context);
  // GOMP_parallel of torch's OpenMP runtime, for the releases without the above.
  void (*openmp_team)(void (*body)(void*), void* context, unsigned threads, unsigned flags);
};

// The pool is given up in any process that is forked from this one, since its threads do not exist
// there and OpenMP would wait for them for ever. Without a pool, each call starts its own threads.
void use_threads(const TorchThreads& threads);

// How many threads a launch may use.
int thread_count();

// Runs `function` on pieces of 0..count of at least `grain`.
void parallel_for(int64_t count, int64_t grain, RangeFunction function, void* context);

}  // namespace chexp
