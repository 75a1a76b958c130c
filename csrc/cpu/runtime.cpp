#include "cpu/runtime.h"

#include <algorithm>
#include <atomic>
#include <new>
#include <stdexcept>

#if defined(__linux__)
#include <sys/mman.h>
#include <unistd.h>
#endif

namespace chexp {
namespace {

ParallelFor torch_parallel_for = nullptr;
constexpr std::align_val_t cache_line{64};

// Torch gives each thread an equal share, but cores and matrices differ in speed. So a thread that
// has done its own pieces takes what is left of the others', from the far end.
struct SharedWork {
  static constexpr int64_t max_pieces = 1024;

  RangeFunction function;
  void* context;
  int64_t count, pieces;
  std::atomic<bool> taken[max_pieces];

  void take(int64_t piece) {
    if (taken[piece].load(std::memory_order_relaxed) || taken[piece].exchange(true)) return;
    function(count * piece / pieces, count * (piece + 1) / pieces, context);
  }

  static void run(int64_t begin, int64_t end, void* self) {
    SharedWork& work = *static_cast<SharedWork*>(self);
    if (end - begin == work.pieces) return work.function(0, work.count, work.context);
    for (int64_t piece = begin; piece < end; ++piece) work.take(piece);
    for (int64_t back = 1; back <= work.pieces - (end - begin); ++back) {
      work.take((begin - back + work.pieces) % work.pieces);
    }
  }
};

}  // namespace

void set_parallel_for(ParallelFor function) { torch_parallel_for = function; }

void parallel_for(int64_t count, int64_t grain, RangeFunction function, void* context) {
  if (!torch_parallel_for || count < 2 * grain) return function(0, count, context);
  SharedWork work{function, context, count, std::min(count / grain, SharedWork::max_pieces), {}};
  if (torch_parallel_for(0, work.pieces, 1, SharedWork::run, &work) != 0) {
    throw std::runtime_error("torch_chexp: a worker thread failed, most likely for lack of memory");
  }
}

Scratch& Scratch::of_this_thread() {
  static thread_local Scratch scratch;
  return scratch;
}

Scratch::~Scratch() {
  for (size_t k = 0; k < capacity_; ++k) operator delete(buffers_[k].memory, cache_line);
  delete[] buffers_;
}

void* Scratch::push(size_t bytes) {
  if (depth_ == capacity_) {
    Buffer* more = new Buffer[capacity_ + 32]();
    std::copy_n(buffers_, capacity_, more);
    delete[] buffers_;
    buffers_ = more;
    capacity_ += 32;
  }
  Buffer& buffer = buffers_[depth_];
  if (buffer.bytes < bytes) {
    void* larger = operator new(bytes, cache_line);
    operator delete(buffer.memory, cache_line);
    buffer = {larger, bytes};
  }
  ++depth_;
  return buffer.memory;
}

void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  if (bytes < (size_t{4} << 20)) return;
  const auto page = static_cast<uintptr_t>(sysconf(_SC_PAGESIZE));
  const auto begin = (reinterpret_cast<uintptr_t>(data) + page - 1) / page * page;
  const auto end = (reinterpret_cast<uintptr_t>(data) + bytes) / page * page;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // only a hint: may fail
#endif
}

}  // namespace chexp
