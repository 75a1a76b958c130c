// Size types, and the loops over them.
//
// The size type says how much is known at compile time, where arrays live, and who works on them.
// With Fixed<N> every loop unrolls and the entries can stay in registers. The back ends add types
// for run-time sizes. Long stretches of arithmetic call pause(), which may prefetch, and a
// loop whose length the user sets calls checkpoint(), which may throw to end the launch.
//
// If the size is that of a `team`, several GPU threads work on one matrix. They share all arrays,
// while each computes every single number for itself, so all take the same branches. Any thread may
// read an array, but writes belong in a share_ loop or in alone(). Those do not nest, and what
// their bodies do to other variables is lost to the rest of the team.
#pragma once

#include "core/numbers/lane.h"

namespace chexp::CHEXP_TARGET {

template <class T, int Capacity>
struct LocalStorage {
  T data[Capacity];

  template <class S>
  CHEXP_INLINE explicit LocalStorage(S) {}
  LocalStorage(const LocalStorage&) = delete;
};

template <int N>
struct Fixed {
  static constexpr bool fixed = true, team = false;
  static constexpr int capacity = N;
  template <class T, class Shape>
  using Storage = LocalStorage<T, Shape::entries(N)>;

  constexpr operator int() const { return N; }
  constexpr void pause() const {}
  constexpr void checkpoint() const {}
  // This size, given that it is M.
  template <int M>
  constexpr Fixed<M> as(Fixed<M> size) const {
    return size;
  }
  // The size of a linear map on su(N).
  template <int M = N>
  constexpr Fixed<M * M - 1> adjoint() const {
    return {};
  }
};

// Whether a matrix is known to have one entry.
template <class S>
constexpr bool is_number = S::fixed && S::capacity == 1;

// A run-time count for loops. It has no storage: see cuda/arena.cuh for why.
template <int Capacity>
struct Bounded {
  static constexpr bool fixed = false, team = false;
  static constexpr int capacity = Capacity;

