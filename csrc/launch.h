// What the bindings hand to a back end: a batch of strided operands.
#pragma once

#include <cstdint>

#include "core/limits.h"
#include "program.h"

namespace chexp {

constexpr int max_axes = 12;
constexpr int max_operands = 11;
constexpr int max_cpu_size = 32;
constexpr int max_cuda_size = 32;

// A tensor of shape (*batch, blocks, rows, columns). Strides are in bytes.
struct Operand {
  char* data;  // null for an optional operand that is left out
  int64_t item_bytes;
  int64_t batch_strides[max_axes];
  int64_t blocks, rows, columns;
  int64_t block_stride, row_stride, column_stride;
  int64_t pitch;  // from each entry of a block to the next, or zero if that is not one distance
  alignas(double) char number[sizeof(double)];  // for a GPU, if it `is_number`
  bool is_number;          // one real number in the host's memory, for all batch entries
  bool conjugate, negate;  // torch's lazy view bits; inputs only
  bool plain;              // each block is contiguous, and neither bit is set
  bool shared;             // all batch strides are zero
  bool aligned;            // plain, and at a multiple of the size of an entry
  bool compact;            // plain, and an int can count the entries from its first to its last
  bool dense;              // aligned, and the blocks of successive batch entries touch
  bool in_lanes;           // a field in the order of cpu/lattice/lane_layout.h, or of cuda/site.cuh
};

// The sites of a lattice at which a kernel runs. `paired` is all of them, but with a field in lanes
// laid out as for one parity.
enum class Sites { all, paired, even, odd };

struct Launch {
  int64_t count;  // product of the extents
  int64_t extents[max_axes];
  int axes;
  int lattice_axes;  // this many trailing batch axes are periodic
  Sites sites;
  int n;                   // matrix size
  int options;             // a bit for each that the kernel names
  const Program* program;  // for a programmed kernel, in the host's memory
  int operand_count, first_output;
  Operand operands[max_operands];
  // So many sites at the start and end of each lattice axis get no results, unless those are in
  // lanes. The rest is the box. A launch at one parity or with a program has none on a GPU.
  int margins[max_lattice_axes][2];

  constexpr bool has(int operand) const { return operands[operand].data; }
  template <class Option>
  constexpr int number(Option last) const {
    return options >> static_cast<int>(last);
  }
  template <class Option>
  constexpr bool is_set(Option flag) const {
    return number(flag) & 1;
  }
  constexpr int64_t length_of_box(int mu) const {
    return extents[axes - lattice_axes + mu] - margins[mu][0] - margins[mu][1];
  }
  constexpr bool has_one_parity() const { return sites == Sites::even || sites == Sites::odd; }
};

}  // namespace chexp
