// Eigenvalues and singular values. A matrix that is not finite gives NaN throughout.
#pragma once

#include "core/functions/logarithm.h"
#include "core/matrices/decompositions/eigenvalues.h"
#include "core/matrices/decompositions/perturbation.h"
#include "core/matrices/decompositions/singular_values.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (A) -> (ascending eigenvalues, eigenvectors) of the Hermitian matrix with the lower triangle of
// A, or with `upper` the upper one; or with `averages` of the Hermitian part of A
struct Eigh : SpectralTraits {
  static constexpr const char* name = "eigh";
  static constexpr ScratchSize scratch_size{4, 1};
  static constexpr bool takes_real = true;
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_a, out_values, out_vectors);
  CHEXP_OPTIONS(upper, averages);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> h(n), v(n);
    Vector<V, S> values(n);
    io.load(in_a, h);
    if (io.launch.is_set(Option::averages)) {
      const V poison = nan_unless_finite(h);
      hermitian_part(h, h, constant<T>(1));
      add_to_diagonal(h, poison);
    }
    if (!io.launch.is_set(Option::upper)) take_adjoint(h);
    share_pairs(n, [&](int i, int j) { h(j, i) = conj(h(i, j)); });
    const auto spoilt = !(nan_unless_finite(h) == V(0));
    mirror(h);
    const V k = normalize(h);
    eigendecomposition(h, values, v);
    fill(values, [&](int j) { return denormalized(values[j], k); });
    fill_where(spoilt, values, not_a_number);
    fill_where(spoilt, v, not_a_number);
    io.store(out_values, values);
    io.store(out_vectors, v);
  }
};

// (A) -> (U, descending singular values, V^H)
struct Svd : SpectralTraits {
  static constexpr const char* name = "svd";
  static constexpr ScratchSize scratch_size{4, 1};
  static constexpr bool takes_real = true;
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_a, out_left, out_values, out_right);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> a(n), v(n);
    Vector<V, S> values(n);
    io.load(in_a, a);
    const auto spoilt = !(nan_unless_finite(a) == V(0));
    singular_values(a, values, v);
    take_adjoint(v);
    fill_where(spoilt, a, not_a_number);
    fill_where(spoilt, values, not_a_number);
    fill_where(spoilt, v, not_a_number);
    io.store(out_left, a);
    io.store(out_values, values);
    io.store(out_right, v);
  }
};

// (U) -> (the ascending angles of log U, their eigenvectors)
struct EigSU : SpectralTraits {
  static constexpr const char* name = "eig_su";
  static constexpr ScratchSize scratch_size{4, 2};
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_u, out_angles, out_vectors);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> u(n), v(n);
    Vector<Real<T>, S> angles(n);
    io.load(in_u, u);
    const auto unitary = prepare_logarithm(u);
    const auto spoilt = !(least_angles(angles, v, u) && unitary);
    sort_columns(angles, v);
    fill_where(spoilt, angles, not_a_number);
    fill_where(spoilt, v, not_a_number);
    io.store(out_angles, angles);
    io.store(out_vectors, v);
  }
};

// (L, values, R, and the gradients in those three) -> (the gradient in the matrix that they
// decompose, how far that depends on phases, a unitary matrix itself if wanted). Without an option
// it is that of a Hermitian matrix. Only that by singular values has an R.
struct DecompositionAdjoint : SpectralTraits {
  static constexpr const char* name = "decomposition_adjoint";
  static constexpr ScratchSize scratch_size{5, 3};
  static constexpr bool takes_real = true;
  static constexpr int max_fixed = 3, cost = 6;
  CHEXP_OPERANDS(in_left, in_values, in_right, in_left_gradient, in_value_gradient,
                 in_right_gradient, out_gradient, out_phase_dependence, out_matrix);
  CHEXP_OPTIONS(of_unitary, of_singular_values);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const Decomposition kind = io.launch.is_set(Option::of_unitary) ? Decomposition::unitary
                               : io.launch.is_set(Option::of_singular_values)
                                   ? Decomposition::singular
                                   : Decomposition::hermitian;
    Matrix<T, S> factor(n), work(n), left(n), right(n);
    if (kind == Decomposition::singular) {
      io.load(in_right, factor);
      io.load(in_right_gradient, work);
      multiply<adjoint_right>(right, factor, work);
    } else {
      set_zero(right);
    }
    io.load(in_left, factor);
    io.load(in_left_gradient, work);
    multiply<adjoint_left>(left, factor, work);
    io.store_entry(out_phase_dependence, phase_dependence(left, right));

    Vector<V, S> values(n), value_gradient(n);
    Vector<T, S> spectrum(n);
    io.load(in_values, values);
    io.load(in_value_gradient, value_gradient);
    spectrum_of(spectrum, values, kind);
    gradient_between_factors(left, right, spectrum, value_gradient, kind);
    multiply(work, factor, left);
    if (kind == Decomposition::singular) {
      io.load(in_right, factor);
      take_adjoint(factor);
    }
    multiply<adjoint_right>(left, work, factor);
    io.store(out_gradient, left);
    if (is_complex<T> && io.launch.has(out_matrix)) {
      fill(work, [&](int i, int j) { return factor(i, j) * spectrum[j]; });
      multiply<adjoint_right>(left, work, factor);
      io.store(out_matrix, left);
    }
  }
};

using Kernels = KernelList<Eigh, Svd, EigSU, DecompositionAdjoint>;

}  // namespace chexp::CHEXP_TARGET