  int value;
  constexpr operator int() const { return value; }
};

#if defined(__CUDACC__)
#define CHEXP_UNROLLED _Pragma("unroll")
#elif defined(__clang__)  // which unrolls these unasked
#define CHEXP_UNROLLED
#else
#define CHEXP_UNROLLED _Pragma("GCC unroll 32")
#endif

// A loop that is unrolled if the size type S is fixed. The functions below expand it rather than
// call each other: compilers optimise a body anew at each level, which shows in the time of a
// build.
#define CHEXP_LOOP(S, i, begin, end, ...)                             \
  if constexpr (S::fixed) {                                           \
    CHEXP_UNROLLED for (int i = begin; i < end; ++i) { __VA_ARGS__; } \
  } else {                                                            \
    CHEXP_ROLLED                                                      \
    for (int i = begin; i < end; ++i) {                               \
      __VA_ARGS__;                                                    \
    }                                                                 \
  }

// body(i) for begin <= i < end.
template <class S, class F>
CHEXP_INLINE void for_range(S, int begin, int end, const F& body) {
  CHEXP_LOOP(S, i, begin, end, body(i))
}

// body(i) for k < i < end. For the newest GPUs, NVRTC does not unroll a long loop that starts at
// another's index.
template <class S, class F>
CHEXP_INLINE void for_later(S, int k, int end, const F& body) {
  CHEXP_LOOP(S, i, (on_gpu && S::fixed ? 0 : k + 1), end, if (i > k) body(i))
}

// A team's for_range for a body of a few instructions, which a rolled loop would outweigh.
template <class S, class F>
CHEXP_INLINE void for_short_steps(S, int begin, int end, const F& body) {
#if defined(__CUDACC__)
#pragma unroll 4
#endif
  for (int i = begin; i < end; ++i) body(i);
}

// Unrolling keeps a matrix in registers. The GPU has enough of those for any fixed size; the CPU
// has not, and gains nothing but a slower build.
template <class S>
using FlatLoop = std::conditional_t<S::fixed && (on_gpu || S::capacity <= 2), Fixed<0>, Bounded<0>>;

// The outer loops of an algorithm with N^3 steps.
template <class S>
using OuterLoop =
    std::conditional_t<S::fixed && (on_gpu || S::capacity <= 3), Fixed<0>, Bounded<0>>;

// body(), inlined only for matrices so small that a call would show in the time.
template <class S, class F>
CHEXP_INLINE auto inlined_if_small(const F& body) {
  if constexpr (on_gpu || (S::fixed && S::capacity <= 4))
    return body();
  else
    return outlined(body);
}

// The short loop over the terms of a sum, which a team unrolls too.
template <class S>
using InnerLoop =
    std::conditional_t<S::fixed || (S::team && S::capacity <= 16), Fixed<0>, Bounded<0>>;

template <class S, class F>
CHEXP_INLINE void for_index(S size, const F& body) {
  const int n = size;
  CHEXP_LOOP(S, i, 0, n, body(i))
}

template <class S, class F>
CHEXP_INLINE void for_entries(S size, const F& body) {
  const int n = size;
  CHEXP_LOOP(S, i, 0, n, CHEXP_LOOP(S, j, 0, n, body(i, j)))
}

// body(i, j) for i < j.
template <class S, class F>
CHEXP_INLINE void for_pairs(S size, const F& body) {
  const int n = size;
  CHEXP_LOOP(S, i, 0, n, CHEXP_LOOP(S, j, i + 1, n, body(i, j)))
}

// The same loops for steps that write to arrays and do not depend on each other.
template <class S, class F>
CHEXP_INLINE void share_range(S n, int begin, int end, const F& body) {
  if constexpr (S::team) {
    n.share(begin, end, body);
  } else {
    CHEXP_LOOP(S, i, begin, end, body(i))
  }
}

template <class S, class F>
CHEXP_INLINE void share_indices(S size, const F& body) {
  const int n = size;
  if constexpr (S::team) {
    size.share(Fixed<S::extent>(), body);
  } else {
    CHEXP_LOOP(S, i, 0, n, body(i))
  }
}

template <class S, class F>
CHEXP_INLINE void share_entries(S size, const F& body) {
  const int n = size;
  if constexpr (S::team) {
    size.share(Fixed<S::extent * S::extent>(), [&](unsigned k) { body(int(k / n), int(k % n)); });
  } else {
    CHEXP_LOOP(S, i, 0, n, CHEXP_LOOP(S, j, 0, n, body(i, j)))
  }
}

template <class S, class F>
CHEXP_INLINE void share_pairs(S size, const F& body) {
  if constexpr (S::team) {
    size.share_pairs(body);
  } else {
    const int n = size;
    CHEXP_LOOP(S, i, 0, n, CHEXP_LOOP(S, j, i + 1, n, body(i, j)))
  }
}

// body(k), with k counting through a matrix: one loop where two are not needed.
template <class S, class F>
CHEXP_INLINE void share_flat(S size, const F& body) {
  const int entries = size * size;
  if constexpr (S::team) {
    size.share(Fixed<S::extent * S::extent>(), body);
  } else {
    CHEXP_LOOP(FlatLoop<S>, k, 0, entries, body(k))
  }
}

// For writes that must happen in order: one thread of a team makes them.
template <class S, class F>
CHEXP_INLINE void alone(S n, const F& body) {
  if constexpr (S::team)
    n.alone(body);
  else
    body();
}

// join(... join(row(0), row(1)) ..., row(n - 1)), where row(i) only reads.
template <class U, class S, class F, class G>
CHEXP_INLINE U join_rows(S n, const F& row, const G& join) {
  if constexpr (S::team) {
    return n.template join_rows<U>(row, join);
  } else {
    U total{};
    for_index(n, [&](int i) {
      const U value = row(i);
      total = i == 0 ? value : join(total, value);
    });
    return total;
  }
}

template <class U, class S, class F>
CHEXP_INLINE U sum_rows(S n, const F& row) {
  return join_rows<U>(n, row, [](const U& a, const U& b) { return a + b; });
}

}  // namespace chexp::CHEXP_TARGET
