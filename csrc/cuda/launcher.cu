// The batch launcher. Compiled once for each file of kernels (CHEXP_KERNELS).
//
// A call makes one launch. It does not allocate, copy or wait, so graphs can capture it.
#include <stdexcept>
#include <string>

#include "cuda/thread.cuh"

#include CHEXP_KERNELS

// The limit of gridDim.x. Larger batches continue along y.
#ifndef CHEXP_MAX_GRID_WIDTH
#define CHEXP_MAX_GRID_WIDTH 0x7fffffff
#endif

namespace chexp::CHEXP_TARGET {

// __grid_constant__ lets threads index the launch where it is, instead of copying it to local
// memory. The bound of one block leaves the compiler no reason to trade registers for occupancy by
// spilling.
template <class K, class T, class S>
__global__ void __launch_bounds__(block_threads, 1)
    run_block(const __grid_constant__ Launch launch, S n) {
  __shared__ Stage<Real<T>, S> stage;
  const int64_t first = (int64_t{blockIdx.y} * gridDim.x + blockIdx.x) * block_threads;
  if (first >= launch.count) return;  // the whole block leaves, so no barrier is left waiting
  Thread<Real<T>, S> thread(launch, stage, first);
  K::template run<T>(n, thread);
}

namespace {

void check(cudaError_t status, const char* kernel) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // clears the error, unless it is sticky and has spoilt the context
  const char* remedy =
      status == cudaErrorNoKernelImageForDevice
          ? "rebuild with TORCH_CUDA_ARCH_LIST set for this GPU"
          : "an earlier kernel may be the cause, which CUDA_LAUNCH_BLOCKING=1 shows";
  throw std::runtime_error(std::string("torch_chexp: launching ") + kernel +
                           " failed: " + cudaGetErrorString(status) + "; " + remedy);
}

template <class K, class T>
struct CudaKernel {
  template <class S>
  static void launch_at(S n, Launch launch, Stream stream) {
    const int64_t blocks = (launch.count + block_threads - 1) / block_threads;
    const int64_t width = blocks < CHEXP_MAX_GRID_WIDTH ? blocks : CHEXP_MAX_GRID_WIDTH;
    const dim3 grid(static_cast<unsigned>(width),
                    static_cast<unsigned>((blocks + width - 1) / width));
    void* arguments[] = {&launch, &n};
    check(cudaLaunchKernel(run_block<K, T, S>, grid, dim3(block_threads), arguments, 0,
                           static_cast<cudaStream_t>(stream.handle)),
          K::name);
  }

  // The caller holds torch's device guard, which puts the previous device back. This call binds the
  // device's context on threads that have not used it yet.
  static void run(const Launch& launch, Stream stream) {
    check(cudaSetDevice(stream.device), K::name);
    const auto launch_fixed = [&](auto n) { launch_at(n, launch, stream); };
    if (with_fixed_size<K::max_fixed_on_gpu>(launch.n, launch_fixed)) return;
    // The driver reserves local memory for every resident thread, so spare SU(3) the large bound.
    if constexpr (K::max_fixed_on_gpu < 3) {
      if (launch.n <= 3) return launch_at(Bounded<3>{launch.n}, launch, stream);
    }
    launch_at(Bounded<max_cuda_size>{launch.n}, launch, stream);
  }
};

const Registration registration = register_kernels<CudaKernel>(CHEXP_TARGET_NAME, Kernels());

}  // namespace
}  // namespace chexp::CHEXP_TARGET
