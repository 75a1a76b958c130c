#include "traffic.h"

#include <algorithm>
#include <bit>

namespace executor {

// An access is aligned, so it lies within one sector.
void Traffic::note(int thread, const Instruction* instruction, uint64_t address, size_t size,
                   bool write) {
  const Sector touched{address / sector_bytes, uint32_t((uint64_t{1} << size) - 1)
                                                   << address % sector_bytes};
  Requests& requests = by_instruction_and_warp_[{instruction, thread / warp_size}];
  const size_t turn = requests.made[thread % warp_size]++;
  if (turn == requests.each.size()) requests.each.emplace_back();
  std::vector<Sector>& sectors = requests.each[turn];
  const auto found = std::ranges::find(sectors, touched.number, &Sector::number);
  if (found == sectors.end())
    sectors.push_back(touched);
  else
    found->bytes |= touched.bytes;
  (write ? written_ : read_)[touched.number] |= touched.bytes;
}

void Traffic::end_block(TrafficCounts& counts) {
  for (const auto& [where, requests] : by_instruction_and_warp_) {
    for (const std::vector<Sector>& sectors : requests.each) {
      int bytes = 0;
      for (const Sector& sector : sectors) bytes += std::popcount(sector.bytes);
      ++counts.requests, counts.sectors += sectors.size();
      counts.ideal_sectors += (bytes + sector_bytes - 1) / sector_bytes;
    }
  }
  by_instruction_and_warp_.clear();
}

void Traffic::end_launch(TrafficCounts& counts) {
  for (auto* sectors : {&read_, &written_}) {
    for (const auto& [number, bytes] : *sectors) counts.bytes_moved += std::popcount(bytes);
    sectors->clear();
  }
}

}  // namespace executor
