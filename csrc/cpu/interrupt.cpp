#include "cpu/interrupt.h"

#include <chrono>

namespace chexp {

Interrupt::Interrupt(bool (*requested)()) : requested_(requested), owner_(pthread_self()) {}

bool Interrupt::happened() const { return happened_.load(std::memory_order_relaxed); }

void Interrupt::poll() {
  if (!happened() && pthread_equal(pthread_self(), owner_)) {
    using namespace std::chrono;
    const int64_t now = duration_cast<milliseconds>(steady_clock::now().time_since_epoch()).count();
    if (now >= due_) {
      const bool is_first_poll = due_ == 0;  // short launches never ask
      due_ = now + 100;
      happened_ = !is_first_poll && requested_();
    }
  }
  if (happened()) throw Stop();
}

}  // namespace chexp
