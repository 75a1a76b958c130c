// A team: neighbouring threads of a warp that work on one matrix in shared memory. See
// core/matrices/size.h.
#pragma once

#include "core/numbers/dual.h"
#include "cuda/arena.cuh"
#include "cuda/entry.cuh"

namespace chexp::CHEXP_TARGET {

// A thread for each 2 x 2 block of a product, as far as a warp goes, and at least one for each row.
constexpr int team_threads(int n) {
  const int blocks = (n + 1) / 2 * ((n + 1) / 2);
  return blocks > warp_threads ? warp_threads : blocks < n ? n : blocks;
}
static_assert(max_cuda_size <= warp_threads);

struct Team {
  int threads, rank;
  unsigned lanes;  // the team's mask

  CHEXP_INLINE explicit Team(int n)
      : threads(team_threads(n)),
        rank(threadIdx.x % threads),
        lanes(whole_warp >> (warp_threads - threads) << (threadIdx.x - rank)) {}

  template <class F>
  CHEXP_INLINE void share(int begin, int end, const F& body) const {
    writing([&] {
      CHEXP_ROLLED
      for (int k = begin + rank; k < end; k += threads) body(k);
    });
  }

  template <class F>
  CHEXP_INLINE void alone(const F& body) const {
    writing([&] {
      if (rank == 0) body();
    });
  }

 private:
  template <class F>
  CHEXP_INLINE void writing(const F& body) const {
    __syncwarp(lanes);  // all have read the old entries
    body();
    __syncwarp(lanes);  // all see the new ones
  }
};

// The bytes of the matrix and the vector of Room::adjoint.
template <class K, class T>
constexpr int adjoint_bytes(int n) {
  return K::room.adjoint ? (n * n - 1) * n * n * sizeof(Real<T>) : 0;
}

// Their size. It has no loops over entries, and no sums over rows.
struct AdjointSize : Team {
  static constexpr bool fixed = false, team = true;
  static constexpr int capacity = max_cuda_size * max_cuda_size - 1;

  template <class U, class Shape>
  struct Storage {
    U* const data;

    CHEXP_INLINE explicit Storage(AdjointSize n)
        : data(reinterpret_cast<U*>(n.memory) + (Shape::half_matrices ? n.value : 0)) {}
  };

  int value;
  char* memory;

  constexpr operator int() const { return value; }
  constexpr void checkpoint() const {}
};

template <class K, class T>
struct TeamSize : ArenaSize<K, T>, Team {
  static constexpr bool team = true;

  unsigned reciprocal;  // of the size, in units of 2^-16
  char* adjoint_memory;

  CHEXP_INLINE TeamSize(int n, Arena<K, T>& memory, char* for_adjoint)
      : ArenaSize<K, T>{n, &memory},
        Team(n),
        reciprocal((1u << 16) / n + 1),
        adjoint_memory(for_adjoint) {}

  // k / n, for a place k in a matrix.
  CHEXP_INLINE int row_of(int k) const { return k * reciprocal >> 16; }

  CHEXP_INLINE AdjointSize adjoint() const {
    return {*this, this->value * this->value - 1, adjoint_memory};
  }

  // Every thread joins the rows in the same order, so all get the same bits.
  template <class U, class F, class G>
  CHEXP_INLINE U join_rows(const F& row, const G& join) const {
    const U own = row(rank < this->value ? rank : 0);
    U total = from_rank(0, own);
    for_range(*this, 1, this->value, [&](int i) { total = join(total, from_rank(i, own)); });
    return total;
  }

 private:
  template <class U>
  CHEXP_INLINE U from_rank(int other, const U& own) const {
    if constexpr (is_complex<U>)
      return {from_rank(other, own.re), from_rank(other, own.im)};
    else if constexpr (is_dual<U>)
      return {from_rank(other, own.value), from_rank(other, own.change)};
    else
      return __shfl_sync(lanes, own, threadIdx.x - rank + other);
  }
};

}  // namespace chexp::CHEXP_TARGET
