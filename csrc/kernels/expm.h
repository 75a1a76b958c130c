#pragma once

#include "kernels/exponential.h"

namespace chexp::CHEXP_TARGET {

struct Expm : ExponentialKernel<Exponent::general> {
  static constexpr const char* name = "expm";
};

struct ExpmDerivative : ExponentialDerivativeKernel<Exponent::general> {
  static constexpr const char* name = "expm_derivative";
};

using Kernels = KernelList<Expm, ExpmDerivative>;

}  // namespace chexp::CHEXP_TARGET
