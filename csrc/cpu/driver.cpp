// The batch driver. Compiled for each target (CHEXP_TARGET) and file of kernels (CHEXP_KERNELS).
#include <algorithm>

#include "cpu/interrupt.h"
#include "cpu/lane_pair.h"
#include "cpu/lattice/program_stencil.h"
#include "cpu/lattice/spinor_site.h"
#include "cpu/lattice/stencil.h"
#include "cpu/lattice/strip.h"
#include "cpu/memory.h"
#include "cpu/prefetcher.h"
#include "cpu/registration.h"
#include "cpu/threads.h"
#include "cpu/tile.h"

#include CHEXP_KERNELS

namespace chexp::CHEXP_TARGET {

struct ThreadState {
  Scratch& scratch;
  Interrupt* const interrupt;
  int until_poll = 0;
  Prefetcher prefetcher;

  CHEXP_INLINE explicit ThreadState(Interrupt* ending)
      : scratch(Scratch::of_this_thread()), interrupt(ending) {}

  // Reading the clock takes as long as a small tile does.
  CHEXP_INLINE void checkpoint(int n) {
    if (--until_poll >= 0) return;
    until_poll = 4096 / (n * n * n);
    if (interrupt) interrupt->poll();
  }
};

template <class T, class Shape>
struct ScratchStorage {
  Scratch& scratch;
  T* const data;

  template <class S>
  CHEXP_INLINE explicit ScratchStorage(S n)
      : scratch(n.thread->scratch),
        data(static_cast<T*>(scratch.push(Shape::entries(n) * sizeof(T)))) {}
  ScratchStorage(const ScratchStorage&) = delete;
  CHEXP_INLINE ~ScratchStorage() { scratch.pop(); }
};

template <int N>
struct UnrolledSize : Fixed<N> {
  ThreadState* thread;

  CHEXP_INLINE void pause() const { thread->prefetcher.step(); }
  CHEXP_INLINE void checkpoint() const { thread->checkpoint(N); }
  CHEXP_INLINE UnrolledSize as(Fixed<N>) const { return *this; }
  CHEXP_INLINE UnrolledSize<N * N - 1> adjoint() const { return {{}, thread}; }
};

// One, or any size from `Least` on.
template <int Least>
struct RuntimeSize {
  static constexpr bool fixed = false, team = false;
  static constexpr int capacity = max_cpu_size, least_above_one = Least;
  template <class T, class Shape>
  using Storage = ScratchStorage<T, Shape>;

  int value;
  ThreadState* thread;

  constexpr operator int() const { return value; }
  CHEXP_INLINE void pause() const { thread->prefetcher.step(); }
  CHEXP_INLINE void checkpoint() const { thread->checkpoint(value); }
  template <int N>
  CHEXP_INLINE UnrolledSize<N> as(Fixed<N> size) const {
    return {size, thread};
  }
  CHEXP_INLINE RuntimeSize adjoint() const { return {value * value - 1, thread}; }
};

namespace {

static_assert(vector_bytes == vector_bytes_of(CHEXP_TARGET_NAME));

// Processors without AVX2 are too rare to spend a third of the build on unrolling for them.
#if defined(__x86_64__) && !defined(__AVX2__)
constexpr bool unroll = false;
#else
constexpr bool unroll = true;
#endif

// body(Fixed<n>()) if Min <= n <= Max. Says whether it was.
template <int Min, int Max, class F>
bool with_fixed_size(int n, const F& body) {
  if constexpr (Max < Min)
    return false;
  else
    return n == Max ? (body(Fixed<Max>()), true) : with_fixed_size<Min, Max - 1>(n, body);
}

struct Job {
  const Launch& launch;
  unsigned streamed;
  Interrupt* interrupt;
};

// For a kernel that works `by_index`.
struct Scalars {
  const Launch& launch;

  template <class T>
  T& at(int operand, int64_t bytes) const {
    return *reinterpret_cast<T*>(launch.operands[operand].data + bytes);
  }

  template <class R>
  using PairOf = SimdPair<R>;
  template <class T>
  Entries<T> entries(int operand, int64_t bytes) const {
    return {reinterpret_cast<T*>(launch.operands[operand].data + bytes)};
  }
};

template <class K, class Entry>
struct CpuKernel {
  using R = Real<Entry>;
  using T = std::conditional_t<is_complex<Entry>, Complex<Simd<R>>, Simd<R>>;
  static constexpr int width = Tile<R>::width;
  static constexpr int max_fixed =
      std::min(K::max_fixed, !unroll             ? 0
                             : is_complex<Entry> ? 6
                                                 : K::max_fixed_if_real);
  static constexpr int min_fixed = K::fixes_one && is_complex<Entry> ? 1 : 2;
  using OtherSize = RuntimeSize<std::max(max_fixed + 1, 2)>;

  template <class S>
  static CHEXP_OUTLINE void run_tiles(S n, const Job& job, int64_t begin, int64_t end) {
    constexpr bool paired = is_complex<Entry> && S::fixed && S::capacity <= K::max_paired;
    Tile<R, 1 + paired> tile(job.launch, job.streamed);
    // Each pair of tiles belongs to the thread that has its first.
    for (int64_t index = begin + (paired & begin); index < end; index += 1 + paired) {
      n.checkpoint();
      tile.move_to(index * width);
      if constexpr (!is_number<S>) tile.prefetch_next(n.thread->prefetcher);
      K::template run<std::conditional_t<paired, Complex<LanePair<Simd<R>>>, T>>(n, tile);
    }
  }

