// The nearest unitary matrix, and its derivatives.
#pragma once

#include "core/matrices/decompositions/nearest_unitary.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (A) -> (the nearest unitary Q, the Hermitian part of Q^H A if wanted). If it is `special`, Q is
// in SU(N), and NaN where two singular values vanish.
struct NearestUnitary : SpectralTraits {
  static constexpr const char* name = "nearest_unitary";
  static constexpr ScratchSize scratch_size{4, 2};
  static constexpr bool takes_real = true;
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_a, out_unitary, out_hermitian);
  CHEXP_OPTIONS(special);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> u(n), v(n);
    Vector<V, S> values(n);
    io.load(in_a, u);
    auto valid = nan_unless_finite(u) == V(0);
    const V k = normalize(u);
    singular_values(u, values, v);
    if constexpr (is_complex<T>) {
      if (io.launch.is_set(Option::special)) {
        if (n > 1) valid = valid && values[n - 2] > values[0] * V(2 * epsilon<V>);
        spread_phase(u, values, conj_mul(determinant(v), determinant(u)));
      }
    }
    Matrix<T, S> result(n);
    multiply<adjoint_right>(result, u, v);
    fill_where(!valid, result, not_a_number);
    io.store(out_unitary, result);
    if (!io.launch.has(out_hermitian)) return;
    from_spectrum(result, v, values);
    scale(result, normal_power_of_two(k)), scale(result, normal_power_of_two(k));
    fill_where(!valid, result, not_a_number);
    io.store(out_hermitian, result);
  }
};

// (S, E) -> the X in the Lie algebra that solves S X + X S = E there
struct SolveInAlgebra : SpectralTraits {
  static constexpr const char* name = "solve_in_algebra";
  static constexpr ScratchSize scratch_size{4, 0};
  static constexpr bool takes_real = true;
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_s, in_change, out_solution);
  CHEXP_OPTIONS(special);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> s(n), x(n);
    io.load(in_s, s);
    io.load(in_change, x);
    solve_in_algebra(x, s, io.launch.is_set(Option::special));
    io.store(out_solution, x);
  }
};

using Kernels = KernelList<NearestUnitary, SolveInAlgebra>;

}  // namespace chexp::CHEXP_TARGET
