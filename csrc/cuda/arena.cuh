// The arrays of a matrix that is too large for registers.
//
// They never go on the stack. The driver reserves a kernel's stack for every thread that the card
// can hold, and never returns it. And CUDA 13.0 can give two live arrays one address there. So they
// are placed here, in shared memory or in a workspace, and a thread's stack holds only spills.
#pragma once

#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// The memory of kernel K for one batch entry, used as a stack. Counting it in matrices and vectors
// makes each place a constant, so the compiler can prove that K::scratch_size is enough and drop
// the trap.
template <class K, class T, int N>
class Arena {
  using Unit = std::conditional_t<K::scratch_size.in_double, Complex<double>, T>;

 public:
  static constexpr int size = N;

  CHEXP_INLINE explicit Arena(T* memory) : memory_(reinterpret_cast<Unit*>(memory)) {}

  template <class U, class Shape>
  CHEXP_INLINE U* push() {
    Unit* const place = memory_ + unsigned((half_matrices_ * N + half_vectors_) * N) / 2;
    grow<U, Shape>(+1);
    if (half_matrices_ > max_half_matrices || half_vectors_ > max_half_vectors) __trap();
    return reinterpret_cast<U*>(place);
  }

  template <class U, class Shape>
  CHEXP_INLINE void grow(int arrays) {
    constexpr int width = (sizeof(U) + sizeof(Unit) - 1) / sizeof(Unit);
    half_matrices_ += arrays * width * Shape::half_matrices;
    half_vectors_ += arrays * width * Shape::half_vectors;
  }

 private:
  static constexpr int max_half_matrices = int(2 * K::scratch_size.matrices);
  static constexpr int max_half_vectors = int(2 * K::scratch_size.vectors);

  Unit* const memory_;
  int half_matrices_ = 0, half_vectors_ = 0;
};

// A copy shares the entries, and does not free them.
template <class A, class U, class Shape>
class ArenaStorage {
  A* const arena_;
  const int owned_;

 public:
  static constexpr int entries = Shape::entries(A::size);
  U* const data;

  template <class S>
  CHEXP_INLINE explicit ArenaStorage(S n)
      : arena_(n.arena), owned_(1), data(arena_->template push<U, Shape>()) {}
  CHEXP_INLINE ArenaStorage(const ArenaStorage& other)
      : arena_(other.arena_), owned_(0), data(other.data) {}
  CHEXP_INLINE ~ArenaStorage() {
    if (owned_) arena_->template grow<U, Shape>(-1);
  }
};

// The size for one thread that works alone.
template <class K, class T, int N>
struct ArenaSize {
  static constexpr bool fixed = false, team = false;
  static constexpr int capacity = N < 2 ? 2 : N, least_above_one = capacity;
  template <class U, class Shape>
  using Storage = ArenaStorage<Arena<K, T, N>, U, Shape>;

  Arena<K, T, N>* arena;

  constexpr operator int() const { return N; }
  constexpr void pause() const {}
  constexpr void checkpoint() const {}
  template <int M>
  constexpr Fixed<M> as(Fixed<M> size) const {
    return size;
  }
};

}  // namespace chexp::CHEXP_TARGET