  static void run_range(int64_t begin, int64_t end, void* context) {
    const Job& job = *static_cast<const Job*>(context);
    const Launch& launch = job.launch;
    ThreadState thread(job.interrupt);
    const OtherSize n{launch.n, &thread};
    const auto run_fixed = [&](auto size) { run_tiles(n.as(size), job, begin, end); };
    if (!with_fixed_size<min_fixed, max_fixed>(n, run_fixed)) run_tiles(n, job, begin, end);
  }

  template <class S, class IO>
  static CHEXP_OUTLINE void run_site(S n, IO& stencil) {
    K::template run<T>(n, stencil);
  }

  static void run_sites(const Sweep& sweep, const Sweep::Pass& pass, int64_t begin, int64_t end,
                        Interrupt* interrupt) {
    ThreadState thread(interrupt);
    const OtherSize n{sweep.launch.n, &thread};
    std::conditional_t<K::programmed, ProgramStencil<R>, Stencil<R>> stencil(sweep, pass,
                                                                             thread.scratch);
    const auto run_fixed = [&](auto size) { run_site(n.as(size), stencil); };
    // A kernel with few products pauses seldom.
    constexpr int chunk = K::cost > 16 ? Prefetcher::short_chunk : Prefetcher::long_chunk;
    bool along_row = false, row_is_prepared = false;
    for (Sweep::Cursor cursor(sweep, pass, begin); begin < end; ++begin) {
      n.checkpoint();
      const bool is_due = stencil.move_to(cursor.site, along_row);
      if (is_due) stencil.prepare(row_is_prepared);
      along_row = cursor.advance();
      row_is_prepared = along_row && (is_due || row_is_prepared);
      if (!is_due) continue;
      if (sweep.prefetches) stencil.prefetch_site(cursor.site, thread.prefetcher, chunk);
      if (!with_fixed_size<min_fixed, max_fixed>(n, run_fixed)) run_site(n, stencil);
      stencil.finish();
    }
  }

  static CHEXP_OUTLINE void run_strips(int64_t begin, int64_t end, void* context) {
    Strip<R> strip(static_cast<const Job*>(context)->launch, Scratch::of_this_thread());
    strip.run_rows(begin, end, [&] { K::template run<T>(Fixed<1>(), strip); });
  }

  static CHEXP_OUTLINE void run_indices(int64_t begin, int64_t end, void* context) {
    const Scalars io{static_cast<const Job*>(context)->launch};
    for (int64_t index = begin; index < end; ++index) K::template run<Entry>(index, io);
  }

  template <class S>
  static CHEXP_OUTLINE void run_row(S n, SpinorSite<K, R>& site) {
    site.run_row([&] { K::template run<Entry>(n, site); });
  }

  struct RowJob : Job {
    Rows rows;
  };

  static void run_rows(int64_t begin, int64_t end, void* context) {
    const RowJob& job = *static_cast<const RowJob*>(context);
    ThreadState thread(job.interrupt);
    const OtherSize n{job.launch.n, &thread};
    SpinorSite<K, R> site(job.launch, job.rows, begin);
    const auto run_fixed = [&](auto size) { run_row(size, site); };
    for (; begin < end; ++begin) {
      n.checkpoint();
      if (n == 1)
        run_fixed(Fixed<1>());
      else if (!with_fixed_size<2, max_fixed>(n, run_fixed))
        run_row(n, site);
    }
  }

  static void run(const Launch& launch, Interrupt* interrupt) {
    // A thread's share should take some ten microseconds, to outweigh waking it.
    const int64_t cost = K::programmed ? launch.program->length : K::cost;
    [[maybe_unused]] const int64_t grain =
        1 + 12000 / (cost * launch.n * launch.n * (launch.n + 2));
    if constexpr (K::takes_strips && max_fixed > 0) {
      if (Strip<R>::suits(launch)) {
        Job job{launch, 0, interrupt};
        const int64_t length = launch.extents[launch.axes - 1];
        return parallel_for(launch.count / length, 1 + 8192 / length, run_strips, &job);
      }
    }
    if constexpr (K::by_index) {
      Job job{launch, 0, interrupt};
      parallel_for(launch.count, 1 + 65536 / (K::cost * launch.n), run_indices, &job);
    } else if constexpr (K::on_spinors) {
      RowJob job{{launch, 0, interrupt}, Rows(launch, K::neighbours)};
      const int64_t sites = launch.extents[launch.axes - 1] * launch.operands[0].blocks;
      const int64_t work = sites * launch.lattice_axes * (launch.n * launch.n + 4);
      if (job.rows.count()) parallel_for(job.rows.count(), 1 + 40000 / work, run_rows, &job);
    } else if constexpr (K::programmed) {
      const Program& program = *launch.program;
      Sweep(launch, width, program.read_nearby(), std::max(program.reach, 1))
          .run(run_sites, grain, interrupt);
    } else if constexpr (K::on_lattice) {
      Sweep(launch, width, K::neighbours, /*reach=*/1, K::looks_back)
          .run(run_sites, grain, interrupt);
    } else {
      Job job{launch, streamed_outputs(launch), interrupt};
      parallel_for((launch.count + width - 1) / width, grain, run_range, &job);
    }
  }
};

const Registration registration = register_kernels<CpuKernel>(Kernels());

}  // namespace
}  // namespace chexp::CHEXP_TARGET
