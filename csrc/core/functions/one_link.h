// The SU(N) one-link integral Z = int dU exp tr(U S + U^H S^H) and the mean of U
// (paper, section IV C):
//
//     Z = C(N) sum_{l >= 0} (2 - delta_l0) Re(det(S)^l) / l!^N det R_l,    C(N) = 1! 2! ... (N-1)!
//
// Row j of R_l holds the Cayley-Hamilton coefficients, at M = S^H S, of
// B_lj(x) = sum_m l! x^(m+j) / ((l+j+m)! m!). Bessel's recurrence gives them all from two series:
//
//     B_l-1,0 = B_l0 + B_l1 / l,    B_l-1,j = x B_l,j-1 / l.
//
// The basis is that of the powers of Y = M - tr M / N, which leaves the determinants as they are.
// They and their sum both cancel, so each result comes with an estimate of its error.
//
// The work is mostly recurrences, so it is not written for a team.
#pragma once

#include "core/functions/cayley_hamilton.h"
#include "core/matrices/elimination.h"
#include "core/matrices/leverrier.h"
#include "core/numbers/elementary.h"
#include "core/numbers/wide_lanes.h"

namespace chexp::CHEXP_TARGET {

constexpr int max_one_link_size = 10;
// The limit of sqrt(N) |S|. Beyond it the terms would leave the range of doubles.
constexpr double max_one_link_source = 300;

template <class V>
struct OneLinkResult {
  V log_z;
  V error;  // a bound, to first order, on the absolute errors of log Z and of the mean's entries
};

namespace detail {

// The rows B_lj of one l, modulo p^2, stepping downwards in l. To stay of order one, row j is
// divided by t^j 2^g, with t and 2^g near z and exp(2 z), and z^2 the mean eigenvalue of M.
template <class W, class S>
class BesselRows {
  using Row = Residue<with_derivative, W, S>;
  using V = decltype(rounded(W()));

 public:
  CHEXP_INLINE BesselRows(const Vector<W, S>& c, const W& centre, int l, double precision)
      : c_(c), centre_(centre), rows_(c.n) {
    const int n = c.n;
    const V z = sqrt(rounded(centre));
    const V k = max(exponent(z), V(0)), g = nearest(z * V(2.885));
    t_ = W(normal_power_of_two(k));
    log2_scale_ = mul_add(k, V(n * (n - 1) / 2), g * V(n));

    // Two rows are enough, since each step makes one more of them right.
    l_ = l + n - 2;
    int terms = 0;
    for (V term(1); any(term > V(precision));) {
      ++terms;
      term = term * rounded(centre) * V(double(n) / (terms * (l_ + terms)));
    }
    const W unit(normal_power_of_two(-g));
    for (int j = 0; j < 2; ++j) {
      auto&& row = rows_[j];
      for (int m = terms + 2 * n; m > 0; --m) {
        row.r[0] = row.r[0] + unit;
        if (m > 1) times_x(row, W((m - 1) * (l_ + j + m - 1)));
      }
    }
    auto&& second = rows_[1];
    times_x(second, t_ * W(l_ + 1));
    while (l_ > l) step_down();
  }

  CHEXP_OUTLINE void step_down() {
    const W weight = t_ / W(l_);
    Row first(c_.n);
    first.combine(rows_[0], [](const W&, const W& row) { return row; });
    first.combine(rows_[1], [&](const W& sum, const W& row) { return mul_add(weight, row, sum); });
    for (int j = c_.n - 1; j >= 0; --j) {
      auto&& row = rows_[j];
      row.combine(rows_.following(first, j), [](const W&, const W& above) { return above; });
      if (j) times_x(row, t_ * W(l_));
    }
    --l_;
  }

  CHEXP_INLINE decltype(auto) operator[](int j) const { return rows_[j]; }
  // The true determinants are 2 to this power times those of the rows.
  CHEXP_INLINE V log2_scale() const { return log2_scale_; }

 private:
  CHEXP_OUTLINE void times_x(Row& row, const W& divisor) const {
    const W factor = W(1) / divisor;
    row.times_linear(c_, centre_ * factor, factor);
  }

