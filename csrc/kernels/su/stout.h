// The stout step on single links with the logarithm of its Jacobian, and its inverse.
#pragma once

#include "core/lattice/stout_inverse.h"
#include "core/matrices/group.h"
#include "kernels/aside.h"

namespace chexp::CHEXP_TARGET {

struct StoutTraits : SpectralTraits {
  static constexpr int max_fixed = 3, cost = 60;
  static constexpr int max_size_on_gpu = 20;  // where each link's Jacobian takes a megabyte
  enum Inputs { in_link, in_staples };        // the first two of each

  // h = C U^H, and q its exponent. Says in which lanes they are not finite.
  template <class T, class S, class IO>
  static CHEXP_INLINE Mask<Real<T>> load_loop(Matrix<T, S>& h, Matrix<T, S>& q, IO& io) {
    Matrix<T, S> u(h.n);
    io.load(in_link, u);
    io.load(in_staples, q);
    multiply<adjoint_right>(h, q, u);
    copy(q, h);
    project_to_hermitian(q);
    return !(nan_unless_finite(h) == Real<T>(0));
  }

  // a <- exp(i q) a, or exp(-i q) a. Adding the change keeps a small one accurate.
  template <class T, class S>
  static CHEXP_INLINE void turn(Matrix<T, S>& a, const Matrix<T, S>& v, const Gaps<T, S>& gaps,
                                bool back) {
    Matrix<T, S> change(a.n);
    multiply<adjoint_left>(change, v, a);
    share_indices(a.n, [&](int j) {
      const T factor = back ? conj(gaps.change(j)) : gaps.change(j);
      for_index(a.n, [&](int k) { change(j, k) = change(j, k) * factor; });
    });
    Matrix<T, S> moved(a.n);
    multiply(moved, v, change);
    add_scaled(a, Real<T>(1), moved);
  }
};

// (U, C) -> (exp(P(C U^H)) U, log |det| of its Jacobian in U)
struct Stout : StoutTraits {
  static constexpr const char* name = "stout";
  static constexpr ScratchSize scratch_size{6.5, 1.5, /*adjoint=*/true};
  CHEXP_OPERANDS(in_link, in_staples, out_link, out_log_det);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> h(n), u(n), v(n);
    const auto spoilt = load_loop(h, u, io);
    const Gaps<T, S> gaps(u, v);
    hermitian_part_in_basis(h, v);

    io.load(in_link, u);
    turn(u, v, gaps, /*back=*/false);
    if constexpr (is_single<V>) remove_drift(u);
    fill_where(spoilt, u, not_a_number);
    io.store(out_link, u);

    Matrix<V, decltype(n.adjoint())> b(n.adjoint());
    stout_jacobian(b, h, gaps);
    const V log_det = eliminate<Scaled<V>>(b, Goal::determinant).log_abs();
    io.store_entry(out_log_det, select(spoilt, V(not_a_number), log_det));
  }
};

// (U, C, the gradients G and g of those two results) -> the gradients in U and C. With Lambda the
// gradient in C U^H, they are exp(-i q) G + Lambda^H C and Lambda U.
struct StoutAdjoint : StoutTraits {
  static constexpr const char* name = "stout_adjoint";
  static constexpr ScratchSize scratch_size{8.5, 1.5, /*adjoint=*/true};
  CHEXP_OPERANDS(in_link, in_staples, in_gradient, in_log_det_gradient, out_link_gradient,
                 out_staple_gradient);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> h(n), lambda(n), v(n);
    const auto spoilt = load_loop(h, lambda, io);
    Gaps<T, S> gaps(lambda, v);
    hermitian_part_in_basis(h, v);
    {
      using A = decltype(n.adjoint());
      Matrix<V, A> b(n.adjoint());
      set_aside<0>(v);
      stout_jacobian(b, h, gaps);
      without_hermitian<2>(h, [&] { eliminate<V>(b, Goal::inverse); });
      stout_jacobian_gradient(lambda, PartlyAside<1, 44, is_short_of_registers<T, S>, V, A>(b), h,
                              gaps);
      take_back<0>(v);
    }
    // A singular Jacobian does not matter to a loss that ignores it.
    const V weight = io.template entry<V>(in_log_det_gradient, 0, 0);
    scale(lambda, weight);
    fill_where(weight == V(0), lambda, 0);

    Matrix<T, S> g(n);
    {
      Matrix<T, S> u(n);
      io.load(in_gradient, g);
      turn(g, v, gaps, /*back=*/true);
      io.load(in_link, u);
      multiply<adjoint_right>(h, g, u);
    }
    to_eigenbasis(h, v);
    fill(h, [&](int j, int k) { return h(j, k) * gaps.mean_phase(j, k); });
    project_algebra(h);
    add_scaled(lambda, V(1), h);
    from_eigenbasis(lambda, v);
    fill_where(spoilt, lambda, not_a_number);

    io.load(in_staples, v);
    multiply<adjoint_left>(h, lambda, v);
    add_scaled(g, V(1), h);
    io.store(out_link_gradient, g);
    io.load(in_link, v);
    multiply(h, lambda, v);
    io.store(out_staple_gradient, h);
  }
};

// (W) -> the Q with Q = P(W exp Q), or NaN unless the norm of W is below one
// (W, Q, R) -> the change of Q for which the two sides part by P R, or with `adjoint` the adjoint
// map
struct StoutExponent : SpectralTraits {
  static constexpr const char* name = "stout_exponent";
  static constexpr ScratchSize scratch_size{11, 2};
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 2, cost = 200;
  CHEXP_OPERANDS(in_w, in_exponent, in_change, out_result);
  CHEXP_OPTIONS(adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const bool derivative = io.launch.has(in_change);
    Matrix<T, S> w(n), q(n), step(n);
    io.load(in_w, w);
    copy(q, w), set_zero(step);
    if (derivative) io.load(in_exponent, q), io.load(in_change, step);
    const auto valid = contracts(w) && nan_unless_finite(q) + nan_unless_finite(step) == V(0);
    project_to_hermitian(q), project_to_hermitian(step);
    if (!derivative) improve_guess(q, w);
    const V half = normal_power_of_two(normalize(step));
    const auto found =
        solve_stout_equation(q, step, w, valid, derivative, io.launch.is_set(Option::adjoint));
    fill_flat(q,
              [&](int k) { return times_i(derivative ? step.data[k] * half * half : q.data[k]); });
    project_algebra(q);
    fill_where(!found, q, not_a_number);
    io.store(out_result, q);
  }
};

using Kernels = KernelList<Stout, StoutAdjoint, StoutExponent>;

}  // namespace chexp::CHEXP_TARGET
