// The batch launcher. Compiled once for each file of kernels (CHEXP_KERNELS).
//
// A call does not allocate, copy or wait, so graphs can capture it.
#include <algorithm>
#include <limits>

#include "cuda/errors.cuh"
#include "cuda/program_site.cuh"
#include "cuda/stage.cuh"
#include "cuda/team.cuh"

#include CHEXP_KERNELS

namespace chexp::CHEXP_TARGET {

constexpr int block_threads = 64;
// What a block may have without asking, and what every supported card grants.
constexpr int usual_shared_bytes = 48 << 10, max_shared_bytes = 64 << 10;

// The batch entries of one launch.
struct Piece {
  int64_t begin, end;
  char* workspace;
};

// What a launch of kernel K takes beside its operands.
template <class K>
using Share = std::conditional_t<K::programmed, Passage, Piece>;

// __grid_constant__ lets threads index the launch where it is, instead of copying it to local
// memory. The bound of one block leaves the compiler no reason to trade registers for occupancy by
// spilling.
template <class K, class T, int N>
__global__ void __launch_bounds__(block_threads, 1)
    in_registers(const __grid_constant__ Launch launch, const __grid_constant__ Share<K> piece) {
  const int64_t first = piece.begin + int64_t{blockIdx.x} * block_threads;
  if (first + threadIdx.x >= piece.end) return;
  if constexpr (K::programmed) {
    ProgramSite io(launch, piece, Fixed<N>(), first + threadIdx.x);
    K::template run<T>(Fixed<N>(), io);
  } else if constexpr (K::on_lattice) {
    BatchEntry<Fixed<N>, !K::on_lattice> io(launch, {}, first + threadIdx.x, K::one_parity);
    K::template run<T>(Fixed<N>(), io);
  } else {
    __shared__ Stage<T, N> stages[block_threads / warp_threads];
    const bool together = first + (threadIdx.x | (warp_threads - 1)) < piece.end;
    StagedEntry<T, N> io(launch, first + threadIdx.x, together, stages[threadIdx.x / warp_threads]);
    K::template run<T>(Fixed<N>(), io);
  }
}

// Whether a team's arena fits in shared memory. Otherwise it is in the workspace.
template <class K, class T>
constexpr bool shares_arena(int n) {
  return Arena<K, T>::entries(n) * sizeof(T) <= max_shared_bytes;
}

// Whether the arrays of Room::adjoint fit in shared memory. Otherwise they are in the workspace.
template <class K, class T>
constexpr bool shares_adjoint(int n) {
  return !K::room.adjoint ||
         Arena<K, T>::entries(n) * sizeof(T) + adjoint_bytes<K, T>(n) <= usual_shared_bytes;
}

// A block is as many whole teams as fit in a warp and in shared memory.
template <class K, class T>
__global__ void __launch_bounds__(warp_threads, 1)
    in_teams(const __grid_constant__ Launch launch, const __grid_constant__ Share<K> piece) {
  extern __shared__ __align__(16) char arenas[];
  const int threads = team_threads(launch.n), team = threadIdx.x / threads;
  const int teams = blockDim.x / threads, entries = Arena<K, T>::entries(launch.n);
  const int64_t index = piece.begin + int64_t{blockIdx.x} * teams + team;
  if (index >= piece.end) return;
  T* memory = reinterpret_cast<T*>(arenas) + team * entries;
  if constexpr (!shares_arena<K, T>(max_cuda_size)) {
    static_assert(!K::room.adjoint && !K::programmed, "which need the workspace themselves");
    if (!shares_arena<K, T>(launch.n))
      memory = reinterpret_cast<T*>(piece.workspace) + (index - piece.begin) * entries;
  }
  Arena<K, T> arena(memory);
  const int64_t bytes = adjoint_bytes<K, T>(launch.n);
  const TeamSize<K, T> n(launch.n, arena,
                         shares_adjoint<K, T>(launch.n)
                             ? arenas + teams * entries * sizeof(T) + team * bytes
                             : piece.workspace + (index - piece.begin) * bytes);
  if constexpr (K::programmed) {
    ProgramSite io(launch, piece, n, index);
    K::template run<T>(n, io);
  } else {
    BatchEntry<TeamSize<K, T>, !K::on_lattice> io(launch, n, index, K::one_parity);
    K::template run<T>(n, io);
  }
}

template <class K, class T>
__global__ void __launch_bounds__(block_threads, 1)
    in_workspace(const __grid_constant__ Launch launch, Piece piece) {
  const int64_t thread = int64_t{blockIdx.x} * block_threads + threadIdx.x;
  if (piece.begin + thread >= piece.end) return;
  Arena<K, T> arena(reinterpret_cast<T*>(piece.workspace) +
                    thread * Arena<K, T>::entries(launch.n));
  const ArenaSize<K, T> n{launch.n, &arena};
  BatchEntry io(launch, n, piece.begin + thread, K::one_parity);
  K::template run<T>(n, io);
}

namespace {

template <class K, class T>
struct CudaKernel {
  static constexpr int max_fixed() {
    return K::max_fixed_on_gpu + is_single<Real<T>> * K::more_fixed_if_single;
  }
  static constexpr int arena_bytes(int n) { return Arena<K, T>::entries(n) * sizeof(T); }

