// A team: neighbouring threads of a warp that work on one matrix in shared memory. See
// core/matrices/size.h.
#pragma once

#include "core/numbers/dual.h"
#include "cuda/arena.cuh"
#include "cuda/entry.cuh"

namespace chexp::CHEXP_TARGET {

// Keeps an index in a register. The compiler would derive it anew from the thread's at each use.
CHEXP_INLINE int held(int index) {
  asm("" : "+r"(index));
  return index;
}

struct Place {
  int row, column;
};

// For matrices of size N.
template <int N>
struct Team {
  static constexpr int threads = team_threads(N);

  const int rank = held(threadIdx.x % threads);
  const unsigned lanes = whole_warp >> (warp_threads - threads) << (threadIdx.x - rank);

  template <class F>
  CHEXP_INLINE void share(int begin, int end, const F& body) const {
    writing([&] {
      CHEXP_ROLLED
      for (int k = begin + rank; k < end; k += threads) body(k);
    });
  }

  // For a count that is a constant. Only its last, partial round needs a condition.
  template <int Count, class F>
  CHEXP_INLINE void share(Fixed<Count>, const F& body) const {
    constexpr int rounds = Count / threads, rest = Count % threads;
    if constexpr (rounds > max_unrolled_rounds) {
      share(0, Count, body);
    } else {
      writing([&] {
        for_index(Fixed<rounds + (rest > 0)>(), [&](int round) {
          if (round < rounds || rank < rest) body(rank + round * threads);
        });
      });
    }
  }

  template <class F>
  CHEXP_INLINE void alone(const F& body) const {
    writing([&] {
      if (rank == 0) body();
    });
  }

 private:
  static constexpr int max_unrolled_rounds = 8;

  template <class F>
  CHEXP_INLINE void writing(const F& body) const {
    __syncwarp(lanes);  // all have read the old entries
    body();
    __syncwarp(lanes);  // all see the new ones
  }
};

// The size of the matrix and the vector of ScratchSize::adjoint. It has no sums over rows.
template <int N>
struct AdjointSize : Team<N> {
  static constexpr bool fixed = false, team = true;
  static constexpr int extent = N * N - 1, capacity = extent;

  template <class U, class Shape>
  struct Storage {
    U* const data;

    CHEXP_INLINE explicit Storage(AdjointSize n)
        : data(reinterpret_cast<U*>(n.memory) + (Shape::half_matrices ? extent : 0)) {}
  };

  char* memory;

  constexpr operator int() const { return extent; }
  constexpr void checkpoint() const {}
};

template <class K, class T, int N>
struct TeamSize : ArenaSize<K, T, N>, Team<N> {
  static constexpr bool team = true;
  static constexpr int extent = N;

  char* adjoint_memory;

  CHEXP_INLINE TeamSize(Arena<K, T, N>& memory, char* for_adjoint)
      : ArenaSize<K, T, N>{&memory}, adjoint_memory(for_adjoint) {}

  // For a CALLED function. It makes no arrays, and does not know where those that it gets lie.
  CHEXP_INLINE TeamSize without_arena() const {
    TeamSize copy = *this;
    copy.arena = nullptr, copy.adjoint_memory = nullptr;
    return copy;
  }
  template <class U>
  static CHEXP_INLINE U* in_arena(U* entries) {
    if constexpr (GpuPlan(footprint_of<K, T>(), N).shared_bytes > 0)
      __builtin_assume(__isShared(entries));
    else
      __builtin_assume(__isGlobal(entries));
    return static_cast<U*>(__builtin_assume_aligned(entries, alignof(U)));
  }

  CHEXP_INLINE AdjointSize<N> adjoint() const { return {*this, adjoint_memory}; }

  // body(i, j) for i < j.
  template <class F>
  CHEXP_INLINE void share_pairs(const F& body) const {
    this->share(Fixed<N*(N - 1) / 2>(), [&](int k) {
      const Place pair = k == this->rank                   ? first_pair_
                         : k == this->rank + this->threads ? second_pair_
                                                           : pair_at(k);
      body(pair.row, pair.column);
    });
  }

  // body(row, column) for the corner of each 2 x 2 block.
  template <class F>
  CHEXP_INLINE void share_blocks(const F& body) const {
    if constexpr (across * across <= Team<N>::threads) {
      this->share(Fixed<across * across>(),
                  [&](int) { body(first_block_.row, first_block_.column); });
    } else {
      this->share(0, across * across, [&](int k) { body(block_at(k).row, block_at(k).column); });
    }
  }

  // Every thread joins the rows in the same order, so all get the same bits.
  template <class U, class F, class G>
  CHEXP_INLINE U join_rows(const F& row, const G& join) const {
    const U own = row(this->rank < N ? this->rank : 0);
    U total = from_rank(0, own);
    for_range(InnerLoop<TeamSize>(), 1, N, [&](int i) { total = join(total, from_rank(i, own)); });
    return total;
  }

 private:
  static constexpr int across = (N + 1) / 2;

  // Pair k joins index k % N to the one k / N + 1 further on, so that no thread idles.
  static CHEXP_INLINE Place pair_at(unsigned k) {
    const int first = k % N, second = first + k / N + 1;
    return {held(second < N ? first : second - N), held(second < N ? second : first)};
  }

  static CHEXP_INLINE Place block_at(unsigned k) {
    return {held(k / across * 2), held(k % across * 2)};
  }

  const Place first_pair_ = pair_at(this->rank), second_pair_ = pair_at(this->rank + this->threads);
  const Place first_block_ = block_at(this->rank);

  template <class U>
  CHEXP_INLINE U from_rank(int other, const U& own) const {
    if constexpr (is_complex<U>)
      return {from_rank(other, own.re), from_rank(other, own.im)};
    else if constexpr (is_dual<U>)
      return {from_rank(other, own.value), from_rank(other, own.change)};
    else if constexpr (std::is_same_v<U,
                                      double>)  // the library's own takes three more instructions
      return __hiloint2double(from_rank(other, __double2hiint(own)),
                              from_rank(other, __double2loint(own)));
    else
      return __shfl_sync(this->lanes, own, threadIdx.x - this->rank + other);
  }
};

}  // namespace chexp::CHEXP_TARGET
