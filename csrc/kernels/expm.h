#pragma once

#include "kernels/exponential.h"

namespace chexp::CHEXP_TARGET {

struct Expm : ExponentialKernel<Exponent::general> {
  static constexpr const char* name = "expm";
};

struct ExpmDerivative : ExponentialDerivativeKernel<Exponent::general> {
  static constexpr const char* name = "expm_derivative";
};

struct ExpmSecondDerivative : ExponentialSecondDerivativeKernel<Exponent::general> {
  static constexpr const char* name = "expm_second_derivative";
};

using Kernels = KernelList<Expm, ExpmDerivative, ExpmSecondDerivative>;

}  // namespace chexp::CHEXP_TARGET
