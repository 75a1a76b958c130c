#include "cpu/caches.h"

#include <unistd.h>

#include <algorithm>
#include <utility>

#include "cpu/memory.h"
#include "cpu/threads.h"

namespace chexp {
namespace {

// A virtual machine reports the third level of its whole host. Few cores have more than this of it.
constexpr int64_t most_of_third_level = 4 << 20;

Caches ask_system() {
  Caches found{1 << 20, most_of_third_level};
#if defined(_SC_LEVEL2_CACHE_SIZE)
  if (const int64_t bytes = sysconf(_SC_LEVEL2_CACHE_SIZE); bytes > 0) found.second_level = bytes;
  if (const int64_t bytes = sysconf(_SC_LEVEL3_CACHE_SIZE); bytes > 0)
    found.third_level =
        std::min(bytes / std::max(sysconf(_SC_NPROCESSORS_ONLN), 1L), most_of_third_level);
#endif
  return found;
}

Caches known = ask_system();

bool exceeds_caches(int64_t bytes) {
  const int64_t share = known.second_level + known.third_level;
  return bytes > share && bytes > share * thread_count();
}

bool is_also_an_input(const Launch& launch, const Operand& output) {
  return std::any_of(launch.operands, launch.operands + launch.first_output,
                     [&](const Operand& input) { return input.data == output.data; });
}

}  // namespace

Caches caches() { return known; }

Caches assume_caches(Caches sizes) { return std::exchange(known, sizes); }

unsigned streamed_outputs(const Launch& launch) {
  // A program adds to its outputs, and a launch at one parity skips sites.
  if (launch.program || launch.has_one_parity()) return 0;
  unsigned found = 0;
  for (int k = launch.first_output; k < launch.operand_count; ++k) {
    const Operand& output = launch.operands[k];
    const int64_t bytes =
        launch.count * output.blocks * output.rows * output.columns * output.item_bytes;
    if (!output.data || !exceeds_caches(bytes) || is_also_an_input(launch, output)) continue;
    // Clearing a new page brings it into the cache. Only a stencil has its pages cleared long
    // before.
    if (launch.lattice_axes || (output.dense && is_in_memory(output.data + bytes / 2)))
      found |= 1u << k;
  }
  return found;
}

}  // namespace chexp
