#pragma once

#include "core/exponential_kernels.h"

namespace chexp::CHEXP_TARGET {

struct ExpmSU : ExponentialKernel<Exponent::unitary> {
  static constexpr const char* name = "expm_su";
};

struct ExpmSUDerivative : ExponentialDerivativeKernel<Exponent::unitary> {
  static constexpr const char* name = "expm_su_derivative";
};

using Kernels = KernelList<ExpmSU, ExpmSUDerivative>;

}  // namespace chexp::CHEXP_TARGET
