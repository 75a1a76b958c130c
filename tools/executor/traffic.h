// Counts what a launch asks of global memory: the sectors of its warps' requests, and its bytes.
#pragma once

#include <cstdint>
#include <map>
#include <unordered_map>
#include <vector>

#include "program.h"

namespace executor {

struct TrafficCounts {
  uint64_t requests, sectors;
  uint64_t ideal_sectors;  // those that would hold each request's bytes if they lay side by side
  uint64_t bytes_moved;    // each address once for reading, and once for writing, in each launch
};

// A request is what the threads of a warp access when each runs one instruction for the k-th time.
class Traffic {
 public:
  bool is_counted = false;  // which is slow

  void note(int thread, const Instruction* instruction, uint64_t address, size_t size, bool write);
  void end_block(TrafficCounts& counts);
  void end_launch(TrafficCounts& counts);

 private:
  static constexpr int sector_bytes = 32;
  struct Sector {
    uint64_t number;
    uint32_t bytes;  // a bit for each
  };
  struct Requests {
    size_t made[warp_size] = {};  // by each thread
    std::vector<std::vector<Sector>> each;
  };

  std::map<std::pair<const Instruction*, int>, Requests> by_instruction_and_warp_;
  std::unordered_map<uint64_t, uint32_t> read_, written_;
};

}  // namespace executor
