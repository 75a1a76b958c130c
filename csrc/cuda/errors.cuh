// Turns the status of a CUDA call into an exception that names the remedy.
#pragma once

#include <cuda_runtime.h>

#include <string>

#include "launch.h"

namespace chexp::CHEXP_TARGET {

inline void check(cudaError_t status, const char* kernel) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // clears the error, unless it is sticky and has spoilt the context
  const std::string what = std::string("torch_chexp: launching ") + kernel +
                           " failed: " + cudaGetErrorString(status) + "; ";
  const std::string toolkit = "CUDA " + std::to_string(CUDART_VERSION / 1000) + "." +
                              std::to_string(CUDART_VERSION % 1000 / 10);
  switch (status) {
    case cudaErrorInsufficientDriver:
    case cudaErrorCallRequiresNewerDriver:
    case cudaErrorInvalidKernelImage:
      throw UnusableDevice(what + "the driver is older than " + toolkit +
                           ", which built the kernels. Update it, or reinstall with CUDA_HOME at a "
                           "toolkit no newer than the version that nvidia-smi shows");
    case cudaErrorUnsupportedPtxVersion:
      throw UnusableDevice(what + "the driver is too old to compile the PTX of " + toolkit +
                           ". Update it, or reinstall with TORCH_CUDA_ARCH_LIST set for this GPU");
    case cudaErrorNoKernelImageForDevice:
    case cudaErrorInvalidDeviceFunction:
    case cudaErrorInvalidPtx:
    case cudaErrorJitCompilerNotFound:
    case cudaErrorJitCompilationDisabled:
      throw UnusableDevice(what +
                           "no code that this GPU can load was built. Reinstall with "
                           "TORCH_CUDA_ARCH_LIST set for it, and a toolkit that supports it");
    case cudaErrorMemoryAllocation:
      throw OutOfDeviceMemory(what +
                              "the GPU is out of memory for the kernel's code and stack. Free some "
                              "with torch.cuda.empty_cache(), or use a smaller batch");
    default:
      throw std::runtime_error(
          what + "an earlier kernel may be the cause, which CUDA_LAUNCH_BLOCKING=1 shows");
  }
}

}  // namespace chexp::CHEXP_TARGET
