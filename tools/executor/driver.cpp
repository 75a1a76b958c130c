// Stands in for the CUDA driver's library, libcuda.so.1, and runs each launch on the executor.
//
// NVIDIA's own header declares the functions, and they refuse what its documentation says that the
// driver refuses. The executor_ functions are for tests/support/device.py.
#pragma GCC visibility push(default)
#include <cuda.h>
#pragma GCC visibility pop

#include <elf.h>

#include <algorithm>
#include <memory>
#include <mutex>
#include <utility>

#include "machine.h"

using namespace executor;

struct CUctx_st {
  bool is_retained = false;
};

struct CUfunc_st {
  CUcontext context;
  Module* module;
  const Function* code;
  size_t dynamic_shared_limit;
};

struct CUmod_st {
  CUcontext context;
  std::unique_ptr<Module> ptx;
  std::deque<CUfunc_st> functions;
  bool was_machine_code;  // tests load their altered copies as PTX
};

namespace {

// Those of a T4, the least of the cards that CUDA 13 supports.
constexpr size_t default_shared_limit = 48 << 10, max_shared_limit = 64 << 10;
constexpr int devices = 2;

struct Launch {
  CUfunction function;
  unsigned blocks, threads, shared_bytes;
  std::vector<std::string> arguments;
  std::vector<Region> memory;
};

struct State {
  std::recursive_mutex mutex;
  bool is_initialised = false;
  int capability = 75, version = CUDA_VERSION;
  CUctx_st contexts[devices];
  std::map<std::string, std::string> ptx_by_machine_code;
  std::deque<CUmod_st> modules;
  Machine machine;
  std::map<std::string, CUresult> failures;  // by function
  CUstream expected_stream = nullptr;
  bool is_capturing = false;
  std::vector<Launch> graph;
  std::string fault, answer, log;
} state;

thread_local std::vector<CUcontext> context_stack;

CUcontext current_context() { return context_stack.empty() ? nullptr : context_stack.back(); }

enum class Needs { nothing, initialisation, context };

template <class F>
CUresult guarded(const char* function, Needs needs, const F& body) {
  const std::lock_guard lock(state.mutex);
  if (const auto found = state.failures.find(function); found != state.failures.end())
    return found->second;
  if (needs != Needs::nothing && !state.is_initialised) return CUDA_ERROR_NOT_INITIALIZED;
  if (needs == Needs::context && !current_context()) return CUDA_ERROR_INVALID_CONTEXT;
  try {
    return body();
  } catch (const Fault& fault) {
    state.fault = fault.what();
    return CUDA_ERROR_LAUNCH_FAILED;
  }
}

template <class F>
CUresult for_device(const char* function, CUdevice device, const F& body) {
  return guarded(function, Needs::initialisation, [&] {
    return device < 0 || device >= devices ? CUDA_ERROR_INVALID_DEVICE : (body(), CUDA_SUCCESS);
  });
}

// The PTX that was announced for this machine code, or null.
const std::string* source_of(const char* image) {
  for (const auto& [code, ptx] : state.ptx_by_machine_code) {
    if (std::mismatch(code.begin(), code.end(), image).first == code.end()) return &ptx;
  }
  return nullptr;
}

int target_of(const std::string& ptx) {
  const size_t place = ptx.find(".target sm_");
  return place == std::string::npos ? 0 : std::atoi(ptx.c_str() + place + 11);
}

void execute(Launch& launch) {
  std::vector<void*> arguments;
  for (std::string& bytes : launch.arguments) arguments.push_back(bytes.data());
  state.machine.global = launch.memory;
  state.machine.launch(*launch.function->module, *launch.function->code, launch.blocks,
                       launch.threads, launch.shared_bytes, arguments.data());
}

std::vector<Region> allowed_memory;

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

CUresult cuInit(unsigned flags) {
  return guarded(__func__, Needs::nothing, [&] {
    return flags ? CUDA_ERROR_INVALID_VALUE : (state.is_initialised = true, CUDA_SUCCESS);
  });
}

CUresult cuGetErrorString(CUresult error, const char** text) {
  *text = error == CUDA_ERROR_LAUNCH_FAILED ? state.fault.c_str() : "a failure that was asked for";
  return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) { return *version = state.version, CUDA_SUCCESS; }

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  return for_device(__func__, ordinal, [&] { *device = ordinal; });
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  const bool is_major = attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR;
  if (!is_major && attribute != CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)
    return CUDA_ERROR_INVALID_VALUE;
  return for_device(__func__, device,
                    [&] { *value = is_major ? state.capability / 10 : state.capability % 10; });
}

CUresult cuDeviceGetName(char* name, int length, CUdevice device) {
  return for_device(__func__, device, [&] { std::snprintf(name, length, "PTX executor"); });
}

CUresult cuDeviceGetUuid(CUuuid* uuid, CUdevice device) {
  return for_device(__func__, device, [&] { std::memset(uuid, device, sizeof(*uuid)); });
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return for_device(__func__, device,
                    [&] { (*context = &state.contexts[device])->is_retained = true; });
}

CUresult cuCtxGetCurrent(CUcontext* context) {
  if (!state.is_initialised) return CUDA_ERROR_NOT_INITIALIZED;
  return *context = current_context(), CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
  const auto is_it = [&](CUctx_st& one) { return &one == context && one.is_retained; };
  if (std::ranges::none_of(state.contexts, is_it)) return CUDA_ERROR_INVALID_CONTEXT;
  return context_stack.push_back(context), CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  if (!(*context = current_context())) return CUDA_ERROR_INVALID_CONTEXT;
  return context_stack.pop_back(), CUDA_SUCCESS;
}

