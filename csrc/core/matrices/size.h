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
};

// A run-time count for loops. It has no storage: see cuda/arena.cuh for why.
template <int Capacity>
struct Bounded {
  static constexpr bool fixed = false, team = false;
  static constexpr int capacity = Capacity;

  int value;
  constexpr operator int() const { return value; }
};

// body(i) for begin <= i < end: a loop over a matrix index, unrolled if the size S is fixed.
template <class S, class F>
CHEXP_INLINE void for_range(S, int begin, int end, const F& body) {
  if constexpr (S::fixed) {
#if defined(__CUDACC__)
#pragma unroll
#elif !defined(__clang__)  // Clang unrolls these unasked
#pragma GCC unroll 32
#endif
    for (int i = begin; i < end; ++i) body(i);
  } else {
    CHEXP_ROLLED
    for (int i = begin; i < end; ++i) body(i);
  }
}

// Unrolling keeps a matrix in registers. The GPU has enough of those for any fixed size; the CPU
// has not, and gains nothing but a slower build.
template <class S>
using FlatLoop = std::conditional_t<S::fixed && (on_gpu || S::capacity <= 2), Fixed<0>, Bounded<0>>;

template <class S, class F>
CHEXP_INLINE void for_index(S n, const F& body) {
  for_range(n, 0, n, body);
}

template <class S, class F>
CHEXP_INLINE void for_entries(S n, const F& body) {
  for_index(n, [&](int i) { for_index(n, [&](int j) { body(i, j); }); });
}

// body(i, j) for i < j.
template <class S, class F>
CHEXP_INLINE void for_pairs(S n, const F& body) {
  for_index(n, [&](int i) { for_range(n, i + 1, n, [&](int j) { body(i, j); }); });
}

// The same loops for steps that write to arrays and do not depend on each other.
template <class S, class F>
CHEXP_INLINE void share_range(S n, int begin, int end, const F& body) {
  if constexpr (S::team)
    n.share(begin, end, body);
  else
    for_range(n, begin, end, body);
}

template <class S, class F>
CHEXP_INLINE void share_indices(S n, const F& body) {
  share_range(n, 0, n, body);
}

template <class S, class F>
CHEXP_INLINE void share_entries(S n, const F& body) {
  if constexpr (S::team)
    n.share(0, n * n, [&](int k) { body(n.row_of(k), k - n.row_of(k) * n); });
  else
    for_entries(n, body);
}

template <class S, class F>
CHEXP_INLINE void share_pairs(S n, const F& body) {
  if constexpr (S::team)
    share_entries(n, [&](int i, int j) { i < j ? body(i, j) : void(); });
  else
    for_pairs(n, body);
}

// body(k), with k counting through a matrix: one loop where two are not needed.
template <class S, class F>
CHEXP_INLINE void share_flat(S n, const F& body) {
  if constexpr (S::team)
    n.share(0, n * n, body);
  else
    for_range(FlatLoop<S>(), 0, n * n, body);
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
