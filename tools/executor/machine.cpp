// Runs the threads of a grid, and checks that they meet at their barriers.
#include "machine.h"

#include <algorithm>

namespace executor {
namespace {

constexpr size_t max_stack_bytes = 512 << 10;  // as on a GPU

// Aligned as well as any instruction needs.
struct alignas(16) Chunk {
  char bytes[16];
};

Region allocate(std::vector<Chunk>& memory, size_t bytes, bool writable) {
  memory.resize(bytes / sizeof(Chunk) + 1);
  return {reinterpret_cast<uint64_t>(memory.data()), bytes, writable};
}

}  // namespace

void Thread::enter(const Function& function, std::span<const uint64_t> parameters) {
  if (parameters.size() != function.parameter_bytes.size()) throw Fault("wrong parameter count");
  const Frame frame{&function, next, all_slots.size(), stack_bytes};
  frames.push_back(frame);
  stack_bytes += (function.frame_bytes + sizeof(Chunk) - 1) / sizeof(Chunk) * sizeof(Chunk);
  if (stack_bytes > stack.size()) throw Fault("stack overflow");
  char* memory = stack.data() + frame.first_byte;
  std::memset(memory, poison, function.frame_bytes);
  all_slots.insert(all_slots.end(), function.initial_slots.begin(), function.initial_slots.end());
  slots = all_slots.data() + frame.first_slot;
  for (const auto& [source, slot, position] : function.bindings) {
    using enum Function::Binding::Source;
    slots[slot] = source == frame_memory   ? reinterpret_cast<uint64_t>(memory + position)
                  : source == parameter    ? parameters[position]
                  : source == thread_index ? index
                  : source == block_index  ? machine->block
                  : source == block_size   ? machine->block_size
                                           : machine->grid_size;
  }
  next = function.code.data();
}

void Thread::leave() {
  const Frame frame = frames.back();
  frames.pop_back();
  all_slots.resize(frame.first_slot);
  stack_bytes = frame.first_byte;
  next = frame.resume;
  if (frames.empty())
    state = finished;
  else
    slots = all_slots.data() + frames.back().first_slot;
}

void Thread::wait(State where, Threads with) {
  if (!(with >> index & 1)) throw Fault("the thread is not in its own mask");
  state = where, partners = with;
}

void Machine::launch(const Module& module, const Function& kernel, int64_t blocks, int threads,
                     size_t dynamic_shared_bytes, void** arguments) {
  if (threads > max_block_threads) throw Fault("the executor takes no block this large");
  grid_size = blocks, block_size = threads;
  std::vector<Chunk> shared_memory;
  shared = allocate(shared_memory, kernel.static_shared_bytes + dynamic_shared_bytes, true);

  constants_.clear();
  std::vector<std::vector<Chunk>> copies(kernel.parameter_bytes.size());
  std::vector<uint64_t> parameters;
  for (size_t k = 0; k < copies.size(); ++k) {
    constants_.push_back(allocate(copies[k], kernel.parameter_bytes[k], false));
    std::memcpy(copies[k].data(), arguments[k], kernel.parameter_bytes[k]);
    parameters.push_back(constants_.back().start);
  }
  for (const auto& [name, bytes] : module.tables) {
    constants_.push_back({reinterpret_cast<uint64_t>(bytes.data()), bytes.size(), false});
  }

  for (Region& region : global) region.words.assign(region.writable ? region.bytes / 4 + 1 : 0, {});
  for (block = 0; block < blocks; ++block) {
    std::memset(shared_memory.data(), poison, shared.bytes);
    shared.words.assign(shared.bytes / 4 + 1, {});
    run_block(kernel, parameters);
    traffic.end_block(counts.traffic);
  }
  traffic.end_launch(counts.traffic);
}

void Machine::run_block(const Function& kernel, std::span<const uint64_t> parameters) {
  const std::span threads(threads_.data(), block_size);
  clock_ = 0;
  std::memset(met_, 0, sizeof(met_));
  for (Thread& thread : threads) {
    thread.machine = this, thread.index = &thread - threads.data();
    thread.state = Thread::running, thread.since = 0, thread.stack_bytes = 0;
    thread.frames.clear(), thread.all_slots.clear(), thread.stack.resize(max_stack_bytes);
    thread.enter(kernel, parameters);
  }
  counts.threads += block_size;
  for (bool progress = true; progress;) {
    for (Thread& thread : threads) run(thread);
    progress = false;
    for (Thread& thread : threads) progress |= release(thread);
  }
  for (const Thread& thread : threads) {
    if (thread.state == Thread::finished) continue;
    throw Fault("thread " + std::to_string(thread.index) + " waits for threads that never reach `" +
                std::string(thread.next[-1].text) + "`");
  }
}

void Machine::run(Thread& thread) {
  const Instruction* current = nullptr;
  try {
    while (thread.state == Thread::running) {
      current = thread.next++;
      current->reached = true;
      ++counts.instructions[current->work];
      if (current->guard < 0 || (thread.slots[current->guard] & 1) == current->wanted) {
        current->run(thread, *current);
      }
    }
  } catch (const Fault& fault) {
    throw Fault(fault.what() + (" at `" + std::string(current->text)) + "` in thread " +
                std::to_string(thread.index) + " of block " + std::to_string(block));
  }
}

// Lets a waiting thread and its partners go on, if all wait at one instruction for each other.
bool Machine::release(Thread& first) {
  const Thread::State where = first.state;
  if (where != Thread::at_barrier && where != Thread::at_shuffle) return false;
  std::vector<Thread*> group;
  for (int k = 0; k < max_block_threads; ++k) {
    if (!(first.partners >> k & 1)) continue;
    Thread& other = threads_[k];
    if (k >= block_size || other.state != where || other.next != first.next ||
        other.partners != first.partners) {
      return false;
    }
    group.push_back(&other);
  }
  ++clock_;
  for (Thread* thread : group) {
    thread->state = Thread::running;
    if (where == Thread::at_shuffle) {
      thread->set(thread->next[-1], 0, threads_[thread->source].offered);
      continue;  // a shuffle does not order accesses to memory
    }
    thread->since = clock_;
    for (const Thread* other : group) met_[thread->index][other->index] = clock_;
  }
  return true;
}

}  // namespace executor
