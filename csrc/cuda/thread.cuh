// The `io` of core/kernel.h on the GPU: one thread for each batch entry.
//
// A thread that read its own matrix would stride through memory. So a block moves its matrices
// together, consecutive threads on consecutive numbers, through a stage in shared memory. Only the
// alignment of one real number is assumed. Threads past the end of the batch repeat its last entry,
// so that they reach every barrier, and store nothing. Outside together(), which has a barrier on
// either side, a thread touches only its own part of the stage.
#pragma once

#include <cuda_runtime.h>

#include "core/kernel.h"

namespace chexp::CHEXP_TARGET {

constexpr int block_threads = 64;

template <class R, class S>
struct Stage {
  // Larger matrices pass in several chunks.
  static constexpr int chunk = S::capacity < 4 ? 2 * S::capacity * S::capacity : 32;
  R numbers[block_threads][chunk + 1];  // the odd pitch keeps a warp's threads on different banks
  char* addresses[block_threads];
};

template <class R, class S>
class Thread {
  static constexpr int chunk = Stage<R, S>::chunk;

 public:
  const Launch& launch;

  CHEXP_INLINE Thread(const Launch& work, Stage<R, S>& stage, int64_t first)
      : launch(work), stage_(stage), first_(first) {}

  template <class Array>
  CHEXP_INLINE void load(int operand, Array& array, int64_t block = 0) const {
    read(operand, address(operand, block, -1, -1), array);
  }

  template <class Array>
  CHEXP_INLINE void load_link(int operand, Array& array, int block, int up, int down) const {
    read(operand, address(operand, block, up, down), array);
  }

  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    for_chunks(array, [&](int first, int length) {
      stage_.addresses[threadIdx.x] = address(operand, block, -1, -1);
      for_numbers(length,
                  [&](int k) { stage_.numbers[threadIdx.x][k] = number(array, first + k); });
      __syncthreads();  // all numbers are on the stage
      together(length, [&](int thread, int k) {
        if (first_ + thread >= launch.count) return;
        reinterpret_cast<R*>(stage_.addresses[thread])[first + k] = stage_.numbers[thread][k];
      });
      __syncthreads();  // all numbers have left
    });
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    return *reinterpret_cast<const U*>(address(operand, 0, -1, -1) + row * from.row_stride +
                                       column * from.column_stride);
  }

  template <class U>
  CHEXP_INLINE void store_entry(int operand, const U& value) const {
    if (first_ + threadIdx.x < launch.count)
      *reinterpret_cast<U*>(address(operand, 0, -1, -1)) = value;
  }

 private:
  CHEXP_INLINE char* address(int operand, int64_t block, int up, int down) const {
    const Operand& of = launch.operands[operand];
    int64_t rest = first_ + threadIdx.x < launch.count ? first_ + threadIdx.x : launch.count - 1;
    int64_t offset = block * of.block_stride;
#pragma unroll 1
    for (int axis = launch.axes - 1; axis >= 0; --axis) {
      const int64_t extent = launch.extents[axis];
      const int64_t outer = axis == 0 ? 0 : rest / extent, coordinate = rest - outer * extent;
      const int mu = axis - (launch.axes - launch.lattice_axes);
      int64_t moved = coordinate;
      if (up >= 0 && mu == up) moved += Launch::hop(coordinate, extent, +1);
      if (down >= 0 && mu == down) moved += Launch::hop(coordinate, extent, -1);
      offset += moved * of.batch_strides[axis];
      rest = outer;
    }
    return of.data + offset;
  }

  template <class Array>
  CHEXP_INLINE void read(int operand, char* source, Array& array) const {
    constexpr int parts = sizeof(array.data[0]) / sizeof(R);
    const Operand& from = launch.operands[operand];
    for_chunks(array, [&](int first, int length) {
      stage_.addresses[threadIdx.x] = source;
      __syncthreads();  // all addresses are known
      together(length, [&](int thread, int k) {
        const int place = (first + k) / parts, part = (first + k) % parts;
        const char* entry = stage_.addresses[thread] + place / array.columns() * from.row_stride +
                            place % array.columns() * from.column_stride;
        const R value = reinterpret_cast<const R*>(entry)[part];
        stage_.numbers[thread][k] = from.negate != (part == 1 && from.conjugate) ? -value : value;
      });
      __syncthreads();  // all numbers have arrived
      for_numbers(length,
                  [&](int k) { number(array, first + k) = stage_.numbers[threadIdx.x][k]; });
    });
  }

  // The k-th real number of an array.
  template <class Array>
  static CHEXP_INLINE auto& number(Array& array, int k) {
    if constexpr (sizeof(array.data[0]) == sizeof(R))
      return array.data[k];
    else
      return k % 2 ? array.data[k / 2].im : array.data[k / 2].re;
  }

  template <class Array, class F>
  static CHEXP_INLINE void for_chunks(const Array& array, const F& body) {
    const int count = sizeof(array.data[0]) / sizeof(R) * array.rows() * array.columns();
    if constexpr (S::fixed && S::capacity <= 4) {
      body(0, count);
    } else {
#pragma unroll 1
      for (int first = 0; first < count; first += chunk)
        body(first, count - first < chunk ? count - first : +chunk);
    }
  }

  template <class F>
  static CHEXP_INLINE void for_numbers(int length, const F& body) {
    for_range(FlatLoop<S>(), 0, length, body);
  }

  // body(thread, k) for the k < length of every thread, shared out over the block.
  template <class F>
  static CHEXP_INLINE void together(int length, const F& body) {
#pragma unroll 2
    for (int step = 0; step < length; ++step) {
      const int index = step * block_threads + threadIdx.x;
      body(index / length, index % length);
    }
  }

  Stage<R, S>& stage_;
  const int64_t first_;
};

}  // namespace chexp::CHEXP_TARGET
