#pragma once

#include "core/elimination.h"
#include "core/jacobi.h"
#include "core/kernel.h"
#include "core/leverrier.h"
#include "core/polynomial.h"
#include "core/wide_lanes.h"

namespace chexp::CHEXP_TARGET {

struct SeriesTraits : KernelTraits {
  static constexpr int max_fixed = 0, max_fixed_on_gpu = 3, cost = 10;
};

// (A, r[F, K]) -> the F polynomials at A
struct Polynomials : SeriesTraits {
  static constexpr const char* name = "polynomials";
  static constexpr Room room{7, 6};
  static constexpr int max_fixed = 3;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n);
    io.load(0, a);
    polynomials(
        a, io.launch.operands[1].rows, io.launch.operands[1].columns,
        [&](int64_t index, int64_t k) { return io.template entry<T>(1, index, k); },
        [&](int64_t index, const Matrix<T, S>& f) { io.store(2, f, index); });
  }
};

// (A, r[K], E) -> the polynomial's derivative at A along E
struct PolynomialDerivative : SeriesTraits {
  static constexpr const char* name = "polynomial_derivative";
  static constexpr Room room{11.5, 5.5};

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n), e(n), df(n);
    io.load(0, a);
    io.load(2, e);
    polynomial_derivative(df, a, e, io.launch.operands[1].columns,
                          [&](int64_t k) { return io.template entry<T>(1, 0, k); });
    io.store(3, df);
  }
};

// (A) -> A^-1, or NaN if A is singular to working precision
struct Inverse : SeriesTraits {
  static constexpr const char* name = "inverse";
  static constexpr Room room{2, 0};

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> a(n), inverse(n);
    io.load(0, a);
    const V half = normal_power_of_two(-normalize(a)), size = norm_squared(a);
    invert(inverse, a);
    const V condition_squared = size * norm_squared(inverse);
    fill_flat(inverse, [&](int k) { return inverse.data[k] * half * half; });
    fill_where(!(condition_squared < V(0.25 / (epsilon<V> * epsilon<V>))), inverse, not_a_number);
    io.store(1, inverse);
  }
};

// (A) -> c_0 .. c_N-1 of det(x - A)
struct CharacteristicPolynomial : SeriesTraits {
  static constexpr const char* name = "characteristic_polynomial";
  static constexpr Room room{7, 3};
  static constexpr bool single = false, teams = false;
  static constexpr int max_fixed_on_gpu = 0;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using Wide = Complex<DoubleDouble<Real<T>>>;
    Matrix<T, S> a(n);
    Matrix<Wide, S> wide(n), cofactors(n);
    Vector<Wide, S> wide_c(n);
    Vector<T, S> c(n);
    io.load(0, a);
    widen(wide, a);
    leverrier(wide_c, cofactors, wide);
    const T poison = both_parts<T>(nan_unless_finite(a));
    fill(c, [&](int k) { return rounded(wide_c[k]) + poison; });
    io.store(1, c);
  }
};

// (c[N], r[K]) -> (the r_i, the r_ij) of the polynomial r modulo x^N + c
struct Reduce : SeriesTraits {
  static constexpr const char* name = "reduce";
  static constexpr bool teams = false;
  static constexpr Room room{1.5, 4.5};

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Vector<T, S> c(n);
    Residue<true, T, S> series(n);
    Symmetric<T, S> d(n);
    Matrix<T, S> full(n);
    io.load(0, c);
    for (int64_t k = io.launch.operands[1].columns - 1; k >= 0; --k) {
      series.template horner_step<false>(c, io.template entry<T>(1, 0, k));
    }
    differential_coefficients<false>(d, series, c, constant<T>(1));
    fill(full, [&](int i, int j) { return d(i, j); });
    io.store(2, series.r);
    io.store(3, full);
  }
};

using Kernels =
    KernelList<Polynomials, PolynomialDerivative, Inverse, CharacteristicPolynomial, Reduce>;

}  // namespace chexp::CHEXP_TARGET
