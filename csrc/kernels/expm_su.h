// The kernels that exponentiate in su(N). Built together, they share that code.
#pragma once

#include "kernels/exponential.h"
#include "kernels/link_update.h"
#include "kernels/smearing.h"

namespace chexp::CHEXP_TARGET {

struct ExpmSU : ExponentialKernel<Exponent::unitary> {
  static constexpr const char* name = "expm_su";
};

struct ExpmSUDerivative : ExponentialDerivativeKernel<Exponent::unitary> {
  static constexpr const char* name = "expm_su_derivative";
};

struct ExpmSUSecondDerivative : ExponentialSecondDerivativeKernel<Exponent::unitary> {
  static constexpr const char* name = "expm_su_second_derivative";
};

using Kernels = KernelList<ExpmSU, ExpmSUDerivative, ExpmSUSecondDerivative, LinkUpdate,
                           LinkUpdateAdjoint, LinkUpdateHessian, SmearingStep>;

}  // namespace chexp::CHEXP_TARGET