  const Vector<W, S>& c_;
  const W centre_;
  Several<Row, (S::capacity < max_one_link_size ? S::capacity : max_one_link_size)> rows_;
  W t_;
  V log2_scale_;
  int l_;
};

// Returns det R_l. `slopes` gets its derivatives in the c_k, and `condition` the factor by which it
// magnifies relative errors of the entries. As B = r + p q, a change of c_k changes r by -y^k q.
template <class W, class S, class V>
CHEXP_OUTLINE W bessel_determinant(Vector<W, S>& slopes, V& condition, const BesselRows<W, S>& rows,
                                   const Vector<W, S>& c) {
  const int n = c.n;
  Matrix<W, S> inverse(c.n);
  Vector<W, S> change(c.n);
  fill(inverse, [&](int j, int i) { return rows[j].r[i]; });
  const W determinant = eliminate<W>(inverse, Goal::inverse);
  set_zero(slopes);
  condition = V(0);
  for (int j = 0; j < n; ++j) {
    fill(change, [&](int i) { return rows[j].q[i]; });
    for (int k = 0; k < n; ++k) {
      condition = condition + abs(rounded(inverse(k, j)) * rounded(rows[j].r[k]));
      for (int i = 0; i < n; ++i) slopes[k] = mul_sub(inverse(i, j), change[i], slopes[k]);
      times_x(change, c, W(0));
    }
  }
  fill(slopes, [&](int k) { return slopes[k] * determinant; });
  return determinant;
}

// The last l that matters. det R_l falls with l, so the weights |det S|^l / l!^N can decide.
// A derivative of order k keeps the terms up to l = k even where det S is zero.
template <class V>
CHEXP_INLINE int last_order(const V& determinant_size, int n, double precision) {
  V weight(1), peak(1);
  int l = 0;
  while (l < 3 || any(weight > peak * V(precision))) {
    ++l;
    weight = weight * determinant_size * V(std::pow(double(l), double(-n)));
    peak = max(peak, weight);
  }
  return l;
}

template <class W, class S>
CHEXP_INLINE auto rounded_norm(const Matrix<Complex<W>, S>& a) {
  using V = decltype(rounded(W()));
  return sqrt(sum_entries<V>(
      a.n, [&](int i, int j, const V& sum) { return sum + abs_squared(rounded(a(i, j))); }));
}

}  // namespace detail

// For 2 <= N <= max_one_link_size and S within max_one_link_source.
// `precision` is that of the lane W.
template <class W, class S>
CHEXP_OUTLINE auto one_link(Matrix<Complex<W>, S>& mean, const Matrix<Complex<W>, S>& s,
                            double precision) {
  static_assert(!S::team);
  using T = Complex<W>;
  using V = decltype(rounded(W()));
  const int n = s.n;
  Matrix<T, S> y(s.n), adjugate(s.n), polynomial(s.n);
  Vector<T, S> coefficients(s.n), by_c(s.n);
  Vector<W, S> c(s.n), slopes(s.n);

  leverrier(coefficients, adjugate, s);
  const W sign(n % 2 ? -1 : 1);
  const T determinant = coefficients[0] * sign;
  multiply<adjoint_left>(y, s, s);
  const W centre = remove_trace(y).re;
  leverrier(coefficients, polynomial, y);
  fill(c, [&](int k) { return coefficients[k].re; });

  // Horner's rule in det S, for half of Z, its derivatives in det S and the c_k, and its error.
  const V determinant_size = sqrt(abs_squared(rounded(determinant)));
  const int last = detail::last_order(determinant_size, n, precision);
  detail::BesselRows<W, S> rows(c, centre, last, precision);
  T sum = constant<T>(0), by_determinant = sum;
  V spoilt(0), condition;
  set_zero(by_c);
  for (int l = last; l >= 0; --l) {
    W power(1);
    for (int k = 0; k < n; ++k) power = power * W(l + 1);
    const W divisor = W(1) / power, share(l ? 1 : 0.5);
    const T ratio = determinant * divisor;
    const W term = detail::bessel_determinant(slopes, condition, rows, c) * share;
    by_determinant = mul_add(by_determinant, ratio, sum * divisor);
    sum = mul_add(sum, ratio, T(term));
    fill(by_c, [&](int k) { return mul_add(by_c[k], ratio, T(slopes[k] * share)); });
    spoilt = mul_add(spoilt, determinant_size * rounded(divisor), abs(rounded(term)) * condition);
    if (l) rows.step_down();
  }

  // The mean is the derivative of log Z in S: through det S, whose derivative is the adjugate, and
  // through the c_k, whose derivatives in M are minus the Horner polynomials p_k(Y).
  const W unit = W(1) / sum.re;
  set_zero(polynomial);
  for (int m = n - 1; m >= 0; --m) {
    W weight = by_c[n - 1 - m].re;
    for (int k = 0; k + m + 1 < n; ++k) weight = mul_add(by_c[k].re, c[k + m + 1], weight);
    multiply(mean, polynomial, y);
    copy(polynomial, mean);
    add_to_diagonal(polynomial, -weight * unit);
  }
  multiply<adjoint_right>(mean, polynomial, s);
  by_determinant = by_determinant * (unit * W(0.5));
  add_scaled(mean, by_determinant * -sign, adjugate);

  // What the errors of the c_k and of det S do.
  const V y_norm = detail::rounded_norm(y), s_norm = detail::rounded_norm(s);
  V inherited(0), through_s = sqrt(abs_squared(rounded(by_determinant)));
  for (int k = 0; k < n; ++k) {
    inherited = (inherited + abs(rounded(by_c[k].re * unit))) * y_norm;
    through_s = through_s * s_norm * V(1 / std::sqrt(k + 1.0));
  }
  const V half_z = rounded(sum.re);
  const V error = (spoilt / abs(half_z) + inherited + through_s) * (s_norm + V(n)) * V(precision);

  double log_constant = std::log(2.0);
  for (int k = 2; k < n; ++k) log_constant += (n - k) * std::log(double(k));
  const V log_z = each_lane([](double z, double) { return std::log(z); }, half_z, half_z) +
                  mul_add(rows.log2_scale(), V(std::log(2.0)), V(log_constant));
  return OneLinkResult<V>{log_z, select(half_z > V(1e-200), error, V(largest<V>))};
}

}  // namespace chexp::CHEXP_TARGET
