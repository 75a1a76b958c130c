// The exponential to the second order, with the ranges and the accuracy of exponential.h.
#pragma once

#include "core/functions/exponential.h"
#include "core/numbers/dual.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// The value and the r_ij at i (h + t k), where i k is the direction `first`. It leaves the same as
// the function below, before the matrix squarings.
template <class T, class S>
CHEXP_OUTLINE void dual_cayley_hamilton(Matrix<T, S>& f, Matrix<T, S>& first, Matrix<T, S>& second,
                                        Matrix<T, S>& mixed, const Matrix<T, S>& h,
                                        const Scaling<T>& plan) {
  using V = Real<T>;
  using D = Dual<V>;
  using U = Complex<D>;
  const S n = h.n;
  // Each order takes one more term of the series.
  const Scaling<U> same{
      D(plan.norm_squared),     D(plan.extra_degree + V(4)),       D(plan.coefficient_squarings),
      D(plan.matrix_squarings), dual(plan.factor, constant<T>(0)), plan.stiff};
  const V shrink = normal_power_of_two(-plan.coefficient_squarings);
  Matrix<U, S> x(n), y(n);
  Symmetric<U, S> d(n);
  fill_flat(x, [&](int k) { return dual(h.data[k], times_i(first.data[k]) * -shrink); });
  mirror(x);
  const auto split = [&](Matrix<T, S>& value, Matrix<T, S>& change) {
    fill_flat(value, [&](int k) { return value_of(y.data[k]); });
    fill_flat(change, [&](int k) { return change_of(y.data[k]); });
  };
  cayley_hamilton_exponential<Exponent::unitary>(y, d, FillCache(), x, same);
  split(f, first);
  fill_flat(y, [&](int k) { return dual(second.data[k], mixed.data[k]); });
  apply_differential(y, d, x);
  split(second, mixed);
}

}  // namespace detail

// With L and L2 the derivatives of exp at x, or for the unitary kind at i x: f = the value, first
// <- L(first), second <- L(second), and mixed <- L2(first, second) + L(mixed). For the unitary kind
// `first` is in su(N). Overwrites x.
template <Exponent Kind, class T, class S>
CHEXP_INLINE void exponential_second_derivative(Matrix<T, S>& f, Matrix<T, S>& first,
                                                Matrix<T, S>& second, Matrix<T, S>& mixed,
                                                Matrix<T, S>& x) {
  using V = Real<T>;
  constexpr bool by_duals = Kind == Exponent::unitary && S::fixed && S::capacity <= 3;
  KnownDiagonal<T, S> diagonal(x);
  Scaling<T> plan = scale_exponent<Kind>(x, by_duals ? detail::coefficient_limit(x.n) : 0);
  const bool squarings = any(plan.matrix_squarings > V(0));
  const auto finite = nan_unless_finite(first) + nan_unless_finite(second) == V(0);
  plan.factor = select(finite, plan.factor, both_parts<T>(V(not_a_number)));
  // Both directions are 2^m times those of X.
  if (squarings) scale(mixed, normal_power_of_two(min(plan.matrix_squarings, V(64))));
  const Jet<2, T, S> result(x.n, f, first, second, mixed);
  if constexpr (by_duals) {
    detail::dual_cayley_hamilton(f, first, second, mixed, x, plan);
  } else {
    if constexpr (Kind == Exponent::unitary) {
      fill_flat(x, [&](int k) { return times_i(x.data[k]); });
    }
    taylor_exponential<Kind>(result, Jet<2, T, S>(x.n, x, first, second, mixed), plan);
  }
  if (squarings) square_matrices<Kind>(result, x, diagonal, plan);
}

}  // namespace chexp::CHEXP_TARGET
