// The matrix exponential and its derivative, by scaling and squaring (paper, section IV A).
//
// Valid for every finite matrix; anything else gives NaN. The relative error in the Frobenius norm
// is a few epsilon times max(1, |A|) for normal matrices. If no off-diagonal entry is negative,
// each entry is accurate by itself; see sparsity.h. The derivative is linear in its direction,
// whose size therefore does not matter.
#pragma once

#include "core/functions/cayley_hamilton.h"
#include "core/functions/squaring.h"
#include "core/functions/taylor.h"
#include "core/functions/waves.h"

namespace chexp::CHEXP_TARGET {

// Whether the r_ij are wanted beside the value is a bool, or one of these. They spare the build the
// branch that a caller never takes.
using FillCache = std::bool_constant<with_derivative>;
using SkipCache = std::bool_constant<value_only>;

namespace detail {

struct DegreeRange {
  int least, most;
};

// Over all lanes. The CPU predicts these branches, and so starts on a series before it knows them.
template <class V>
CHEXP_INLINE DegreeRange degree_range(const V& degree) {
  if constexpr (on_gpu) return {greatest(degree), greatest(degree)};
  int least = least_series_degree;
  V bound(least);
  for (; !any(!(degree > bound)); least += 4) bound = bound + V(4);
  int most = least;
  for (; any(degree > bound); most += 4) bound = bound + V(4);
  return {least, most};
}

// f = exp(x)^(2^c) or exp(i x)^(2^c) modulo p. The last N terms of the series are a remainder as
// they stand. A lane that needs fewer terms than its neighbours starts anew after the leading ones.
template <Exponent Kind, bool Derivative, class T, class C, class S>
CHEXP_INLINE void exponential_coefficients(Residue<Derivative, T, S>& f, const Vector<C, S>& c,
                                           const Scaling<T>& plan) {
  using V = Real<T>;
  constexpr int n = S::capacity;
  // The largest share of the norm that a traceless X can have in one eigenvalue.
  constexpr double share = Kind == Exponent::unitary || n == 2 ? (n - 1.0) / n : 1;
  const V degree = series_degree<n - 1>(plan.norm_squared * V(share)) + plan.extra_degree;
  const DegreeRange range = degree_range(degree);
  const int least = range.least, most = range.most;
  // That of x^(top + k), where four divides `top`.
  const auto term = [](int top, int k) {
    const V size = inverse_factorial<V>(top + k);
    if constexpr (Kind == Exponent::unitary) {
      const V signed_size = k & 2 ? V(0) - size : size;
      return k & 1 ? T(V(0), signed_size) : T(signed_size);
    } else {
      return T(size);
    }
  };
  fill(f.r, [&](int k) { return term(most, k); });
  CHEXP_ROLLED
  for (int top = most - 4; top >= 0; top -= 4) {
    c.n.pause();
    for_index(Fixed<4>(), [&](int step) { f.horner_step(c, term(top, 3 - step)); });
    if (top >= least) {
      const auto starts = !(degree > V(top));
      fill(f.r, [&](int k) { return select(starts, term(top, k), f.r[k]); });
      if constexpr (Derivative)
        fill(f.q, [&](int k) { return select(starts, constant<T>(0), f.q[k]); });
    }
  }
  for (int k = 0; any(plan.coefficient_squarings > V(k)); ++k) {
    square_coefficients(f, c, plan.coefficient_squarings > V(k));
  }
}

// The direction is that of A, not of X: hence 2^-c, and 1 / i where X is H.
template <Exponent Kind, class T>
CHEXP_INLINE T differential_factor(const Scaling<T>& plan) {
  T factor = plan.factor * normal_power_of_two(Real<T>(0) - plan.coefficient_squarings);
  if constexpr (Kind == Exponent::unitary) factor = -times_i(factor);
  return factor;
}

// The r_i, and with `cache` the r_ij, of the exponential as it stands before the matrix
// squarings. This takes arrays of any size type, and works at the fixed size n, in registers.
template <Exponent Kind, class Cache, class T, class C, class S>
CHEXP_INLINE void reduce_exponential(S n, T* r, T* d, Cache cache, const C* polynomial,
                                     const Scaling<T>& plan) {
  const auto sum_series = [&](auto derivative) {
    Vector<C, S> c(n);
    fill(c, [&](int i) { return polynomial[i]; });
    Residue<derivative, T, S> series(n);
    exponential_coefficients<Kind>(series, c, plan);
    if constexpr (Kind == Exponent::unitary)
      for_index(n, [&](int i) { r[i] = plan.factor.re * series.r[i]; });  // one, or NaN
    else
      for_index(n, [&](int i) { r[i] = plan.factor * series.r[i]; });
    if constexpr (derivative) {
      Symmetric<T, S> differential(n);
      differential_coefficients(differential, series, c, differential_factor<Kind>(plan));
      for_index(Fixed<S::capacity*(S::capacity + 1) / 2>(),
                [&](int k) { d[k] = differential.data[k]; });
    }
  };
  inlined_if_small<S>([&] {
    if constexpr (std::is_same_v<Cache, bool>)
      cache ? sum_series(FillCache()) : sum_series(SkipCache());
    else
      sum_series(cache);
  });
}

template <Exponent Kind, class Cache, class T, class S>
CHEXP_INLINE void cayley_hamilton_exponential(Matrix<T, S>& f, Symmetric<T, S>& d, Cache cache,
                                              const Matrix<T, S>& x, const Scaling<T>& plan) {
  using Basis =
      std::conditional_t<Kind == Exponent::unitary, HermitianBasis<T, S>, GeneralBasis<T, S>>;
  if constexpr (may_use_cayley_hamilton<S>()) {
    inlined_if_small<S>([&] {
      const Basis basis(x);
      Vector<T, S> r(x.n);
      const auto reduce = [&](auto n) {
        reduce_exponential<Kind>(x.n.as(n), &r[0], &d(0, 0), cache, &basis.c[0], plan);
      };
      alone(x.n, [&] { with_basis_size(x.n, reduce); });
      basis.evaluate(f, r);
    });
  }
}

// Each squaring of coefficients makes the basis worse conditioned, the more so for larger N.
constexpr int coefficient_limit(int n) { return !uses_cayley_hamilton(n) ? 0 : n <= 4 ? 2 : 1; }

}  // namespace detail

// f = exp(x), or exp(i x) for the unitary kind. Overwrites x. With `cache`, if the size uses
// the Cayley-Hamilton basis, d receives the r_ij.
template <Exponent Kind, class Cache, class T, class S>
CHEXP_INLINE void exponential(Matrix<T, S>& f, Symmetric<T, S>& d, Cache cache, Matrix<T, S>& x) {
  using V = Real<T>;
  KnownDiagonal<T, S> diagonal(x);
  const Scaling<T> plan = scale_exponent<Kind>(x, detail::coefficient_limit(x.n));
  if (uses_cayley_hamilton(x.n)) {
    detail::cayley_hamilton_exponential<Kind>(f, d, cache, x, plan);
  } else if constexpr (!S::fixed) {
    // On a GPU, real products cost more in addresses than they save in arithmetic.
    if constexpr (Kind == Exponent::unitary && !on_gpu) {
      wave_exponential(f, x, plan);
    } else {
      if constexpr (Kind == Exponent::unitary) {
        fill(x, [&](int i, int j) { return times_i(x(i, j)); });
      }
      taylor_exponential<Kind>(Jet<0, T, S>(x.n, f), Jet<0, T, S>(x.n, x), plan);
    }
  }
  if (any(plan.matrix_squarings > V(0)))
    square_matrices<Kind>(Jet<0, T, S>(x.n, f), x, diagonal, plan);
}

// e <- the derivative of exp along e, at x or, for the unitary kind, at i x. `d` holds the r_ij
// from exponential(). Overwrites x. The adjoint map is e -> derivative(e^H)^H.
template <Exponent Kind, class T, class S>
CHEXP_INLINE void exponential_derivative(Matrix<T, S>& e, Symmetric<T, S>& d, Matrix<T, S>& x) {
  using V = Real<T>;
  KnownDiagonal<T, S> diagonal(x);
  const Scaling<T> plan = scale_exponent<Kind>(x, detail::coefficient_limit(x.n));
  const bool squarings = any(plan.matrix_squarings > V(0));
  fill_where(!(nan_unless_finite(e) == V(0)), e, not_a_number);

  Matrix<T, S> f(x.n);
  if (uses_cayley_hamilton(x.n)) {
    if constexpr (may_use_cayley_hamilton<S>()) apply_differential(e, d, x);
    if (squarings)
      outlined([&] { detail::cayley_hamilton_exponential<Kind>(f, d, SkipCache(), x, plan); });
  } else if constexpr (!S::fixed) {
    if constexpr (Kind == Exponent::unitary) {
      fill(x, [&](int i, int j) { return times_i(x(i, j)); });
    }
    taylor_exponential<Kind>(Jet<1, T, S>(x.n, f, e), Jet<1, T, S>(x.n, x, e), plan,
                             /*with_value=*/squarings);
  }
  if (squarings) square_matrices<Kind>(Jet<1, T, S>(x.n, f, e), x, diagonal, plan);
}

}  // namespace chexp::CHEXP_TARGET
