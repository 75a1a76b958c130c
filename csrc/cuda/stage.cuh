// The `io` of kernels/kernel.h for a thread that holds its matrices in registers.
//
// A thread that read its own matrix would stride through memory. So where the matrices of a warp
// lie side by side, it moves them together, consecutive threads on consecutive entries, through a
// stage in shared memory. Every load of an operand is issued before the first is waited for.
#pragma once

#include "cuda/entry.cuh"

namespace chexp::CHEXP_TARGET {

// An odd distance between matrices keeps the threads on different banks.
constexpr int stage_pitch(int entries) { return entries | 1; }

template <class T, int N>
struct Stage {
  T entries[warp_threads * stage_pitch(N * N)];
};

template <class T, int N>
class StagedEntry : public BatchEntry<Fixed<N>> {
  using Direct = BatchEntry<Fixed<N>>;

 public:
  // `together` says that all threads of the warp have a batch entry.
  CHEXP_INLINE StagedEntry(const Launch& work, int64_t index, bool together, Stage<T, N>& stage)
      : Direct(work, {}, index), together_(together), stage_(stage.entries) {}

  template <class Array>
  CHEXP_INLINE void load(int operand, Array& array, int64_t block = 0) const {
    if constexpr (holds_entries<Array>) {
      constexpr Fixed<std::extent_v<decltype(array.data)>> count;
      if (!is_staged(operand)) return Direct::load(operand, array, block);
      using U = EntryOf<Array>;
      const U* const from = first_entry<U>(operand, block, count);
      U held[count];
      for_index(count, [&](int k) { held[k] = from[k * warp_threads]; });
      on_stage([&] { for_index(count, [&](int k) { across<U>(k, count) = held[k]; }); });
      for_index(count, [&](int k) { array.data[k] = own<U>(k, count); });
    } else {
      Direct::load(operand, array, block);
    }
  }

  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    if constexpr (holds_entries<Array>) {
      constexpr Fixed<std::extent_v<decltype(array.data)>> count;
      if (!is_staged(operand)) return Direct::store(operand, array, block);
      using U = EntryOf<Array>;
      U* const to = first_entry<U>(operand, block, count);
      on_stage([&] { for_index(count, [&](int k) { own<U>(k, count) = array.data[k]; }); });
      for_index(count, [&](int k) { to[k * warp_threads] = across<U>(k, count); });
    } else {
      Direct::store(operand, array, block);
    }
  }

 private:
  // The few real numbers beside complex matrices go past the stage.
  template <class Array>
  static constexpr bool holds_entries =
      std::is_same_v<EntryOf<Array>, T> || std::extent_v<decltype(Array::data)> >= N * N - 1;

  static CHEXP_INLINE unsigned lane() { return threadIdx.x % warp_threads; }

  CHEXP_INLINE bool is_staged(int operand) const {
    return together_ && this->launch.operands[operand].dense;
  }

  // Entry number lane() of the warp's matrices.
  template <class U>
  CHEXP_INLINE U* first_entry(int operand, int64_t block, int count) const {
    return reinterpret_cast<U*>(this->address(operand, block)) - lane() * (count - 1);
  }

  template <class F>
  static CHEXP_INLINE void on_stage(const F& write) {
    __syncwarp();  // the last operand has left
    write();
    __syncwarp();  // this one is whole
  }

  // The place of entry k of this thread's matrix, and of the entry that it moves in step k.
  template <class U>
  CHEXP_INLINE U& own(int k, int count) const {
    return (reinterpret_cast<U*>(stage_) + lane() * stage_pitch(count))[k];
  }
  template <class U>
  CHEXP_INLINE U& across(int k, unsigned count) const {
    const unsigned padding = count % 2 ? 0 : (k * warp_threads + lane()) / count;
    return (reinterpret_cast<U*>(stage_) + (lane() + padding))[k * warp_threads];
  }

  const bool together_;
  T* const stage_;
};

}  // namespace chexp::CHEXP_TARGET
