// The plan for scaling and squaring: exp(A) = (factor exp(X)^(2^c))^(2^m) with X small and
// traceless. The c squarings act on Cayley-Hamilton coefficients and the m squarings on matrices.
#pragma once

#include "core/functions/sparsity.h"
#include "core/numbers/elementary.h"

namespace chexp::CHEXP_TARGET {

// What is exponentiated: any matrix, or i H with H traceless and Hermitian, given as H.
enum class Exponent { general, unitary };

// X is scaled to this Frobenius norm at most. A longer series is cheaper than a squaring, and more
// accurate until its terms begin to cancel.
constexpr double max_scaled_norm = 2;

// The largest rate, squared, with rate^m / m! <= tolerance.
constexpr double series_reach(int m, double tolerance) {
  double rate = 0;
  for (double step = 8; step > 1e-4; step /= 2) {
    double term = 1;
    for (int k = 1; k <= m; ++k) term *= (rate + step) / k;
    if (term <= tolerance) rate += step;
  }
  return rate * rate;
}

constexpr int least_series_degree = 8;

// The least multiple of four at which the series of exp and of its derivative have
// converged if they have `Further` terms more. The powers of X grow no faster than the rate.
template <int Further = 0, int Degree = least_series_degree, class V>
CHEXP_INLINE V series_degree(const V& rate_squared) {
  constexpr double reach = series_reach(Degree + Further, epsilon<V>);
  if constexpr (reach >= max_scaled_norm * max_scaled_norm)
    return V(Degree);
  else
    return select(rate_squared > V(reach), series_degree<Further, Degree + 4>(rate_squared),
                  V(Degree));
}

template <class T>
struct Scaling {
  using V = Real<T>;
  V norm_squared;  // of X; or, if it is badly scaled, a bound on its spectral radius, squared
  V extra_degree;
  V coefficient_squarings, matrix_squarings;
  T factor;       // NaN where A is not finite
  Mask<V> stiff;  // see stiff.h
};

// From this many squarings on, a non-negative matrix needs more digits; beyond the second number
// even those do not help.
template <class V>
constexpr int least_stiff_squarings = is_single<V> ? 5 : 10;
template <class V>
constexpr int most_stiff_squarings = is_single<V> ? 23 : 52;

// The further terms that cover paths through all N indices, on both sides of dX.
template <class V>
CHEXP_INLINE V path_degree(const Mask<V>& needed, int n) {
  return select(needed, V((n + 1) / 2 * 4), V(0));
}

namespace detail {

// The least k <= most with spectral radius(|X|) < 2^k. The radius is below s exactly when Gaussian
// elimination on s - |X| meets only positive pivots. An overflow errs towards a larger k.
template <class T, class S>
CHEXP_INLINE Real<T> squarings_by_radius(const Matrix<T, S>& x, Real<T> most) {
  using V = Real<T>;
  const S n = x.n;
  constexpr int headroom = 10;  // keeps 2^k finite for the largest entries
  const V shrink(1.0 / (1 << headroom));
  Matrix<V, S> b(n);
  V least(0);
  while (any(least < most)) {
    const V middle = halve_down(least + most);
    const V bound = times_power_of_two(V(1), middle - V(headroom));
    fill(b, [&](int i, int j) { return magnitude(x(i, j) * shrink); });
    auto below = bound > V(0);
    for_index(n, [&](int k) {
      const V pivot = bound - b(k, k);
      below = below && pivot > V(0);
      share_range(n, k + 1, n, [&](int i) {
        const V ratio = b(i, k) / pivot;
        for_range(n, k + 1, n, [&](int j) { b(i, j) = mul_add(ratio, b(k, j), b(i, j)); });
      });
    });
    const auto open = least < most;
    most = select(open && below, middle, most);
    least = select(open && !below, middle + V(1), least);
  }
  return most;
}

// Handles input that is too large to square, or badly scaled. The method commutes with
// diagonal similarity, so the squarings may follow the spectral radius of |X| where that is far
// below the norm. Powers up to X^(N-1) can then be large. Says in which lanes it was so.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> plan_unusual(Matrix<T, S>& x, const Scaling<T>& plan,
                                         Real<T>& squarings, Mask<Real<T>> unusual) {
  using V = Real<T>;
  const auto overflow = !(plan.norm_squared <= V(largest<V>));
  const V most = select(overflow, max(exponent(largest_part(x)) + V(8), V(0)), squarings);
  const V fewer = squarings_by_radius(x, select(unusual, most, V(0)));
  const auto by_radius = unusual && (overflow || fewer < squarings);
  squarings = select(by_radius, fewer, squarings);
  return by_radius;
}

// Whether the large entries of X face small ones across the diagonal.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> is_lopsided(const Matrix<T, S>& x, const Real<T>& norm_squared) {
  using V = Real<T>;
  const V shared = sum_rows<V>(x.n, [&](int i) {
    V sum = abs_squared(x(i, i));
    for_range(x.n, i + 1, x.n, [&](int j) {
      sum = mul_add(V(2), min(abs_squared(x(i, j)), abs_squared(x(j, i))), sum);
    });
    return sum;
  });
  return shared * V(16) < norm_squared;
}

