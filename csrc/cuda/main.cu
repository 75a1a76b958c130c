// One GPU kernel, as NVRTC compiles it on first use. It is the kernel CHEXP_KERNEL_NAME of the
// header CHEXP_KERNELS, for entries CHEXP_ENTRY and the size CHEXP_SIZE, and is called
// CHEXP_SYMBOL.
#include "cuda/program_site.cuh"
#include "cuda/site.cuh"
#include "cuda/spinor_site.cuh"
#include "cuda/team.cuh"

#include CHEXP_KERNELS

namespace chexp::CHEXP_TARGET {

constexpr bool equal(const char* a, const char* b) {
  return *a == *b && (!*a || equal(a + 1, b + 1));
}

template <class First, class... Rest>
constexpr auto named_kernel(KernelList<First, Rest...>) {
  if constexpr (equal(First::name, CHEXP_KERNEL_NAME))
    return First();
  else
    return named_kernel(KernelList<Rest...>());
}

// The kernel, at the size type `n`, for a batch entry that it reads where it lies.
template <class K, class T, class S, class Part>
CHEXP_INLINE void run_entry(S n, const Launch& launch, const Part& part, int64_t index) {
  if constexpr (K::programmed) {
    ProgramSite io(launch, part, n, index);
    K::template run<T>(n, io);
  } else if constexpr (K::on_spinors) {
    SpinorSite<T, S> io(launch, n, index, nullptr, false);
    K::template run<T>(n, io);
  } else if constexpr (K::on_lattice) {
    Site<T, S, K::takes_parity> io(launch, n, index, nullptr, false);
    K::template run<T>(n, io);
  } else {
    BatchEntry<S> io(launch, n, index);
    K::template run<T>(n, io);
  }
}

template <class K, class T, int N, class Part>
CHEXP_INLINE void run_block(const Launch& launch, const Part& part) {
  constexpr GpuPlan plan(footprint_of<K, T>(), N);
  constexpr int threads = plan.threads_per_block / plan.entries_per_block;
  const unsigned in_block = plan.entries_per_block > 1 ? threadIdx.x / threads : 0;
  const int64_t first = int64_t{blockIdx.x} * plan.entries_per_block, in_part = first + in_block;
  const int64_t index = part.begin + in_part;
  if (index >= part.end) return;
  [[maybe_unused]] const bool together =
      part.begin + first + (threadIdx.x | (warp_threads - 1)) < part.end;
  if constexpr (K::by_index) {
    K::template run<T>(index, Scalars{launch});
  } else if constexpr (plan.method != Method::in_registers) {
    static_assert(!K::programmed || !plan.workspace_bytes, "it needs the workspace for its slots");
    extern __shared__ __align__(16) char shared_memory[];
    char* const shared = shared_memory + held(in_block) * plan.shared_bytes;
    char* const workspace =
        plan.workspace_bytes ? global(part.workspace) + in_part * plan.workspace_bytes : nullptr;
    char* const memory = plan.shared_bytes ? shared : workspace;
    Arena<K, T, N> arena(reinterpret_cast<T*>(memory));
    if constexpr (plan.method == Method::in_teams) {
      const bool is_apart = plan.shared_bytes && plan.workspace_bytes;
      const TeamSize<K, T, N> n(arena, is_apart ? workspace : memory + plan.arena_bytes);
      run_entry<K, T>(n, launch, part, index);
    } else {
      run_entry<K, T>(ArenaSize<K, T, N>{&arena}, launch, part, index);
    }
  } else if constexpr (K::programmed) {
    run_entry<K, T>(Fixed<N>(), launch, part, index);
  } else if constexpr (K::on_spinors) {
    __shared__ SpinorStage<T, N> stages[plan.threads_per_block / warp_threads];
    SpinorSite<T, Fixed<N>> io(launch, {}, index, &stages[threadIdx.x / warp_threads], together);
    K::template run<T>(Fixed<N>(), io);
  } else if constexpr (K::on_lattice) {
    __shared__ SiteStage<T, N> stages[plan.threads_per_block / warp_threads];
    Site<T, Fixed<N>, K::takes_parity> io(launch, {}, index, &stages[threadIdx.x / warp_threads],
                                          together);
    K::template run<T>(Fixed<N>(), io);
  } else {
    __shared__ Stage<T, N> stages[plan.threads_per_block / warp_threads];
    StagedEntry<T, N> io(launch, index, together, stages[threadIdx.x / warp_threads]);
    K::template run<T>(Fixed<N>(), io);
  }
}

using Chosen = decltype(named_kernel(Kernels()));
using Entry = CHEXP_ENTRY;

// __grid_constant__ lets threads index the launch where it is, instead of copying it to local
// memory. The bound of one block leaves the compiler no reason to trade registers for occupancy by
// spilling.
extern "C" __global__ void __launch_bounds__(
    GpuPlan(footprint_of<Chosen, Entry>(), CHEXP_SIZE).threads_per_block, 1)
    CHEXP_SYMBOL(
        const __grid_constant__ Launch launch,
        const __grid_constant__ std::conditional_t<Chosen::programmed, Chunk, Piece> part) {
  run_block<Chosen, Entry, CHEXP_SIZE>(launch, part);
}

}  // namespace chexp::CHEXP_TARGET
