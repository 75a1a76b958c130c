// Launches a kernel that Python has compiled and loaded, through the CUDA driver.
//
// A launch does not allocate, copy or synchronise, so graphs can capture it.
#pragma once

#include <stdexcept>

#include "gpu_plan.h"

namespace chexp {

// Functions of the driver's library, which is not linked. Each returns a CUresult.
struct Driver {
  int (*current_context)(void** context);
  int (*push_context)(void* context);
  int (*pop_context)(void** context);
  int (*launch_kernel)(void* function, unsigned blocks_x, unsigned blocks_y, unsigned blocks_z,
                       unsigned threads_x, unsigned threads_y, unsigned threads_z,
                       unsigned shared_bytes, void* stream, void** arguments, void** extra);
};

// Its message is the CUresult.
struct DriverFailure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

struct Placement {
  void* stream;
  char* workspace;  // less than the batch needs takes several launches
  int64_t workspace_bytes;
};

class Launcher {
 public:
  Launcher(const Footprint& kernel, int n, const Driver& driver, void* context, void* function);

  // For each batch entry, and in a programmed kernel for each slot.
  int64_t workspace_bytes() const;
  int shared_bytes() const { return plan_.entries_per_block * plan_.shared_bytes; }

  void run(const Launch& launch, const Placement& placement) const;

 private:
  void check_operands(const Launch& launch) const;

  const Footprint kernel_;
  const int n_;
  const GpuPlan plan_;
  const Driver driver_;
  void *const context_, *const function_;
};

}  // namespace chexp
