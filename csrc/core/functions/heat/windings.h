// The heat kernel of SU(N) as its sum over windings, which converges fast at short times (Menotti
// and Onofri, Nucl. Phys. B 190, 288). With x = a + 2 pi n, for whole numbers n that sum to zero,
//
//   K = c(t) exp(-|a|^2 / t) R,   R = the sum over n of exp((|a|^2 - |x|^2) / t) times
//                                     the product over j < k of (x_k - x_j) / 2 sin((a_k - a_j) /
//                                     2).
//
// Where eigenvalues meet, the terms have poles that cancel. But R is entire, and so is its own mean
// over a circle of complex angles, on which they stay apart.
#pragma once

#include "core/functions/heat/characters.h"

namespace chexp::CHEXP_TARGET {

// Up to this time, windings that are not in the table stay beyond the cutoff.
constexpr double longest_time_by_windings = 4;

// It has no constructor, since NVRTC would then leave a static one filled with zeros.
template <int N>
struct Windings {
  int count;
  double turns[N * N * N + 16][N];
};

// For ascending angles that span at most 2 pi, |x|^2 - |a|^2 is least at an element of the centre.
template <int N>
constexpr Windings<N> nearest_windings() {
  Windings<N> found{};
  int tuples = 1;
  for (int j = 0; j < N; ++j) tuples *= 5;
  for (int tuple = 0; tuple < tuples; ++tuple) {
    int n[N] = {}, sum = 0, square = 0, largest_sum = 0;
    for (int j = 0, rest = tuple; j < N; ++j, rest /= 5) {
      n[j] = rest % 5 - 2, sum += n[j], square += n[j] * n[j];
      largest_sum = sum > largest_sum ? sum : largest_sum;
    }
    if (sum != 0 || square / 2 - largest_sum > 2) continue;
    for (int j = 0; j < N; ++j) found.turns[found.count][j] = n[j];
    ++found.count;
  }
  return found;
}

template <class L, int N>
class WindingSum {
 public:
  using V = Undifferentiated<L>;

  // The angles ascend, sum to zero and span at most 2 pi.
  CHEXP_INLINE WindingSum(const L (&angles)[N], const L& t)
      : length_(value_of(t) * V(0.25 / pi)),
        rate_(L(-4 * pi) / t),
        margin_(max(value_of(angles[0] - angles[N - 1]) + V(2 * pi), V(0))) {
    V widest = margin_, cut(0);
    for_range(Fixed<N>(), 1, N, [&](int k) {
      const V gap = value_of(angles[k] - angles[k - 1]);
      cut = select(gap > widest, V(k), cut), widest = max(gap, widest);
    });
    for_index(Fixed<N>(), [&](int j) {
      lifted_[j] = select(V(j) < cut, V(1), V(0));
      y_[j] = angles[j] + L(mul_sub(cut, V(1.0 / N), lifted_[j]) * V(2 * pi));
    });
    // Each pair with one lifted angle changes the sign of its sine.
    sign_ = N % 2 ? V(1) : select(cut == V(1) || cut == V(3), V(-1), V(1));
  }

  // R. Lanes that are not `wanted` get anything, and take no time.
  CHEXP_INLINE L ratio(const Mask<V>& wanted) const {
    const auto cancels = wanted && cancellation() > V(30);
    L result(1);
    if (any(wanted && !cancels)) result = at(y_, wanted && !cancels);
    if (any(cancels)) result = select(cancels, mean_over_circle(cancels), result);
    return result * L(sign_);
  }

 private:
  static constexpr int nodes = 32;

  // By how much the terms of a first derivative exceed their sum, roughly.
  CHEXP_INLINE V cancellation() const {
    V product(1), worst(1);
    for_pairs(Fixed<N>(), [&](int j, int k) {
      const V gap = max(abs(value_of(y_[k] - y_[j])), V(1e-40));
      const V factor = max(max(length_, V(1e-30)) / gap, V(1));
      product = product * factor, worst = max(worst, factor);
    });
    return product * worst;
  }

