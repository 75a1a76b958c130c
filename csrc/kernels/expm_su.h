#pragma once

#include "core/matrices/group.h"
#include "kernels/exponential.h"

namespace chexp::CHEXP_TARGET {

struct ExpmSU : ExponentialKernel<Exponent::unitary> {
  static constexpr const char* name = "expm_su";
};

struct ExpmSUDerivative : ExponentialDerivativeKernel<Exponent::unitary> {
  static constexpr const char* name = "expm_su_derivative";
};

// (C, U) -> (exp(P(C U^H)) U, r_ij if wanted): a stout step on one link, given its staples.
struct StoutLink : KernelTraits {
  static constexpr const char* name = "stout_link";
  static constexpr Room room{11.5, 4.5};
  enum Operands { in_staples, in_link, out_link, out_cache };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> c(n), u(n), h(n), f(n);
    Symmetric<T, S> d(n);
    const Cache cache = io.launch.wants(out_cache) ? Cache::fill : Cache::skip;
    io.load(in_staples, c);
    io.load(in_link, u);
    multiply<adjoint_right>(h, c, u);
    project_to_hermitian(h);
    exponential<Exponent::unitary>(f, d, cache, h);
    multiply(c, f, u);
    if constexpr (is_single<Real<T>>) remove_drift(c);
    io.store(out_link, c);
    if (cache == Cache::fill) io.store(out_cache, d);
  }
};

// (C, U, r_ij, G) -> the gradients in C and U. With F = exp(Q), Q = P(C U^H), and Lambda the
// gradient in Q that G U^H gives, they are Lambda U and F^H G + Lambda^H C.
struct StoutLinkAdjoint : KernelTraits {
  static constexpr const char* name = "stout_link_adjoint";
  static constexpr Room room{15.5, 4.5};
  static constexpr int cost = 16;
  enum Operands {
    in_staples,
    in_link,
    in_cache,
    in_gradient,
    out_staples_gradient,
    out_link_gradient
  };

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> c(n), u(n), g(n), h(n), e(n), f(n);
    Symmetric<T, S> d(n);
    // A GPU thread reads an operand again, from the cache, rather than spill it.
    const auto recall = [&](int operand, Matrix<T, S>& matrix) {
      if constexpr (on_gpu && S::fixed) io.load(operand, matrix);
    };
    io.load(in_staples, c);
    io.load(in_link, u);
    if (uses_cayley_hamilton(n)) io.load(in_cache, d);
    io.load(in_gradient, g);
    multiply<adjoint_right>(h, c, u);
    project_to_hermitian(h);

    copy(f, h);
    multiply<adjoint_right>(e, u, g);
    exponential_derivative<Exponent::unitary>(e, d, f);
    project_algebra(e);  // Lambda^H, which is -Lambda
    recall(in_link, u);
    multiply(f, e, u);
    scale(f, Real<T>(-1));
    io.store(out_staples_gradient, f);

    exponential<Exponent::unitary>(f, d, Cache::skip, h);
    take_adjoint(f);
    recall(in_gradient, g);
    multiply(h, f, g);
    recall(in_staples, c);
    multiply<accumulate>(h, e, c);
    io.store(out_link_gradient, h);
  }
};

using Kernels = KernelList<ExpmSU, ExpmSUDerivative, StoutLink, StoutLinkAdjoint>;

}  // namespace chexp::CHEXP_TARGET