CUresult cuStreamSynchronize(CUstream) {
  return guarded(__func__, Needs::context, [] {
    return state.is_capturing ? CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED : CUDA_SUCCESS;
  });
}

// Machine code runs on the later cards of its major number, and PTX on all later cards.
CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  return guarded(__func__, Needs::context, [&] {
    const char* const bytes = static_cast<const char*>(image);
    const bool is_machine_code = !std::strncmp(bytes, ELFMAG, SELFMAG);
    if (is_machine_code && !source_of(bytes)) return CUDA_ERROR_INVALID_IMAGE;
    const std::string ptx = is_machine_code ? *source_of(bytes) : bytes;
    const int target = target_of(ptx);
    if (target > state.capability || (is_machine_code && target / 10 != state.capability / 10))
      return CUDA_ERROR_NO_BINARY_FOR_GPU;
    *module = &state.modules.emplace_back(current_context(), std::make_unique<Module>(ptx),
                                          std::deque<CUfunc_st>(), is_machine_code);
    return CUDA_SUCCESS;
  });
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  return guarded(__func__, Needs::context, [&] {
    const Function* code = module->ptx->function(name);
    if (!code) return CUDA_ERROR_NOT_FOUND;
    *function = &module->functions.emplace_back(
        CUfunc_st{module->context, module->ptx.get(), code,
                  default_shared_limit - code->static_shared_bytes});
    return CUDA_SUCCESS;
  });
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
  return guarded(__func__, Needs::context, [&] {
    if (attribute != CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES ||
        function->code->static_shared_bytes + value > max_shared_limit) {
      return CUDA_ERROR_INVALID_VALUE;
    }
    return function->dynamic_shared_limit = value, CUDA_SUCCESS;
  });
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                        unsigned threads, unsigned threads_y, unsigned threads_z,
                        unsigned shared_bytes, CUstream stream, void** arguments, void** extra) {
  return guarded(__func__, Needs::context, [&] {
    if (function->context != current_context()) return CUDA_ERROR_INVALID_HANDLE;
    if (blocks < 1 || blocks > INT32_MAX || threads < 1 || threads > function->code->max_threads ||
        shared_bytes > function->dynamic_shared_limit || (arguments && extra)) {
      return CUDA_ERROR_INVALID_VALUE;
    }
    if (blocks_y * blocks_z * threads_y * threads_z != 1)
      throw Fault("the executor has only the x axis");
    if (stream != state.expected_stream) throw Fault("a launch on another stream than torch's");
    Launch launch{function, blocks, threads, shared_bytes, {}, allowed_memory};
    for (const size_t bytes : function->code->parameter_bytes)
      launch.arguments.emplace_back(static_cast<const char*>(*arguments++), bytes);
    if (state.machine.traffic.is_counted) {
      state.log.append(function->code->name) += ' ' + std::to_string(uint64_t{blocks} * threads);
      state.log += '\n';
    }
    state.is_capturing ? state.graph.push_back(launch) : execute(launch);
    return CUDA_SUCCESS;
  });
}

// The executor cannot run machine code, so it runs the PTX from which that was made.
void executor_announce(const char* machine_code, size_t bytes, const char* ptx) {
  const std::lock_guard lock(state.mutex);
  state.ptx_by_machine_code[std::string(machine_code, bytes)] = ptx;
}

void executor_pretend(int capability, int version) {
  state.capability = capability, state.version = version;
}

// The memory that the next launches may touch.
void executor_forget_memory() { allowed_memory.clear(); }
void executor_allow_memory(uint64_t start, uint64_t bytes, bool writable) {
  allowed_memory.push_back({start, bytes, writable});
}

// Makes each call of a function fail with this CUresult, until it is set to 0.
void executor_fail(const char* function, int error) {
  state.failures.erase(function);
  if (error) state.failures[function] = static_cast<CUresult>(error);
}

void executor_expect_stream(CUstream stream) { state.expected_stream = stream; }

// There is one graph, which holds the launches of the last capture.
void executor_capture(bool begins) {
  if ((state.is_capturing = begins)) state.graph.clear();
}
CUresult executor_replay() {
  return guarded(__func__, Needs::nothing,
                 [] { return std::ranges::for_each(state.graph, execute), CUDA_SUCCESS; });
}

Counts* executor_counts() { return &state.machine.counts; }

// Starts or ends the counting of traffic. Returns a line for each launch since the last call: the
// kernel's name and its threads.
const char* executor_count_traffic(bool begins) {
  state.machine.traffic = {}, state.machine.traffic.is_counted = begins;
  return (state.answer = std::exchange(state.log, "")).c_str();
}

// A line for each kernel of machine code: its name, a colon, and a 1 or 0 for each instruction.
const char* executor_coverage() {
  std::string& report = state.answer = "";
  for (const CUmod_st& module : state.modules) {
    if (!module.was_machine_code) continue;
    for (const CUfunc_st& function : module.functions) {
      report.append(function.code->name) += ':';
      for (const Instruction& one : function.code->code) report += one.reached ? '1' : '0';
      report += '\n';
    }
  }
  return report.c_str();
}

// For a kernel `trial` that the package does not know. Returns what went wrong, or null.
const char* executor_launch(const char* ptx, int blocks, int threads, void** arguments) {
  const CUresult error = guarded(__func__, Needs::nothing, [&] {
    Module module(ptx);
    state.machine.global = allowed_memory;
    state.machine.launch(module, *module.function("trial"), blocks, threads, 0, arguments);
    return CUDA_SUCCESS;
  });
  return error ? state.fault.c_str() : nullptr;
}

}  // extern "C"
#pragma GCC visibility pop
