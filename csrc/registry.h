// The table of kernels, by CPU target and name.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "gpu_plan.h"

namespace chexp {

constexpr int vector_bytes_of(std::string_view cpu_target) {
  return cpu_target == "avx512" ? 64 : cpu_target == "avx2" ? 32 : 16;
}

enum class Dtype { float32, float64, complex64, complex128 };

class Interrupt;

// A kernel for one dtype.
struct Version {
  void (*run)(const Launch&, Interrupt*);  // null if there is no such version
  Footprint on_gpu;
};

struct Kernel {
  const char* name;
  const char* header;  // which defines it
  const char *operand_names, *option_names;
  Version versions[4];  // indexed by Dtype
};

// Each translation unit of kernels announces itself through one of these.
struct Registration {
  Registration(const char* target, const Kernel* kernels, int count);
};

// Throws std::invalid_argument if there is none.
const Kernel& find_kernel(const std::string& target, const std::string& name);

// Each kernel once, for any target.
std::vector<const Kernel*> all_kernels();

// The CPU targets that were built and that this processor can run, slowest first.
std::vector<std::string> cpu_targets();

}  // namespace chexp
