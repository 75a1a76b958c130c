// Scratch memory and hints to the pager, for the CPU kernels of all targets.
#pragma once

#include <cstddef>

namespace chexp {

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

// The memory of a stencil's windows. A thread keeps up to 32 MiB of it between launches, since page
// faults would cost more than the window saves.
class WindowMemory {
 public:
  WindowMemory() = default;
  WindowMemory(const WindowMemory&) = delete;
  ~WindowMemory();

  char* take(size_t bytes);  // once

 private:
  void swap(WindowMemory& other);
  void release();
  static WindowMemory& kept();

  char* memory_ = nullptr;
  size_t bytes_ = 0;
};

// False if writing there will make the system clear a new page.
bool is_in_memory(const void* address);

// Asks for huge pages under a large fresh output, whose page faults would outweigh the kernel.
void advise_huge_pages(void* data, size_t bytes);

// Has each of those pages cleared by one thread. The threads of a sweep would reach it together.
void populate_huge_pages(void* data, size_t bytes);

}  // namespace chexp
