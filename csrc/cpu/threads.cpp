#include "cpu/threads.h"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <stdexcept>
#include <vector>

namespace chexp {
namespace {

TorchThreads torch{};

// Starting a thread takes about as long as this many grains of work.
constexpr int64_t grains_per_new_thread = 16;

// Each thread gets an equal share, but cores and matrices differ in speed. So a thread that has
// done its own pieces takes what is left of the others', from the far end. The work thus also gets
// done if fewer threads come than were asked for.
struct SharedWork {
  static constexpr int64_t max_pieces = 1024;

  RangeFunction function;
  void* context;
  int64_t count, pieces, shares;
  std::atomic<int64_t> next_share{0};
  std::atomic<bool> failed{false}, taken[max_pieces]{};

  void take(int64_t piece) {
    if (taken[piece].load(std::memory_order_relaxed) || taken[piece].exchange(true)) return;
    function(count * piece / pieces, count * (piece + 1) / pieces, context);
  }

  static void run(int64_t begin, int64_t end, void* self) noexcept {
    SharedWork& work = *static_cast<SharedWork*>(self);
    try {
      for (int64_t piece = begin; piece < end; ++piece) work.take(piece);
      for (int64_t back = 1; back <= work.pieces - (end - begin); ++back) {
        work.take((begin - back + work.pieces) % work.pieces);
      }
    } catch (...) {
      work.failed = true;
    }
  }

  static void run_next_share(void* self) noexcept {
    SharedWork& work = *static_cast<SharedWork*>(self);
    const int64_t share = work.next_share++;
    if (share >= work.shares) return;
    run(work.pieces * share / work.shares, work.pieces * (share + 1) / work.shares, self);
  }
};

void run_on_new_threads(SharedWork& work) {
  const auto body = [](void* shared) -> void* {
    SharedWork::run_next_share(shared);
    return nullptr;
  };
  std::vector<pthread_t> threads(work.shares - 1);
  size_t started = 0;
  while (started < threads.size() && pthread_create(&threads[started], nullptr, body, &work) == 0) {
    ++started;
  }
  body(&work);
  for (size_t k = 0; k < started; ++k) pthread_join(threads[k], nullptr);
}

void give_up_pool() { torch.parallel_for = nullptr, torch.openmp_team = nullptr; }

}  // namespace

void use_threads(const TorchThreads& threads) {
  static const int error = pthread_atfork(nullptr, nullptr, give_up_pool);
  torch = threads;
  if (error) give_up_pool();
}

int thread_count() { return torch.count ? torch.count() : 1; }

void parallel_for(int64_t count, int64_t grain, RangeFunction function, void* context) {
  int64_t pieces = std::min(count / grain, SharedWork::max_pieces);
  const bool has_pool = torch.parallel_for || torch.openmp_team;
  const int64_t useful = has_pool ? pieces : pieces / grains_per_new_thread;
  const int64_t shares = useful > 1 ? std::min<int64_t>(useful, thread_count()) : 1;
  if (shares < 2) return function(0, count, context);

  pieces -= pieces % shares;  // an odd one would leave the other threads idle
  SharedWork work{function, context, count, pieces, shares};
  if (torch.parallel_for) {
    if (torch.parallel_for(0, pieces, /*grain=*/1, SharedWork::run, &work) != 0) work.failed = true;
  } else if (torch.openmp_team) {
    // The whole team, as torch takes it: one of another size would end threads and start them anew.
    constexpr unsigned whole_team = 0;
    torch.openmp_team(SharedWork::run_next_share, &work, whole_team, /*flags=*/0);
  } else {
    run_on_new_threads(work);
  }
  if (work.failed) {
    throw std::runtime_error("torch_chexp: a worker thread failed, most likely for lack of memory");
  }
}

}  // namespace chexp