  struct Grid {
    void (*kernel)(Launch, Share<K>);
    int entries_per_block, threads_per_block, shared_bytes = 0;
    int64_t entries_per_launch = int64_t{std::numeric_limits<int>::max()} * entries_per_block;
  };

  static int64_t workspace_bytes(int n) {
    if (K::programmed) return n * n * sizeof(T);  // for each slot
    if (!shares_adjoint<K, T>(n)) return adjoint_bytes<K, T>(n);
    if (K::teams) return shares_arena<K, T>(n) ? 0 : arena_bytes(n);
    return n >= 2 && n <= max_fixed() ? 0 : arena_bytes(n);
  }

  static Grid choose_grid(int n, int64_t workspace) {
    Grid grid{nullptr, block_threads, block_threads};
    const auto unrolled = [&](auto size) { grid.kernel = in_registers<K, T, size.capacity>; };
    if (with_fixed_size<max_fixed()>(n, unrolled)) return grid;
    if constexpr (K::teams) {
      const int bytes = arena_bytes(n) + shares_adjoint<K, T>(n) * adjoint_bytes<K, T>(n);
      const int threads = team_threads(n);
      const int teams = std::clamp(usual_shared_bytes / bytes, 1, warp_threads / threads);
      grid = {in_teams<K, T>, teams, teams * threads, shares_arena<K, T>(n) * teams * bytes};
    } else {
      grid.kernel = in_workspace<K, T>;
    }
    if (const int64_t each = workspace_bytes(n); each && !K::programmed) {
      if (workspace < each) throw std::invalid_argument("torch_chexp: too little workspace");
      grid.entries_per_launch = workspace / each;
    }
    return grid;
  }

  // The caller holds torch's device guard, which puts the previous device back. cudaSetDevice binds
  // the device's context on threads that have not used it yet.
  static void run(const Launch& launch, const Placement& placement) {
    for (int k = 0; K::on_lattice && k < launch.operand_count; ++k) {
      const Operand& operand = launch.operands[k];
      if (operand.data && operand.item_bytes == sizeof(T) && !operand.aligned)
        throw std::invalid_argument("torch_chexp: a lattice kernel was given a view");
    }
    check(cudaSetDevice(placement.device), K::name);
    const Grid grid = choose_grid(launch.n, placement.workspace_bytes);
    if (grid.shared_bytes > usual_shared_bytes) {
      // Always the same figure, so that calls from several threads cannot lower each other's.
      check(cudaFuncSetAttribute(grid.kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                                 max_shared_bytes),
            K::name);
    }
    const auto start = [&](Share<K>& piece) {
      const int64_t count = piece.end - piece.begin;
      const auto blocks = static_cast<unsigned>((count - 1) / grid.entries_per_block + 1);
      void* arguments[] = {const_cast<Launch*>(&launch), &piece};
      check(cudaLaunchKernel(grid.kernel, dim3(blocks), dim3(grid.threads_per_block), arguments,
                             grid.shared_bytes, static_cast<cudaStream_t>(placement.stream)),
            K::name);
    };
    if constexpr (K::programmed) {
      for_passages(launch, placement, workspace_bytes(launch.n), grid.entries_per_launch, start);
    } else {
      const int64_t entries = K::one_parity ? launch.count / 2 : launch.count;
      for (Piece piece{0, 0, placement.workspace}; piece.end < entries; start(piece)) {
        piece.begin = piece.end,
        piece.end += std::min(entries - piece.end, grid.entries_per_launch);
      }
    }
  }

  static constexpr Version version() {
    if constexpr (K::cpu_only)
      return {};
    else
      return {run, workspace_bytes};
  }
};

const Registration registration = register_kernels<CudaKernel>(CHEXP_TARGET_NAME, Kernels());

}  // namespace
}  // namespace chexp::CHEXP_TARGET
