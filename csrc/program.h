// What a programmed kernel does at each site. lattice/_stencil/encoding.py writes these structs.
#pragma once

#include <cstdint>

#include "core/limits.h"

namespace chexp {

// An operand at another site, and which of its blocks are read there.
struct Neighbour {
  int16_t steps[max_lattice_axes];  // each is less than the extent in size
  int32_t first_block;
  uint32_t groups;  // a bit for each group of `width` blocks from there on
  int32_t width, operand;
};
static_assert(sizeof(Neighbour) == 24);

// A block of N x N entries, of N for a vector, or of one for a number. After the launch's last
// operand comes one for the slots: the matrices that a site keeps for itself while its program
// runs. Each holds N vectors.
struct Source {
  int16_t steps[max_lattice_axes];
  int32_t block;
  int32_t view;  // counts through the operands at this site, and then through the neighbours
  uint8_t operand;
  bool adjoint;   // for a number, its conjugate
  bool is_ahead;  // whether the same of the next site is still to be brought into the cache
  bool is_vector;
};

// Here right[k] is k blocks after `right`, and to[k] after the target, for k < count.
enum class Operation : uint8_t {
  product,   // left right
  identity,  // factor 1
  scaled,    // factor right
  mixed,     // factor sum_k w[k] right[k], where the number w[k] is k * stride blocks after `left`
  overlaps,  // to[k] = factor tr(right[k]^H left)
  deficits,  // to[k] = factor (N - tr(right[k]^H left))
};

struct Instruction {
  Source left, right;
  double factor;
  int32_t count, stride, target_block;
  uint8_t target_operand;
  Operation operation;
  bool accumulates;  // adds to the target
  bool continues;    // adds to the matrix of the instruction before, which need not be stored yet

  constexpr bool makes_numbers() const { return operation >= Operation::overlaps; }
  constexpr bool makes_vectors() const { return right.is_vector && !left.is_vector; }
};
static_assert(sizeof(Instruction) == 64);

struct Instructions {
  const Instruction *begin, *end;
};

// The instructions follow this header, and the neighbours follow them.
struct alignas(Instruction) Program {
  int32_t length, neighbours, slots, reach, first_output;
  // A bit for each operand that has one set of numbers per lattice. As an output, on the CPU,
  // it takes partial sums over sites, and has the stride zero along the axes that it sums.
  uint32_t by_lattice;
  // On the CPU, the odd sites may have a program of their own. It then takes so many instructions
  // and neighbours from the end, and leaves the others to the even sites.
  int32_t odd_length, odd_neighbours;

  Instructions instructions() const {
    const auto* first = reinterpret_cast<const Instruction*>(this + 1);
    return {first, first + length};
  }
  const Neighbour* first_neighbour() const {
    return reinterpret_cast<const Neighbour*>(instructions().end);
  }
  // A bit for each operand that is read at other sites.
  unsigned read_nearby() const {
    unsigned operands = 0;
    for (int k = 0; k < neighbours; ++k) operands |= 1u << first_neighbour()[k].operand;
    return operands;
  }
  uint64_t bytes() const {
    return sizeof(Program) + length * sizeof(Instruction) + neighbours * sizeof(Neighbour);
  }
};
static_assert(sizeof(Program) == 32);

}  // namespace chexp
