// Stands in for libcudart. Linked with nvcc's objects, it learns their kernels as the real runtime
// does, and runs a launch on the executor. The executor_ functions are for tests/support/device.py.
#include <cuda_runtime_api.h>

#include "machine.h"

namespace {

using namespace executor;

// Those of a T4, the least of the cards that CUDA 13 supports.
constexpr size_t default_shared_limit = 48 << 10, max_shared_limit = 64 << 10;
constexpr int devices = 2;

struct Kernel {
  std::string name;
  size_t shared_limit = default_shared_limit;
  const Function* launched = nullptr;  // as nvcc made it, not an altered copy
};

struct LoadedModule : Module {
  using Module::Module;
  bool built = false;  // by nvcc, for the kernels that were registered
};

struct State {
  std::map<const void*, Kernel> kernels;  // by the address of the host's stub
  std::deque<LoadedModule> modules;
  Machine machine;
  cudaError_t failure = cudaSuccess;
  std::string fault, answer;
};

// Kernels register themselves before any global here would be constructed.
State& state() {
  static State instance;
  return instance;
}

cudaError_t launch(Kernel& kernel, dim3 grid, dim3 block, void** arguments, size_t shared) {
  // The newest module comes first, so that a test can put in an altered copy.
  for (auto module = state().modules.rbegin(); module != state().modules.rend(); ++module) {
    const Function* function = module->function(kernel.name);
    if (!function) continue;
    if (grid.y * grid.z * block.y * block.z != 1) throw Fault("the executor has only the x axis");
    if (grid.x < 1 || grid.x > INT32_MAX || block.x < 1 || block.x > function->max_threads ||
        function->static_shared_bytes + shared > kernel.shared_limit) {
      return cudaErrorInvalidConfiguration;
    }
    if (module->built) kernel.launched = function;
    state().machine.launch(*module, *function, grid.x, block.x, shared, arguments);
    return cudaSuccess;
  }
  return cudaErrorNoKernelImageForDevice;
}

cudaError_t guarded_launch(Kernel& kernel, dim3 grid, dim3 block, void** arguments, size_t shared) {
  try {
    return launch(kernel, grid, block, arguments, shared);
  } catch (const Fault& fault) {
    state().fault = fault.what();
    return cudaErrorLaunchFailure;
  }
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

void** __cudaRegisterFatBinary(void*) { return nullptr; }
void __cudaRegisterFatBinaryEnd(void**) {}
void __cudaUnregisterFatBinary(void**) {}
void __cudaRegisterFunction(void**, const char* stub, char*, const char* name, ...) {
  state().kernels[stub].name = name;
}

// For the syntax <<< >>>, which nvcc links but the launcher does not use.
cudaError_t __cudaPopCallConfiguration(...) { return cudaErrorNotSupported; }
cudaError_t __cudaGetKernel(...) { return cudaErrorNotSupported; }
cudaError_t __cudaLaunchKernel(...) { return cudaErrorNotSupported; }

cudaError_t cudaGetLastError() { return cudaSuccess; }

const char* cudaGetErrorString(cudaError_t error) {
  state().answer = "error " + std::to_string(error);
  return (error == cudaErrorLaunchFailure ? state().fault : state().answer).c_str();
}

cudaError_t cudaSetDevice(int device) {
  return device >= 0 && device < devices ? cudaSuccess : cudaErrorInvalidDevice;
}

cudaError_t cudaFuncSetAttribute(const void* stub, cudaFuncAttribute attribute, int value) {
  if (attribute != cudaFuncAttributeMaxDynamicSharedMemorySize || size_t(value) > max_shared_limit)
    return cudaErrorInvalidValue;
  state().kernels.at(stub).shared_limit = value;
  return cudaSuccess;
}

cudaError_t cudaLaunchKernel(const void* stub, dim3 grid, dim3 block, void** arguments,
                             size_t shared, cudaStream_t) {
  if (state().failure) return state().failure;
  return guarded_launch(state().kernels.at(stub), grid, block, arguments, shared);
}

void executor_push_module(const char* ptx, bool built) {
  state().modules.emplace_back(ptx).built = built;
}
void executor_pop_module() { state().modules.pop_back(); }

// The memory that the next launches may touch.
void executor_forget_memory() { state().machine.global.clear(); }
void executor_allow_memory(uint64_t start, uint64_t bytes, bool writable) {
  state().machine.global.push_back({start, bytes, writable});
}

// Makes every use of a kernel fail with this cudaError_t, until it is set to 0.
void executor_fail_with(int error) { state().failure = static_cast<cudaError_t>(error); }

Counts* executor_counts() { return &state().machine.counts; }

// A line for each kernel: its name, a colon, and if it has run, a 1 or 0 for each instruction.
const char* executor_coverage() {
  std::string& report = state().answer = "";
  for (const auto& [stub, kernel] : state().kernels) {
    report += kernel.name + ":";
    if (kernel.launched) {
      for (const Instruction& one : kernel.launched->code) report += one.reached ? '1' : '0';
    }
    report += '\n';
  }
  return report.c_str();
}

// For PTX that has no host code. Returns what went wrong, or null.
const char* executor_launch(const char* name, int blocks, int threads, void** arguments) {
  Kernel kernel{name};
  const cudaError_t error = guarded_launch(kernel, blocks, threads, arguments, 0);
  return error ? cudaGetErrorString(error) : nullptr;
}

}  // extern "C"
#pragma GCC visibility pop
