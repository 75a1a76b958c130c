#pragma once

#include "core/lattice/link_update.h"
#include "kernels/aside.h"
#include "kernels/lattice/plane_weights.h"

namespace chexp::CHEXP_TARGET {

struct SmearingTraits : LatticeTraits {
  enum Inputs { in_links, in_weights, in_factor, in_exponent, in_carry };  // the first of each

  // h = Y / i for Y = P(C U^H) + carry Z, or without Z.
  template <class T, class S, class IO>
  static CHEXP_INLINE void find_exponent(Matrix<T, S>& h, const Matrix<T, S>& c, int mu, IO& io) {
    Link<T, S> u(h.n);
    multiply<adjoint_right>(h, c, Field(io, in_links).fetch(u, mu, same_site()));
    project_to_hermitian(h);
    if (!io.launch.has(in_exponent)) return;
    Matrix<Real<T>, S> folded(h.n);
    io.load(in_exponent, folded, mu);
    add_folded(h, io.template entry<Real<T>>(in_carry, 0, 0), folded);
  }
};

// (U, w, f, Z, carry) -> (exp(Y) U, Y and C if wanted), for the staples C with weights f w. Without
// Z that is a stout step, and with it a stage of the flow. Z and Y are folded, and may be one
// operand. Only single precision heeds `removes_drift`.
struct SmearingStep : SmearingTraits {
  static constexpr const char* name = "smearing_step";
  static constexpr ScratchSize scratch_size{9.5, 4.5};
  static constexpr int cost = 64;
  CHEXP_OPERANDS(in_links, in_weights, in_factor, in_exponent, in_carry, out_links, out_exponent,
                 out_staples);
  CHEXP_OPTIONS(removes_drift, by_plaquette);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const Field links(io, in_links);
    const auto step = [&](int mu, Matrix<T, S>& c) {
      if (io.launch.has(out_staples)) io.store(out_staples, c, mu);
      Matrix<T, S> h(n);
      find_exponent(h, c, mu, io);
      if (io.launch.has(out_exponent)) {
        Matrix<V, S> folded(n);
        fold(folded, h);
        io.store(out_exponent, folded, mu);
      }
      Link<T, S> u(n);
      move_link(c, h, [&]() -> const Link<T, S>& { return links.fetch(u, mu, same_site()); });
      if constexpr (is_single<V>) {
        if (io.launch.is_set(Option::removes_drift)) remove_drift(c);
      }
      io.store(out_links, c, mu);
    };
    const bool by_plaquette = io.launch.is_set(Option::by_plaquette);
    staple_sums<T>(n, links, scaled_weights<T>(io, in_weights, in_factor, by_plaquette),
                   /*with_deficit=*/false, step);
  }
};

// (those inputs, C if it was kept, the gradient G in the links, that in Y if any) -> the gradients
// in U as if C were a constant, in C / f, and in Z if wanted. With F = exp(Y) and the whole
// gradient Lambda in Y, they are F^H G + Lambda^H C, f Lambda U and carry Lambda. The first may
// take the place of G, and the last that of the gradient in Y.
struct SmearingStepAdjoint : SmearingTraits {
  static constexpr const char* name = "smearing_step_adjoint";
  static constexpr ScratchSize scratch_size{15.5, 4.5};
  static constexpr int max_fixed = 3, cost = 100;
  CHEXP_OPERANDS(in_links, in_weights, in_factor, in_exponent, in_carry, in_staples, in_gradient,
                 in_exponent_gradient, out_gradient, out_staple_gradient, out_exponent_gradient);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    const Field links(io, in_links);
    const auto weights = scaled_weights<T>(io, in_weights, in_factor);
    const bool is_kept = io.launch.has(in_staples);
    const auto step = [&](int mu, Matrix<T, S>& c) {
      if (is_kept) io.load(in_staples, c, mu);
      pull_back(c, mu, io);
    };
    staple_sums<T>(n, links, weights, /*with_deficit=*/false, step, /*with_planes=*/!is_kept);
  }

 private:
  template <class T, class S, class IO>
  static CHEXP_INLINE void pull_back(Matrix<T, S>& c, int mu, IO& io) {
    using V = Real<T>;
    const S n = c.n;
    Matrix<T, S> h(n), e(n), pulled(n);
    Symmetric<T, S> d(n);
    find_exponent(h, c, mu, io);
    set_aside<0>(c);
    copy(pulled, h);
    exponential<Exponent::unitary>(e, d, FillCache(), pulled);
    const auto with_link = [&](const auto& body) {
      Link<T, S> u(n);
      body(Field(io, in_links).fetch(u, mu, same_site()));
    };
    {
      Matrix<T, S> g(n);
      io.load(in_gradient, g, mu);
      multiply<adjoint_left>(pulled, e, g);
      set_aside<1>(pulled);
      with_link([&](const auto& u) { multiply<adjoint_right>(e, u, g); });
    }
    exponential_derivative<Exponent::unitary>(e, d, h);
    project_to_hermitian(e);  // Lambda^H / i
    {
      Matrix<V, S> folded(n);
      if (io.launch.has(in_exponent_gradient)) {
        io.load(in_exponent_gradient, folded, mu);
        add_folded(e, V(-1), folded);
      }
      if (io.launch.has(out_exponent_gradient)) {
        fold(folded, e);
        scale(folded, -io.template entry<V>(in_carry, 0, 0));
        io.store(out_exponent_gradient, folded, mu);
      }
    }
    fill_flat(e, [&](int k) { return times_i(e.data[k]); });
    take_back<0>(c), take_back<1>(pulled);
    multiply<accumulate>(pulled, e, c);
    io.store(out_gradient, pulled, mu);
    with_link([&](const auto& u) { multiply(h, e, u); });
    scale(h, -io.template entry<V>(in_factor, 0, 0));
    io.store(out_staple_gradient, h, mu);
  }
};

using Kernels = KernelList<SmearingStep, SmearingStepAdjoint>;

}  // namespace chexp::CHEXP_TARGET