// If the spectrum of X lies near a line and is led by one eigenvalue: the sign of that one's real
// part. Otherwise 0. The eigenvalue points along tr X^3 / tr X^2.
template <class T, class S>
CHEXP_INLINE Real<T> leading_sign(const Matrix<T, S>& x, const Real<T>& norm_squared) {
  using V = Real<T>;
  T squares = constant<T>(0);
  for_pairs(x.n, [&](int i, int j) { squares = mul_add(x(i, j), x(j, i), squares); });
  squares = squares + squares;
  for_index(x.n, [&](int i) { squares = mul_add(x(i, i), x(i, i), squares); });
  const V unit_squared = V(1) / norm_squared;
  squares = squares * unit_squared;
  // Within a degree of the imaginary axis, as in su(N), there is no sign to find.
  const auto imaginary = magnitude(squares) < real(squares) * V(-33.0 / 32);
  const auto on_a_line = abs_squared(squares) > V(0.25) && !imaginary;
  if (!any(on_a_line)) return V(0);
  const V unit = sqrt(unit_squared);
  const T cubes = unit_squared * sum_entries<T>(x.n, [&](int i, int j, const T& sum) {
                    T square = constant<T>(0);
                    for_index(x.n, [&](int k) { square = mul_add(x(i, k), x(k, j), square); });
                    return mul_add(square, x(j, i) * unit, sum);
                  });
  const V sign = select(dot_add(squares, cubes, V(0)) > V(0), V(1), V(-1));
  return select(on_a_line && abs_squared(cubes) > V(0.04), sign, V(0));
}

// Whether stiff.h can take shift + X: it must be real, and not too large.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> fits_wide_lanes(const Matrix<T, S>& x, const T& shift,
                                           const Real<T>& squarings) {
  using V = Real<T>;
  auto fits = squarings <= V(most_stiff_squarings<V>) &&
              magnitude(shift) < times_power_of_two(V(is_single<V> ? 16 : 128), squarings);
  if constexpr (is_complex<T>) {
    fits = fits && shift.im == V(0);
    for_index(x.n, [&](int i) { fits = fits && x(i, i).im == V(0); });
  }
  return fits;
}

