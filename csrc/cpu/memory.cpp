#include "cpu/memory.h"

#include <algorithm>
#include <cstdint>
#include <new>

#include "cpu/threads.h"

#if defined(__linux__)
#include <sys/mman.h>
#include <unistd.h>
#endif

namespace chexp {
namespace {

constexpr std::align_val_t cache_line{64};
constexpr size_t max_kept_window_bytes = size_t{32} << 20;
constexpr size_t huge_page_bytes = size_t{2} << 20;

}  // namespace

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

WindowMemory& WindowMemory::kept() {
  static thread_local WindowMemory memory;
  return memory;
}

void WindowMemory::swap(WindowMemory& other) {
  std::swap(memory_, other.memory_), std::swap(bytes_, other.bytes_);
}

// The kept memory is taken away while in use: a signal handler may start another launch.
char* WindowMemory::take(size_t bytes) {
  if (kept().bytes_ >= bytes) {
    swap(kept());
  } else {
    memory_ = static_cast<char*>(operator new(bytes, cache_line)), bytes_ = bytes;
    advise_huge_pages(memory_, bytes);
  }
  return memory_;
}

WindowMemory::~WindowMemory() {
  if (bytes_ > kept().bytes_ && bytes_ <= max_kept_window_bytes) swap(kept());
  operator delete(memory_, cache_line);
}

void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  if (bytes < 2 * huge_page_bytes) return;
  const auto page = static_cast<uintptr_t>(sysconf(_SC_PAGESIZE));
  const auto begin = (reinterpret_cast<uintptr_t>(data) + page - 1) / page * page;
  const auto end = (reinterpret_cast<uintptr_t>(data) + bytes) / page * page;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // only a hint: may fail
#endif
}

void populate_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_POPULATE_WRITE)
  const auto start = reinterpret_cast<uintptr_t>(data);
  uintptr_t first = (start + huge_page_bytes - 1) / huge_page_bytes;
  const int64_t pages = (start + bytes) / huge_page_bytes - first;
  const auto populate = [](int64_t begin, int64_t end, void* first_page) {
    const uintptr_t address = (*static_cast<uintptr_t*>(first_page) + begin) * huge_page_bytes;
    madvise(reinterpret_cast<void*>(address), (end - begin) * huge_page_bytes, MADV_POPULATE_WRITE);
  };
  if (pages > 1 && thread_count() > 1) parallel_for(pages, /*grain=*/1, populate, &first);
#endif
}

}  // namespace chexp
