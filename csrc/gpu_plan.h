// How a kernel runs on a GPU at one size. The launcher and the device code both follow this plan.
#pragma once

#include "launch.h"

namespace chexp {

constexpr int warp_threads = 32;
constexpr int threads_in_registers = 64;  // of a block whose threads each hold their own matrices
// What a block may have without asking, and what every supported card grants.
constexpr int usual_shared_bytes = 48 << 10, max_shared_bytes = 64 << 10;

// The most arrays that a kernel holds at once outside registers, which it must give as
// `scratch_size`. A Symmetric is half a matrix and half a vector, and an entry wider than T counts
// as several. `make check-cuda` fails if this is too little.
struct ScratchSize {
  double matrices, vectors;
  bool adjoint = false;    // whether it also has one real matrix and vector of the size n.adjoint()
  bool in_double = false;  // whether it counts in complex doubles, whatever T is

  constexpr int entries(int n) const { return (int(2 * matrices) * n + int(2 * vectors)) * n / 2; }
};

// The traits of a kernel for one dtype; see kernels/kernel.h.
struct Footprint {
  ScratchSize scratch_size;
  int entry_bytes, real_bytes, max_fixed, max_size;
  bool teams, on_lattice, programmed, by_index;
};

// A thread for each 2 x 2 block of a product, as far as a warp goes, and at least one for each row.
constexpr int team_threads(int n) {
  const int blocks = (n + 1) / 2 * ((n + 1) / 2);
  return blocks > warp_threads ? warp_threads : blocks < n ? n : blocks;
}
static_assert(max_cuda_size <= warp_threads);

enum class Method { in_registers, in_teams, in_workspace };

struct GpuPlan {
  Method method = Method::in_registers;
  int entries_per_block = threads_in_registers, threads_per_block = threads_in_registers;
  // For each batch entry. Its arrays come first, and then those of ScratchSize::adjoint; what does
  // not fit in shared memory lies in the workspace.
  int arena_bytes = 0, shared_bytes = 0, workspace_bytes = 0;

  constexpr GpuPlan(const Footprint& kernel, int n) {
    if (n >= 2 && n <= kernel.max_fixed) return;
    const int unit = kernel.scratch_size.in_double ? 2 * int{sizeof(double)} : kernel.entry_bytes;
    arena_bytes = kernel.scratch_size.entries(n) * unit;
    const int adjoint_bytes = kernel.scratch_size.adjoint * (n * n - 1) * n * n * kernel.real_bytes;
    const int bytes = arena_bytes + adjoint_bytes;
    method = kernel.teams ? Method::in_teams : Method::in_workspace;
    if (kernel.teams && arena_bytes <= max_shared_bytes)
      shared_bytes = bytes <= usual_shared_bytes ? bytes : arena_bytes;
    workspace_bytes = bytes - shared_bytes;
    if (!kernel.teams) return;
    // A block is as many whole teams as fit in a warp and in shared memory.
    entries_per_block = warp_threads / team_threads(n);
    while (entries_per_block > 1 && entries_per_block * shared_bytes > usual_shared_bytes)
      --entries_per_block;
    threads_per_block = entries_per_block * team_threads(n);
  }
};

}  // namespace chexp