template <Exponent Kind, class T, class S>
CHEXP_INLINE Scaling<T> plan_and_scale(Matrix<T, S>& x, int coefficient_limit) {
  using V = Real<T>;
  Scaling<T> plan{V(0), V(0), V(0), V(0), constant<T>(1), V(0) > V(0)};
  Pattern<V> pattern{V(0) > V(0), V(0) > V(0)};
  T shift = constant<T>(0), shift_error = constant<T>(0);
  // Below this, exp(shift) is 1 + shift.
  auto shifted = V(0) > V(0);
  if constexpr (Kind == Exponent::general) {
    shift = remove_trace(x);
    plan.factor = shift + V(1);
    shifted = !(abs_squared(shift) < V(epsilon<V> / 16));
    if (any(shifted)) {
      // The rounding error of a large shift is a trace that X must not keep.
      shift_error = select(shifted, trace(x) * V(1.0 / x.n), shift_error);
      share_indices(x.n, [&](int i) { x(i, i) = x(i, i) - shift_error; });
    }
    plan.norm_squared = norm_squared(x);
    // At size 2 every series is long enough, so the pattern matters only for squarings.
    if (x.n > 2 || any(plan.norm_squared > V(max_scaled_norm * max_scaled_norm))) {
      pattern = pattern_of(x, plan.norm_squared);
      plan.extra_degree = path_degree<V>(pattern.long_paths, x.n > 2 ? x.n : 0);
    }
  } else {
    plan.norm_squared = hermitian_dot(x, x);
  }
  const auto large = !(plan.norm_squared <= V(max_scaled_norm * max_scaled_norm));
  if (!any(large || shifted)) return plan;

  const V ratio = plan.norm_squared * V(1 / (max_scaled_norm * max_scaled_norm));
  V squarings = select(large, halve_down(exponent(ratio)) + V(1), V(0));
  auto unusual = !(plan.norm_squared <= V(largest<V>)), finite = V(1) > V(0);
  auto by_radius = V(0) > V(0);
  if constexpr (Kind == Exponent::general) {
    if (any(large)) unusual = unusual || (large && is_lopsided(x, plan.norm_squared));
  }
  if (any(unusual)) {
    finite = nan_unless_finite(x) == V(0);
    fill_where(!finite, x, 0);
    shift = select(finite, shift, constant<T>(0));
    by_radius = plan_unusual(x, plan, squarings, unusual);
    plan.extra_degree = max(plan.extra_degree, path_degree<V>(by_radius, x.n));
  }

  plan.matrix_squarings = max(squarings - V(coefficient_limit), V(0));
  if constexpr (Kind == Exponent::general) {
    V least_stiff(least_stiff_squarings<V>);
    if constexpr (!S::fixed || S::capacity == 3 || S::capacity == 4) {
      if ((x.n == 3 || x.n == 4) && any(squarings > V(1))) {
        const V sign = select(unusual, V(0), leading_sign(x, plan.norm_squared));
        // Squared coefficients cancel where the leading mode decays.
        const V least = select(sign < V(0), squarings - V(1), V(0));
        plan.matrix_squarings = max(plan.matrix_squarings, least);
        // Where it grows, the result takes the whole error of its eigenvalue.
        if (is_single<V>)
          least_stiff = select(sign > V(0) && real(shift) > V(0), V(3), least_stiff);
      }
    }
    if (any(pattern.nonnegative)) {
      plan.stiff = pattern.nonnegative && finite && least_stiff <= squarings &&
                   fits_wide_lanes(x, shift, squarings);
      // Squared coefficients cancel, to the cost of the small entries.
      const auto keep_entries = plan.stiff || pattern.long_paths;
      plan.matrix_squarings = select(keep_entries, squarings, plan.matrix_squarings);
    }
    // The factor goes in before the matrix squarings, and enough of them keep it far from over- and
    // underflow. Applied at the end it could vanish while the rest overflows.
    const V needed = exponent(abs(real(shift))) - V(is_single<V> ? 4 : 7);
    plan.matrix_squarings = max(plan.matrix_squarings, needed);
    const V share = times_power_of_two(V(1), -plan.matrix_squarings);
    plan.factor = shift * share + V(1);
    if (any(shifted)) {
      const T factor = entry_exp(shift * share), correction = shift_error * share;
      // Beyond this the shift has too few digits for a correction to mean anything.
      const auto small = magnitude(correction) < V(1.0 / 64);
      const T corrected = select(small, mul_add(factor, correction, factor), factor);
      plan.factor = select(shifted, corrected, plan.factor);
    }
  }
  plan.factor = select(finite, plan.factor, both_parts<T>(V(not_a_number)));
  plan.coefficient_squarings = max(squarings - plan.matrix_squarings, V(0));

  const V shrink = times_power_of_two(V(1), -(plan.coefficient_squarings + plan.matrix_squarings));
  scale(x, shrink);
  plan.norm_squared = select(by_radius, V(1), plan.norm_squared * shrink * shrink);
  return plan;
}

}  // namespace detail

// Turns A into X in place. `coefficient_limit` is the most squarings that coefficients may take, so
// every later rule may only raise the number of matrix squarings.
template <Exponent Kind, class T, class S>
CHEXP_INLINE Scaling<T> scale_exponent(Matrix<T, S>& x, int coefficient_limit) {
  const auto plan = [&] { return detail::plan_and_scale<Kind>(x, coefficient_limit); };
  // Inlined, this makes the CPU's general 2 x 2 exponential slower.
  if constexpr (Kind == Exponent::general && S::fixed && S::capacity == 2)
    return outlined(plan);
  else
    return inlined_if_small<S>(plan);
}

}  // namespace chexp::CHEXP_TARGET
