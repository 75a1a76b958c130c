#pragma once

#include "core/functions/polynomial.h"
#include "core/matrices/leverrier.h"
#include "core/numbers/wide_lanes.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

struct SeriesTraits : KernelTraits {
  static constexpr int max_fixed = 0, max_fixed_on_gpu = 3, cost = 10;
};

// (A, r[F, K]) -> the F polynomials at A
struct Polynomials : SeriesTraits {
  static constexpr const char* name = "polynomials";
  static constexpr ScratchSize scratch_size{7, 6};
  static constexpr int max_fixed = 3;
  CHEXP_OPERANDS(in_a, in_coefficients, out_values);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n);
    io.load(in_a, a);
    polynomials(
        a, io.launch.operands[in_coefficients].rows, io.launch.operands[in_coefficients].columns,
        [&](int64_t index, int64_t k) { return io.template entry<T>(in_coefficients, index, k); },
        [&](int64_t index, const Matrix<T, S>& f) { io.store(out_values, f, index); });
  }
};

// (A, r[K], E) -> the polynomial's derivative at A along E
struct PolynomialDerivative : SeriesTraits {
  static constexpr const char* name = "polynomial_derivative";
  static constexpr ScratchSize scratch_size{11.5, 5.5};
  CHEXP_OPERANDS(in_a, in_coefficients, in_direction, out_derivative);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n), e(n), df(n);
    io.load(in_a, a);
    io.load(in_direction, e);
    polynomial_derivative(df, a, e, io.launch.operands[in_coefficients].columns,
                          [&](int64_t k) { return io.template entry<T>(in_coefficients, 0, k); });
    io.store(out_derivative, df);
  }
};

// (A) -> c_0 .. c_N-1 of det(x - A)
struct CharacteristicPolynomial : SeriesTraits {
  static constexpr const char* name = "characteristic_polynomial";
  static constexpr ScratchSize scratch_size{7, 3};
  static constexpr bool single = false, teams = false;
  static constexpr int max_fixed_on_gpu = 0;
  CHEXP_OPERANDS(in_a, out_polynomial);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using Wide = Complex<DoubleDouble<Real<T>>>;
    Matrix<T, S> a(n);
    Matrix<Wide, S> wide(n), cofactors(n);
    Vector<Wide, S> wide_c(n);
    Vector<T, S> c(n);
    io.load(in_a, a);
    widen(wide, a);
    leverrier(wide_c, cofactors, wide);
    const T poison = both_parts<T>(nan_unless_finite(a));
    fill(c, [&](int k) { return rounded(wide_c[k]) + poison; });
    io.store(out_polynomial, c);
  }
};

// (c[N], r[K]) -> (the r_i, the r_ij) of the polynomial r modulo x^N + c
struct Reduce : SeriesTraits {
  static constexpr const char* name = "reduce";
  static constexpr bool teams = false;
  static constexpr ScratchSize scratch_size{1.5, 4.5};
  CHEXP_OPERANDS(in_polynomial, in_coefficients, out_remainder, out_differential);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Vector<T, S> c(n);
    Residue<with_derivative, T, S> series(n);
    Symmetric<T, S> d(n);
    Matrix<T, S> full(n);
    io.load(in_polynomial, c);
    for (int64_t k = io.launch.operands[in_coefficients].columns - 1; k >= 0; --k) {
      if (k % 64 == 63) n.checkpoint();
      series.template horner_step<any_trace>(c, io.template entry<T>(in_coefficients, 0, k));
    }
    differential_coefficients<any_trace>(d, series, c, constant<T>(1));
    fill(full, [&](int i, int j) { return d(i, j); });
    io.store(out_remainder, series.r);
    io.store(out_differential, full);
  }
};

using Kernels = KernelList<Polynomials, PolynomialDerivative, CharacteristicPolynomial, Reduce>;

}  // namespace chexp::CHEXP_TARGET
