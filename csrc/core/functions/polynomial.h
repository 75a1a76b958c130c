// Matrix polynomials and their derivatives (paper, sections II and III).
//
// They are evaluated in the Cayley-Hamilton basis, at O(N) work per term. Where that basis would
// lose digits that Horner's rule on matrices keeps, the loss shows in the size of the coefficients,
// and Horner's rule takes over for that matrix. The error is thus about that of Horner's rule
// everywhere.
#pragma once

#include "core/functions/cayley_hamilton.h"
#include "core/numbers/elementary.h"

namespace chexp::CHEXP_TARGET {

// How far the terms in the basis may exceed their sum.
constexpr double max_basis_growth = 8;

// The rounding error of p shifts the eigenvalues, and so grows in step with the power k, where the
// errors of Horner's rule partly cancel. This is the square of the weight that term k gets for it.
constexpr double drift_weight(int64_t k) { return 1 + 0.01 * k * k; }

// A = centre + radius Y with Y traceless and of norm about one. This is the paper's input
// rescaling; the shift keeps clustered eigenvalues from making the coefficients grow.
template <class T, class S>
struct CentredBasis {
  using V = Real<T>;
  const Matrix<T, S>& y;
  T centre;
  V radius;
  GeneralBasis<T, S> powers;
  Vector<V, S> norms_squared;  // of Y^i, or bounds on them

  // Y lies outside, since a struct that points into itself cannot stay in registers.
  CHEXP_INLINE CentredBasis(Matrix<T, S>& room_for_y, const Matrix<T, S>& a)
      : y(room_for_y), powers(centred(room_for_y, a)), norms_squared(a.n) {
    const int known = powers.highest();
    assign(norms_squared, 0, V(static_cast<int>(a.n)));
    for_range(a.n, 1, a.n, [&](int i) {
      assign(norms_squared, i,
             i <= known ? norm_squared(powers.power(i))
                        : norms_squared[known] * norms_squared[i - known]);
    });
  }

