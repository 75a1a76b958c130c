#include "registry.h"

#include <map>
#include <stdexcept>

namespace chexp {
namespace {

std::map<std::string, std::map<std::string, const Kernel*>>& kernels_by_target() {
  static std::map<std::string, std::map<std::string, const Kernel*>> table;
  return table;
}

bool processor_runs(const std::string& target) {
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (target == "avx2") return avx2;
  if (target == "avx512") {
    return avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
  }
#endif
  return target == "baseline";
}

}  // namespace

Registration::Registration(const char* target, const Kernel* kernels, int count) {
  for (int k = 0; k < count; ++k) kernels_by_target()[target][kernels[k].name] = &kernels[k];
}

const Kernel& find_kernel(const std::string& target, const std::string& name) {
  const auto& table = kernels_by_target();
  if (const auto kernels = table.find(target); kernels != table.end()) {
    if (const auto kernel = kernels->second.find(name); kernel != kernels->second.end()) {
      return *kernel->second;
    }
  }
  throw std::invalid_argument("torch_chexp: no kernel '" + name + "' was built for " + target);
}

std::vector<const Kernel*> all_kernels() {
  std::vector<const Kernel*> kernels;
  for (const auto& [name, kernel] : kernels_by_target().begin()->second) kernels.push_back(kernel);
  return kernels;
}

std::vector<std::string> cpu_targets() {
  std::vector<std::string> targets;
  for (const char* target : {"baseline", "avx2", "avx512"}) {
    if (kernels_by_target().count(target) && processor_runs(target)) targets.emplace_back(target);
  }
  return targets;
}

}  // namespace chexp
