// What a GPU kernel takes beside its Launch: one of these.
#pragma once

#include "launch.h"

namespace chexp {

// The batch entries of one launch.
struct Piece {
  int64_t begin, end;
  char* workspace;
};

// Some instructions of a program, for those sites.
struct Chunk : Piece {
  static constexpr int capacity = 26;

  int slots, length;
  Instruction instructions[capacity];
};
static_assert(sizeof(Launch) + sizeof(Chunk) <= 4096);  // what any card takes as arguments

}  // namespace chexp
