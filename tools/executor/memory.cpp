// Checks every load and store: its alignment, its bounds, and that a barrier stands between it and
// any other thread's use of that word, unless both only read. The order in which threads happen to
// run here plays no part in that.
#include <bit>

#include "machine.h"

namespace executor {

void* Machine::access(Thread& thread, Space space, uint64_t address, size_t size, bool write) {
  if (space == Space::shared) address = shared.start + static_cast<uint32_t>(address);
  if (address % size) throw Fault("misaligned address");
  void* const host = reinterpret_cast<void*>(address);
  const auto may_be = [&](Space one) { return space == one || space == Space::generic; };

  if (may_be(Space::shared) && shared.holds(address, size)) {
    check_order(thread, shared, address, size, write);
    counts.shared_bytes += size;
    return host;
  }
  const Region stack{reinterpret_cast<uint64_t>(thread.stack.data()), thread.stack_bytes, true};
  if ((may_be(Space::local) || space == Space::param) && stack.holds(address, size)) {
    counts.local_bytes += space == Space::param ? 0 : size;
    return host;
  }
  for (const Region& region : constants_) {
    const bool readable = may_be(Space::global) || space == Space::param;
    if (readable && !write && region.holds(address, size)) return host;
  }
  // An input may be an output too, and then its reads are tracked.
  for (const bool writable : {true, false}) {
    for (Region& region : global) {
      if (!may_be(Space::global) || region.writable != writable || !region.holds(address, size))
        continue;
      if (write && !writable) throw Fault("write to an input");
      if (writable) check_order(thread, region, address, size, write);
      counts.global_bytes += size;
      if (traffic.is_counted) traffic.note(thread.index, thread.next - 1, address, size, write);
      return host;
    }
  }
  throw Fault("address out of bounds");
}

// The other threads of `use` that have shared no barrier with this one since.
Threads Machine::unordered(const Thread& thread, const Region::Use& use) const {
  Threads result = 0;
  for (Threads rest = use.threads & ~(Threads{1} << thread.index); rest; rest &= rest - 1) {
    const int other = std::countr_zero(rest);
    if (met_[thread.index][other] <= use.since) result |= Threads{1} << other;
  }
  return result;
}

void Machine::check_order(const Thread& thread, Region& region, uint64_t address, size_t size,
                          bool write) {
  const Threads self = Threads{1} << thread.index;
  const uint64_t offset = address - region.start;
  for (uint64_t k = offset / 4; k <= (offset + size - 1) / 4; ++k) {
    Region::Word& word = region.words[k];
    word.has_several_blocks |= word.block >= 0 && word.block != block;
    word.block = block;
    if (word.has_several_blocks) {
      if (write || word.write.threads) throw Fault("race with another block");
      continue;
    }
    if (unordered(thread, word.write)) throw Fault("race with another thread's write");
    if (write) {
      if (unordered(thread, word.reads)) throw Fault("race with another thread's read");
      word.write = {self, thread.since}, word.reads = {};
    } else if (word.reads.since == thread.since) {
      word.reads.threads |= self;
    } else {
      word.reads = {unordered(thread, word.reads) | self, std::max(thread.since, word.reads.since)};
    }
  }
}

}  // namespace executor
