// A GPU that runs one block at a time, and in it one thread at a time, from barrier to barrier.
#pragma once

#include <array>
#include <cstring>
#include <span>
#include <type_traits>

#include "program.h"
#include "traffic.h"

namespace executor {

constexpr int max_block_threads = 64;
using Threads = uint64_t;  // a bit for each thread of the block

struct Counts {
  uint64_t instructions[kinds_of_work];
  uint64_t global_bytes, shared_bytes, local_bytes, threads;
  TrafficCounts traffic;
};

// Memory that a kernel may touch. For memory that it may write, this remembers who last used each
// word of four bytes.
struct Region {
  struct Use {
    Threads threads = 0;
    uint32_t since = 0;  // the time of the last barrier that they had passed
  };
  struct Word {
    Use write, reads;
    int64_t block = -1;
    bool has_several_blocks = false;
  };

  uint64_t start, bytes;
  bool writable;
  std::vector<Word> words = {};

  bool holds(uint64_t address, size_t size) const {
    return address >= start && address - start <= bytes && size <= bytes - (address - start);
  }
};

struct Machine;

struct Thread {
  enum State { running, at_barrier, at_shuffle, finished };
  struct Frame {
    const Function* function;
    const Instruction* resume;  // in the caller
    size_t first_slot, first_byte;
  };

  Machine* machine;
  int index;
  State state;
  const Instruction* next;
  uint64_t* slots;  // of the innermost frame
  bool carry;

  Threads partners;  // whom it waits for
  uint32_t since;    // the time of the last barrier that it passed
  uint64_t offered;  // its part in a shuffle, and whose part it wants
  int source;

  std::vector<Frame> frames;
  std::vector<uint64_t> all_slots;
  std::vector<char> stack;
  size_t stack_bytes;

  template <class T>
  T get(const Instruction& instruction, int operand) const {
    const uint64_t bits = slots[instruction.slots[operand]];
    if constexpr (std::is_same_v<T, bool>) return bits & 1;
    T value;
    std::memcpy(&value, &bits, sizeof(T));
    return value;
  }

  template <class T>
  void set(const Instruction& instruction, int operand, T value) {
    uint64_t bits = 0;
    if constexpr (std::is_integral_v<T>)
      bits = value;  // a register may be wider than the type, and then holds the sign too
    else
      std::memcpy(&bits, &value, sizeof(T));
    slots[instruction.slots[operand]] = bits;
  }

  void enter(const Function& function, std::span<const uint64_t> parameters);
  void leave();
  void wait(State where, Threads with);
  // The threads that a mask of lanes names.
  Threads in_warp(uint32_t lanes) const { return Threads{lanes} << (index & -warp_size); }
};

struct Machine {
  std::vector<Region> global;  // set by the caller
  Counts counts = {};
  Traffic traffic;

  // Throws a Fault at the first sign of trouble.
  void launch(const Module& module, const Function& kernel, int64_t blocks, int threads,
              size_t dynamic_shared_bytes, void** arguments);

  // The host's address for an access, once it has been checked.
  void* access(Thread& thread, Space space, uint64_t address, size_t size, bool write);

  int64_t block, grid_size;
  int block_size;
  Region shared;

 private:
  void run_block(const Function& kernel, std::span<const uint64_t> parameters);
  void run(Thread& thread);
  bool release(Thread& thread);
  void check_order(const Thread& thread, Region& region, uint64_t address, size_t size, bool write);
  Threads unordered(const Thread& thread, const Region::Use& use) const;

  std::array<Thread, max_block_threads> threads_;
  std::vector<Region> constants_;  // the module's tables and the kernel's parameters
  uint32_t clock_;
  uint32_t met_[max_block_threads][max_block_threads];  // when two threads last shared a barrier
};

}  // namespace executor
