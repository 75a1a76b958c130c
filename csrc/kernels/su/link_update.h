// U -> F U with F = exp(P Y), where Y is X, C U^H or a sum of both. That is su.update, a stout step
// given its staples C, and a kick and drift of molecular dynamics. With `keeps_trace`, P projects
// onto u(N), and the trace of Y turns F by a phase.
#pragma once

#include "core/functions/second_derivative.h"
#include "core/lattice/link_update.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (U, X, C, kick, drift) -> (exp(drift Y) U, Y if wanted), for Y = P(X + kick C U^H). Either X or C
// may be left out, and with it both factors. An output may be an input.
struct LinkUpdate : KernelTraits {
  static constexpr const char* name = "link_update";
  static constexpr ScratchSize scratch_size{8.5, 4.5};
  static constexpr bool fixes_one = true;
  CHEXP_OPERANDS(in_link, in_x, in_c, in_kick, in_drift, out_link, out_exponent);
  CHEXP_OPTIONS(keeps_trace);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const Launch& launch = io.launch;
    const bool keeps_trace = launch.is_set(Option::keeps_trace);
    Matrix<T, S> u(n), y(n), other(n);
    io.load(in_link, u);
    if (launch.has(in_c)) {
      io.load(in_c, other);
      multiply<adjoint_right>(y, other, u);
    } else {
      io.load(in_x, y);
      add_to_diagonal(y, nan_unless_finite(u));
    }
    if (launch.has(out_exponent)) {
      io.load(in_x, other);
      add_scaled(other, io.template entry<V>(in_kick, 0, 0), y);
      project_algebra(other, keeps_trace);
      io.store(out_exponent, other);
      const V drift = io.template entry<V>(in_drift, 0, 0);
      fill_flat(y, [&](int k) { return other.data[k] * drift; });
    }
    if (keeps_trace) scale(u, called_phase<V>(central_angle(y)));
    project_to_hermitian(y);
    move_link(other, y, [&]() -> const Matrix<T, S>& { return u; });
    if constexpr (is_single<V>) remove_drift(other, !keeps_trace);
    io.store(out_link, other);
  }
};

// (U, X or with `staples` C, G) -> the gradients in U and in X or C. With Lambda the gradient in P
// Y that G U^H gives, they are F^H G and Lambda; or F^H G + Lambda^H C and Lambda U. As F is needed
// anyway, the r_ij cost less to compute than to keep. The gradient in X or C may take its place.
struct LinkUpdateAdjoint : KernelTraits {
  static constexpr const char* name = "link_update_adjoint";
  static constexpr ScratchSize scratch_size{15.5, 4.5};
  static constexpr int cost = 16;
  static constexpr bool fixes_one = true;
  CHEXP_OPERANDS(in_link, in_source, in_gradient, out_link_gradient, out_source_gradient);
  CHEXP_OPTIONS(staples, keeps_trace);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n), source(n), g(n), h(n), e(n), pulled(n);
    Symmetric<T, S> d(n);
    const bool has_staples = io.launch.is_set(Option::staples);
    const bool keeps_trace = io.launch.is_set(Option::keeps_trace);
    // A GPU thread reads an operand again, from the cache, rather than spill it.
    constexpr bool forgets = on_gpu && S::fixed;
    io.load(in_source, source);
    if (has_staples || !forgets) io.load(in_link, u);
    if (has_staples)
      multiply<adjoint_right>(h, source, u);
    else
      copy(h, source);
    const Real<T> angle = central_angle(h);
    project_to_hermitian(h);

    copy(pulled, h);
    if constexpr (is_number<S>)
      e(0, 0) = h(0, 0) + Real<T>(1);  // h is zero or NaN
    else
      exponential<Exponent::unitary>(e, d, FillCache(), pulled);
    io.load(in_gradient, g);
    if (keeps_trace) scale(g, called_phase<Real<T>>(-angle));
    multiply<adjoint_left>(pulled, e, g);
    if (forgets || !has_staples) io.store(out_link_gradient, pulled);

    if (forgets) io.load(in_link, u);
    multiply<adjoint_right>(e, u, g);
    if constexpr (is_number<S>)
      e(0, 0) = e(0, 0) + h(0, 0);
    else
      exponential_derivative<Exponent::unitary>(e, d, h);
    project_algebra(e, keeps_trace);  // Lambda^H, which is -Lambda
    if (has_staples) {
      if (forgets) io.load(out_link_gradient, pulled), io.load(in_source, source);
      multiply<accumulate>(pulled, e, source);
      io.store(out_link_gradient, pulled);
      if (forgets) io.load(in_link, u);
      multiply(h, e, u);
      copy(e, h);
    }
    scale(e, Real<T>(-1));
    io.store(out_source_gradient, e);
  }
};

// (U, X or with `staples` C, G, changes of the first two) -> the changes of those two gradients,
// and of F U. As a Hessian is symmetric, that is also the gradient of the kernel above.
struct LinkUpdateHessian : SecondOrderTraits {
  static constexpr const char* name = "link_update_hessian";
  static constexpr ScratchSize scratch_size{21, 1};
  CHEXP_OPERANDS(in_link, in_source, in_gradient, in_link_change, in_source_change,
                 out_link_gradient, out_source_gradient, out_link);
  CHEXP_OPTIONS(staples);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const bool has_staples = io.launch.is_set(Option::staples);
    // After the exponential, dy is the change of F, and e and de lead to Lambda and its change.
    Matrix<T, S> y(n), dy(n), e(n), de(n), f(n);
    {
      Inputs<T, S> in(n, io);
      if (has_staples) {
        multiply<adjoint_right>(y, in.source, in.u);
        product_rule<adjoint_right>(dy, in.source, in.d_source, in.u, in.du);
      } else {
        copy(y, in.source), copy(dy, in.d_source);
      }
      multiply<adjoint_right>(e, in.u, in.g);
      multiply<adjoint_right>(de, in.du, in.g);
    }
    project_to_hermitian(y), project_algebra(dy);
    add_to_diagonal(dy, nan_unless_finite(de));
    exponential_second_derivative<Exponent::unitary>(f, dy, e, de, y);
    project_algebra(e), project_algebra(de);  // Lambda^H, which is -Lambda

    Inputs<T, S> in(n, io);
    product_rule(y, f, dy, in.u, in.du);
    io.store(out_link, y);
    multiply<adjoint_left>(y, dy, in.g);
    if (has_staples) {
      product_rule<accumulate>(y, e, de, in.source, in.d_source);
      product_rule(f, e, de, in.u, in.du);
      copy(de, f);
    }
    io.store(out_link_gradient, y);
    scale(de, Real<T>(-1));
    io.store(out_source_gradient, de);
  }

 private:
  // They are read twice, which frees their registers for the exponential.
  template <class T, class S>
  struct Inputs {
    Matrix<T, S> u, source, g, du, d_source;

    template <class IO>
    CHEXP_INLINE Inputs(S n, IO& io) : u(n), source(n), g(n), du(n), d_source(n) {
      io.load(in_link, u), io.load(in_source, source), io.load(in_gradient, g);
      io.load(in_link_change, du), io.load(in_source_change, d_source);
    }
  };
};

using Kernels = KernelList<LinkUpdate, LinkUpdateAdjoint, LinkUpdateHessian>;

}  // namespace chexp::CHEXP_TARGET