  // The radius is so small that no term which counts changes by more than exp(3).
  CHEXP_INLINE L mean_over_circle(const Mask<V>& wanted) const {
    const V radius = mul_add(V(3), length_, margin_ * V(0.1)) * V(1.0 / (N * N / 4));
    L sum(0);
    CHEXP_ROLLED
    for (int node = 1; node < nodes; node += 2) {  // the others are their conjugates
      const Complex<V> step = moderate_phase(V(node * (pi / nodes))) * radius;
      Complex<L> y[N];
      for_index(Fixed<N>(), [&](int j) {
        const V share(j - (N - 1) / 2.0);
        y[j] = {y_[j] + L(step.re * share), L(step.im * share)};
      });
      sum = sum + at(y, wanted).re;
    }
    return sum * L(2.0 / nodes);
  }

  static CHEXP_INLINE L exp(const L& x) { return real_exp(x); }
  static CHEXP_INLINE Complex<L> exp(const Complex<L>& x) {
    return moderate_phase(x.im) * real_exp(x.re);
  }

  static CHEXP_INLINE L sine(const L& x) { return moderate_phase(x).im; }
  // The imaginary part is a constant below one.
  static CHEXP_INLINE Complex<L> sine(const Complex<L>& x) {
    const V b = value_of(x.im);
    V cosh(0), sinh(0);
    for_terms<9>([&](auto k) {
      cosh = mul_add(cosh, b * b, inverse_factorial<V>(2 * k));
      sinh = mul_add(sinh, b * b, inverse_factorial<V>(2 * k + 1));
    });
    const Complex<L> z = moderate_phase(x.re);
    return {z.im * L(cosh), z.re * L(sinh * b)};
  }

  // R up to its sign, for real or complex angles near y_.
  template <class Z>
  CHEXP_INLINE Z at(const Z (&y)[N], const Mask<V>& wanted) const {
    static constexpr Windings<N> windings = nearest_windings<N>();
    Z sum = constant<Z>(0), sines = constant<Z>(1);
    CHEXP_ROLLED
    for (int w = 0; w < windings.count; ++w) {
      V n[N], whole(0), least(0);
      for_index(Fixed<N>(), [&](int j) {
        n[j] = V(windings.turns[w][j]);
        whole = mul_add(n[j], mul_add(V(-2), lifted_[j], n[j]), whole);
        least = mul_add(n[j], value_of(y_[j]), least);
      });
      const auto counts = wanted && mul_add(whole, V(pi), least) < length_ * V(heat_kernel_cutoff);
      if (!any(counts)) continue;
      Z exponent = constant<Z>(0);
      for_index(Fixed<N>(), [&](int j) { exponent = mul_add(L(n[j]), y[j], exponent); });
      Z term = exp((exponent + L(whole * V(pi))) * rate_);
      for_pairs(Fixed<N>(), [&](int j, int k) {
        term = term * (y[k] - y[j] + L((n[k] - n[j] - (lifted_[k] - lifted_[j])) * V(2 * pi)));
      });
      sum = select(counts, sum + term, sum);
    }
    for_pairs(Fixed<N>(), [&](int j, int k) { sines = sines * sine((y[k] - y[j]) * L(0.5)); });
    sum = sum * L(1.0 / (1 << N * (N - 1) / 2));
    if constexpr (is_complex<Z>)
      return conj_mul(sines, sum) * (L(1) / abs_squared(sines));
    else
      return sum / sines;
  }

  const V length_;  // over which the weights of the windings change
  const L rate_;
  const V margin_;  // the gap from the last angle round to the first
  // The angles, where those below the widest gap are `lifted_` by a turn, less their mean. Close
  // eigenvalues then have an exact difference, on which the cancellations rely.
  L y_[N];
  V lifted_[N], sign_;
};

}  // namespace chexp::CHEXP_TARGET
