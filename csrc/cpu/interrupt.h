// Lets Ctrl-C end a launch that takes long.
#pragma once

#include <pthread.h>

#include <atomic>
#include <cstdint>

namespace chexp {

// One for each launch, shared by its threads.
class Interrupt {
 public:
  struct Stop {};

  // `requested` is called only on the thread that makes this, and at most ten times a second.
  explicit Interrupt(bool (*requested)());

  // Throws Stop on every thread, once the first has learnt of a request.
  void poll();
  bool happened() const;

 private:
  bool (*const requested_)();
  const pthread_t owner_;
  int64_t due_ = 0;  // in milliseconds
  std::atomic<bool> happened_{false};
};

}  // namespace chexp
