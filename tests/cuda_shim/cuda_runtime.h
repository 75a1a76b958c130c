// Just enough of CUDA to run csrc/cuda on the host: a thread for each CUDA thread of a block, one
// block after another. For tests only.
#pragma once

#include <pthread.h>

#include <cstdlib>
#include <thread>
#include <vector>

#define __global__
#define __grid_constant__
#define __launch_bounds__(...)
#define __shared__ static
#define __syncthreads() shim::barrier(__LINE__)

// Narrow, so that ordinary batches reach the second axis of the grid.
#define CHEXP_MAX_GRID_WIDTH 3

struct dim3 {
  unsigned x, y;
  dim3(unsigned width = 1, unsigned height = 1) : x(width), y(height) {}
};

using cudaStream_t = struct ShimStream*;
enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidDevice,
  cudaErrorInvalidConfiguration,
  cudaErrorNoKernelImageForDevice
};

inline thread_local dim3 threadIdx, blockIdx, gridDim;

namespace shim {

constexpr int devices = 2;

// Two barriers take turns. With one, ThreadSanitizer orders a thread that wakes late after those
// that already wait at the next barrier, and overlooks the races between them.
inline pthread_barrier_t block_barriers[2];
inline thread_local unsigned barriers_passed;

inline void wait_for_block() { pthread_barrier_wait(&block_barriers[barriers_passed++ % 2]); }

// SHIM_SKIP_BARRIER names a source line whose barrier is left out, to show that the checks notice.
inline void barrier(int line) {
  static const char* const skipped = std::getenv("SHIM_SKIP_BARRIER");
  if (!skipped || std::atoi(skipped) != line) wait_for_block();
}

}  // namespace shim

inline cudaError_t cudaGetLastError() { return cudaSuccess; }

inline const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorInvalidDevice ? "invalid device ordinal" : "invalid configuration";
}

inline cudaError_t cudaSetDevice(int device) {
  return device >= 0 && device < shim::devices ? cudaSuccess : cudaErrorInvalidDevice;
}

template <class First, class Second>
cudaError_t cudaLaunchKernel(void (*kernel)(First, Second), dim3 grid, dim3 block, void** arguments,
                             size_t, cudaStream_t) {
  static_assert(sizeof(First) + sizeof(Second) <= 4096, "CUDA's limit on kernel parameters");
  if (grid.x < 1 || grid.x > CHEXP_MAX_GRID_WIDTH || grid.y < 1 || grid.y > 65535 ||
      block.x > 1024) {
    return cudaErrorInvalidConfiguration;
  }
  for (auto& barrier : shim::block_barriers) pthread_barrier_init(&barrier, nullptr, block.x);
  std::vector<std::thread> threads;
  for (unsigned thread = 0; thread < block.x; ++thread) {
    threads.emplace_back([=] {
      threadIdx = dim3(thread, 0), gridDim = grid;
      for (unsigned index = 0; index < grid.x * grid.y; ++index) {
        blockIdx = dim3(index % grid.x, index / grid.x);
        kernel(*static_cast<First*>(arguments[0]), *static_cast<Second*>(arguments[1]));
        shim::wait_for_block();  // the next block takes over the shared memory
      }
    });
  }
  for (std::thread& thread : threads) thread.join();
  for (auto& barrier : shim::block_barriers) pthread_barrier_destroy(&barrier);
  return cudaSuccess;
}
