// What a back end needs to know of a kernel.
//
// A kernel is a struct with a `name` and a function template run<T>(n, io), for entries T and size
// n. It names its operands and options with the two macros below, and Python passes them by those
// names. It reaches them through `io`:
//
//   io.load(operand, array, block = 0)         a Matrix, Vector or Symmetric
//   io.store(operand, array, block = 0)
//   io.load_link(operand, link, block, hop)    a Link, at most one step along each lattice axis
//   io.entry<U>(operand, row, column)          one number; on a lattice Python may pass a float
//   io.entry_behind<U>(operand, mu, column)    a real one of the site x - mu
//   io.store_entry(operand, value)
//   io.word(operand, half)                     32 bits of an int64, the low ones first
//   io.launch                                  sizes, options, and which operands it has
//
// On the GPU a whole warp of threads loads and stores an array together, so those calls must not
// stand under a condition that depends on the data.
#pragma once

#include "core/lattice/field.h"
#include "core/matrices/matrix.h"
#include "gpu_plan.h"

// The inputs are called in_..., and come before the outputs, which are called out_....
#define CHEXP_OPERANDS(...)      \
  enum Operands { __VA_ARGS__ }; \
  static constexpr const char* operand_names = #__VA_ARGS__

// Each is a flag, but the last may be a whole number.
#define CHEXP_OPTIONS(...)           \
  enum class Option { __VA_ARGS__ }; \
  static constexpr const char* option_names = #__VA_ARGS__

namespace chexp::CHEXP_TARGET {

constexpr int count_operands(const char* names) {
  return *names ? (*names == ',') + count_operands(names + 1) : 1;
}

// Defaults, which a kernel may override.
struct KernelTraits {
  static constexpr const char *operand_names = "", *option_names = "";
  static constexpr bool takes_real = false;  // has versions for real entries
  static constexpr bool takes_complex = true;
  static constexpr bool single = true;      // has single-precision versions
  static constexpr int max_fixed = 4;       // sizes from 2 up to this are unrolled
  static constexpr bool fixes_one = false;  // whether the CPU unrolls complex size 1 too, for U(1)
  static constexpr int max_fixed_on_gpu = 4, max_size_on_gpu = max_cuda_size;
  static constexpr int max_fixed_if_real = 4;     // a further limit on the CPU
  static constexpr int more_fixed_if_single = 0;  // on the GPU, where those take half the registers
  // Complex matrices of fixed sizes up to this go two tiles at a time on the CPU. Such a kernel
  // only loads and stores whole arrays.
  static constexpr int max_paired = 0;
  // Whether a team takes each matrix of another size on the GPU, in shared memory. Otherwise one
  // thread does, in a workspace.
  static constexpr bool teams = true;
  // Its work in matrix products, roughly. Sets the batch size from which threads pay.
  static constexpr int cost = 4;
  static constexpr bool on_lattice = false;
  static constexpr bool on_spinors = false;    // see kernels/fermions/spinor_kernel.h
  static constexpr bool takes_parity = false;  // whether a launch may be for other Sites than all
  static constexpr bool takes_strips = false;  // see cpu/lattice/strip.h
  // Whether it has no matrices and one version for all N. Then run<T>(index, io) works on scalars,
  // which it finds by io.at<T>(operand, bytes) or io.entries<T>(operand, bytes).
  static constexpr bool by_index = false;
  // Whether the launch brings a program, which then says what the operands are and how far it
  // reads.
  static constexpr bool programmed = false;
};

// A batch entry is a site, and a block of an operand a link. Such a kernel must store to every
// block of an output, unless that is in lanes and also an input.
struct LatticeTraits : KernelTraits {
  static constexpr bool on_lattice = true;
  static constexpr int max_fixed_on_gpu = 3, cost = 40;
  static constexpr unsigned neighbours = 1;  // a bit for each operand that load_link reads
  static constexpr bool looks_back = true;   // whether it takes any negative step
};

// Rotations wait on square roots and divisions, which unrolling does not speed up.
struct SpectralTraits : KernelTraits {
  static constexpr int max_fixed = 0, max_fixed_if_real = 0, max_fixed_on_gpu = 3, cost = 30;
};

struct SecondOrderTraits : KernelTraits {
  static constexpr int cost = 48, max_fixed_on_gpu = 2, more_fixed_if_single = 1;
};

template <class... Kernels>
struct KernelList {};

template <class K, class T>
constexpr Footprint footprint_of() {
  const int max_fixed = K::max_fixed_on_gpu + is_single<Real<T>> * K::more_fixed_if_single;
  return {K::scratch_size, sizeof(T),     sizeof(Real<T>), max_fixed,  K::max_size_on_gpu,
          K::teams,        K::on_lattice, K::programmed,   K::by_index};
}

}  // namespace chexp::CHEXP_TARGET
