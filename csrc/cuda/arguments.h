// What a GPU kernel takes beside its Launch: one of these.
#pragma once

#include "launch.h"

namespace chexp {

// The batch entries of one launch.
struct Piece {
  int64_t begin, end;
  char* workspace;
};

// Some instructions, at the same few sites of some lattices. No two of them share a partial sum.
struct Chunk {
  static constexpr int capacity = 34;

  Instruction instructions[capacity];
  int length, slots;
  unsigned by_lattice;
  bool sums_have_begun;
  int64_t first_lattice, first_site, sites;
  static constexpr int64_t begin = 0;
  int64_t end;  // the sites of all its lattices
  char* workspace;
};
static_assert(sizeof(Launch) + sizeof(Chunk) <= 4096);  // what any card takes as arguments

}  // namespace chexp