 private:
  CHEXP_INLINE const Matrix<T, S>& centred(Matrix<T, S>& result, const Matrix<T, S>& a) {
    copy(result, a);
    centre = remove_trace(result);
    centre = centre + remove_trace(result);  // the first pass's rounding is large beside a small Y
    const V size = norm_squared(result);
    const V k = select(size >= V(smallest<V>), halve_down(exponent(size)), V(0));
    radius = normal_power_of_two(k);
    scale(result, normal_power_of_two(-k));
    return result;
  }
};

// f = sum_{k < terms} coefficient(k) A^k. With Derivative also *df, its derivative along *e.
template <bool Derivative, class T, class S, class F>
CHEXP_OUTLINE void matrix_horner(Matrix<T, S>& f, Matrix<T, S>* df, const Matrix<T, S>& a,
                                 const Matrix<T, S>* e, int64_t terms, const F& coefficient) {
  Matrix<T, S> next(a.n);
  set_zero(f);
  if constexpr (Derivative) set_zero(*df);
  for (int64_t k = terms - 1; k >= 0; --k) {
    a.n.checkpoint();
    if constexpr (Derivative) {
      product_rule(next, f, *df, a, *e);
      copy(*df, next);
    }
    multiply(next, f, a);
    copy(f, next);
    add_to_diagonal(f, coefficient(k));
  }
}

// results[m] = the coefficients of sum_k coefficient(m, k) A^k in the basis, and growths[m] the
// squared size of its terms, for m < count. All share the coefficients a_k,i of A^k.
template <class T, class S, int ScratchSize, class Count, class F>
CHEXP_OUTLINE void sum_in_basis(Several<Vector<T, S>, ScratchSize>& results, Real<T>* growths,
                                Count count, const CentredBasis<T, S>& basis, int64_t terms,
                                const F coefficient) {
  using V = Real<T>;
  const S n = basis.y.n;
  Several<Vector<T, S>, Count::capacity> sums(n);  // local, so that one can stay in registers
  V growth[Count::capacity];
  for_index(count, [&](int m) {
    auto&& sum = sums[m];
    set_zero(sum), growth[m] = V(0);
  });
  Residue<value_only, T, S> power(n);
  assign(power.r, 0, constant<T>(1));
  for (int64_t k = 0; k < terms; ++k) {
    if (k % 4 == 0) n.pause();
    if (k % 64 == 63) n.checkpoint();
    V size(0);
    for_index(
        n, [&](int i) { size = mul_add(abs_squared(power.r[i]), basis.norms_squared[i], size); });
    size = size * V(drift_weight(k));
    for_index(count, [&](int m) {
      const T r = coefficient(m, k);
      auto&& sum = sums[m];
      fill(sum, [&](int i) { return mul_add(r, power.r[i], sum[i]); });
      growth[m] = mul_add(abs_squared(r), size, growth[m]);
    });
    power.times_linear(basis.powers.c, basis.centre, basis.radius);
  }
  for_index(count, [&](int m) {
    auto&& result = results[m];
    fill(result, [&](int i) { return sums[m][i]; });
    growths[m] = growth[m];
  });
}

// Calls finish(index, f) with f = sum_k coefficient(index, k) A^k for each index < functions.
template <class T, class S, class F, class G>
CHEXP_INLINE void polynomials(const Matrix<T, S>& a, int64_t functions, int64_t terms,
                              const F& coefficient, const G& finish) {
  using V = Real<T>;
  const S n = a.n;
  Matrix<T, S> f(n), safe(n);
  const auto finite = nan_unless_finite(a) == V(0);
  const auto complete = [&](int64_t index, const Mask<V>& accurate) {
    if (any(finite && !accurate)) {
      matrix_horner<value_only, T, S>(safe, nullptr, a, nullptr, terms,
                                      [&](int64_t k) { return coefficient(index, k); });
      copy_where(!accurate, f, safe);
    }
    fill_where(!finite, f, not_a_number);
    finish(index, f);
  };
  if (!uses_cayley_hamilton(n)) {
    set_zero(f);
    for (int64_t index = 0; index < functions; ++index) complete(index, V(0) > V(0));
    return;
  }

  // The functions that share one pass over the powers. The GPU has no registers for more.
  constexpr int group = on_gpu ? 1 : 8;
  Matrix<T, S> y(n);
  const CentredBasis<T, S> basis(y, a);
  Several<Vector<T, S>, group> sums(n);
  for (int64_t first = 0; first < functions; first += group) {
    const int count =
        group > 1 && functions - first < group ? static_cast<int>(functions - first) : group;
    V growth[group];
    const auto of_group = [&](int m, int64_t k) { return coefficient(first + m, k); };
    if ((S::fixed || group == 1) && count == 1)
      sum_in_basis(sums, growth, Fixed<1>(), basis, terms, of_group);
    else if constexpr (group > 1)
      sum_in_basis(sums, growth, Bounded<group>{count}, basis, terms, of_group);
    for (int m = 0; m < count; ++m) {
      basis.powers.evaluate(f, sums[m]);
      const V allowed = norm_squared(f) * V(max_basis_growth * max_basis_growth);
      // Squares that have underflowed prove nothing.
      complete(first + m, growth[m] < allowed && allowed > V(smallest<V> / epsilon<V>) &&
                              allowed <= V(largest<V>));
    }
  }
}

// df = the derivative of sum_k coefficient(k) A^k along e, through the r_ij.
template <class T, class S, class F>
CHEXP_INLINE void polynomial_derivative(Matrix<T, S>& df, const Matrix<T, S>& a,
                                        const Matrix<T, S>& e, int64_t terms,
                                        const F& coefficient) {
  using V = Real<T>;
  const S n = a.n;
  const auto finite = nan_unless_finite(a) + nan_unless_finite(e) == V(0);
  auto accurate = V(0) > V(0);
  copy(df, e);
  if (uses_cayley_hamilton(n)) {
    Matrix<T, S> y(n);
    const CentredBasis<T, S> basis(y, a);
    Residue<with_derivative, T, S> series(n);
    const V rate = norm_squared(a);
    V plain_sum(0), weighted(0);
    for (int64_t k = terms - 1; k >= 0; --k) {
      if (k % 64 == 63) n.checkpoint();
      series.times_linear(basis.powers.c, basis.centre, basis.radius);
      const T r = coefficient(k);
      assign(series.r, 0, series.r[0] + r);
      if (k == 0) break;
      const V size = abs_squared(r) * V(k * k);
      plain_sum = mul_add(plain_sum, rate, size);
      weighted = mul_add(weighted, rate, size * V(drift_weight(k)));
    }
    Symmetric<T, S> d(n);
    differential_coefficients(d, series, basis.powers.c, T(V(1) / basis.radius));
    apply_differential(df, d, basis.y);
    const V growth = sum_entries<V>(n, [&](int i, int j, const V& sum) {
      return mul_add(abs_squared(d(i, j)), basis.norms_squared[i] * basis.norms_squared[j], sum);
    });
    const V gain = norm_squared(df) / norm_squared(e) * (plain_sum / weighted);
    const V allowed = gain * V(max_basis_growth * max_basis_growth * 2 * n);
    accurate =
        growth < allowed && allowed > V(smallest<V> / epsilon<V>) && allowed <= V(largest<V>);
  }
  if (any(finite && !accurate)) {
    Matrix<T, S> f(n), safe(n);
    matrix_horner<with_derivative>(f, &safe, a, &e, terms, coefficient);
    copy_where(!accurate, df, safe);
  }
  fill_where(!finite, df, not_a_number);
}

}  // namespace chexp::CHEXP_TARGET
