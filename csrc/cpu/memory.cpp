#include "cpu/memory.h"

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <new>
#include <utility>

#include "cpu/caches.h"
#include "cpu/threads.h"

#if defined(__linux__)
#include <sys/mman.h>
#include <unistd.h>
#endif

namespace chexp {
namespace {

constexpr std::align_val_t cache_line{line_bytes};
constexpr size_t max_kept_window_bytes = size_t{32} << 20;
constexpr size_t huge_page_bytes = size_t{2} << 20;

void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  const auto page = static_cast<uintptr_t>(sysconf(_SC_PAGESIZE));
  const auto begin = (reinterpret_cast<uintptr_t>(data) + page - 1) / page * page;
  const auto end = (reinterpret_cast<uintptr_t>(data) + bytes) / page * page;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // only a hint: may fail
#endif
}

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
  if (bytes == 0) return nullptr;
  swap(kept());
  if (bytes_ >= bytes) return memory_;
  release();
  // Small pages would compete for some sets of the cache that a column's window is cut to fit.
  const bool is_large = bytes >= huge_page_bytes / 2;
  if (is_large) bytes = (bytes + huge_page_bytes - 1) / huge_page_bytes * huge_page_bytes;
  void* found = nullptr;
  if (posix_memalign(&found, is_large ? huge_page_bytes : line_bytes, bytes))
    throw std::bad_alloc();
  if (is_large) ask_for_huge_pages(found, bytes);
  bytes_ = bytes;
  return memory_ = static_cast<char*>(found);
}

void WindowMemory::release() { std::free(std::exchange(memory_, nullptr)), bytes_ = 0; }

WindowMemory::~WindowMemory() {
  if (bytes_ > kept().bytes_ && bytes_ <= max_kept_window_bytes) swap(kept());
  release();
}

bool is_in_memory([[maybe_unused]] const void* address) {
#if defined(__linux__)
  const auto page = static_cast<uintptr_t>(sysconf(_SC_PAGESIZE));
  void* const start = reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(address) / page * page);
  unsigned char state = 0;
  return mincore(start, 1, &state) == 0 && state & 1;
#else
  return false;
#endif
}

void advise_huge_pages(void* data, size_t bytes) {
  if (bytes >= 2 * huge_page_bytes) ask_for_huge_pages(data, bytes);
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
