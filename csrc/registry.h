// Finds a kernel by target and name.
#pragma once

#include <string>
#include <vector>

#include "launch.h"

namespace chexp {

// Throws std::invalid_argument if there is none.
const Kernel& find_kernel(const std::string& target, const std::string& name);

// The CPU targets that were built and that this processor can run, slowest first.
std::vector<std::string> cpu_targets();

}  // namespace chexp
