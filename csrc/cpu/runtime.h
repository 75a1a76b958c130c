// What the CPU kernels of all targets share: threads, scratch memory and a hint to the pager.
#pragma once

#include <cstddef>
#include <cstdint>

namespace chexp {

using RangeFunction = void (*)(int64_t begin, int64_t end, void* context);
// The signature of torch_parallel_for, which returns 0 on success.
using ParallelFor = int32_t (*)(int64_t begin, int64_t end, int64_t grain, RangeFunction, void*);

void set_parallel_for(ParallelFor function);

// Runs `function` on pieces of 0..count of at least `grain`, on torch's threads if they were given.
void parallel_for(int64_t count, int64_t grain, RangeFunction function, void* context);

// A stack of buffers for matrices of run-time size. A tile of 32 x 32 matrices takes 128 KiB, too
// much for the stacks that some threads have. Buffers are kept for the life of the thread.
class Scratch {
 public:
  static Scratch& of_this_thread();
  ~Scratch();

  void* push(size_t bytes);
  void pop() { --depth_; }

 private:
  struct Buffer {
    void* memory;
    size_t bytes;
  };
  Buffer* buffers_ = nullptr;
  size_t depth_ = 0, capacity_ = 0;
};

// Asks for huge pages under a large fresh output, whose page faults would outweigh the kernel.
void advise_huge_pages(void* data, size_t bytes);

}  // namespace chexp
