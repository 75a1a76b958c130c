// Draws the angles of a matrix from the heat kernel of SU(N), exactly, by rejection.
//
// At short times the proposal is the spectrum of a Gaussian element of the algebra, and at long
// times that of a Haar-random matrix. Whichever is accepted more often serves: at worst 56%, 22%
// and 6% of the time for N = 2, 3 and 4. torch_chexp/su/_heat/sampling.py draws the same numbers.
#pragma once

#include "core/functions/heat/density.h"
#include "core/functions/random/philox.h"

namespace chexp::CHEXP_TARGET {

template <class V, int N>
class HeatKernelSampler {
 public:
  CHEXP_INLINE HeatKernelSampler(const V& t, const Draws<V>& draws)
      : t_(t), log_peak_(log_of_flat_peak<N>(t)), draws_(draws) {}

  // They ascend. A time that is negative or NaN gives NaN.
  CHEXP_INLINE void draw(V (&angles)[N]) const {
    const auto from_haar = t_ > V(1) && !(log_peak_ > V(0));
    V log_bound = mul_add(t_, V(N * (N * N - 1) / 48.0), log_peak_), proposal[N];
    for_index(Fixed<N>(), [&](int j) { angles[j] = proposal[j] = V(0); });
    auto open = V(1) > V(0);
    // The round before the first finds K at the identity, where it is largest.
    CHEXP_ROLLED
    for (uint32_t round = !any(from_haar); any(open); ++round) {
      if (round) propose(proposal, round, open && from_haar, open && !from_haar);
      const auto wanted = round ? open : from_haar;
      const V log_density = heat_kernel_log_density(proposal, select(wanted, t_, V(0)));
      if (!round) {
        log_bound = select(from_haar, log_density, log_bound);
        continue;
      }
      V odds = log_density - log_bound;
      if (any(!from_haar)) odds = select(from_haar, odds, odds + log_of_flat_over_curved(proposal));
      for_index(Fixed<N>(), [&](int j) { angles[j] = select(open, proposal[j], angles[j]); });
      const auto wraps = proposal[N - 1] - proposal[0] > V(2 * pi);
      open = open && (wraps || odds < real_log(draws_.uniform(round, 0).first));
    }
  }

 private:
  static constexpr int pairs = N * (N - 1) / 2;
  // The first numbers of a round decide and give the radius, and each try takes a few of the rest.
  static constexpr uint32_t first_try = 4, per_try = 3;

  // What takes K / c(t) to the ratio of the target's density to the Gaussian one.
  CHEXP_INLINE V log_of_flat_over_curved(const V (&a)[N]) const {
    V square(0), jacobian(1);
    for_index(Fixed<N>(), [&](int j) { square = mul_add(a[j], a[j], square); });
    for_pairs(Fixed<N>(), [&](int j, int k) {
      const V half = (a[k] - a[j]) * V(0.5);
      jacobian = jacobian * moderate_phase(half).im / half;
    });
    return square / t_ + real_log(jacobian * jacobian);
  }

  static CHEXP_INLINE void sort_and_centre(V (&a)[N]) {
    V mean(0);
    for_pairs(Fixed<N>(), [&](int j, int k) {
      const V lower = min(a[j], a[k]);
      a[k] = max(a[j], a[k]), a[j] = lower;
    });
    for_index(Fixed<N>(), [&](int j) { mean = mul_add(a[j], V(1.0 / N), mean); });
    for_index(Fixed<N>(), [&](int j) { a[j] = a[j] - mean; });
  }

  // Uniform angles. Returns their Haar density over its largest value.
  CHEXP_INLINE V try_haar(V (&a)[N], uint32_t round, uint32_t number) const {
    for_index(Fixed<(N + 1) / 2>(), [&](int k) {
      const auto u = draws_.uniform(round, number + k);
      a[2 * k] = u.first * V(2 * pi);
      if (2 * k + 1 < N) a[(2 * k + 1) % N] = u.second * V(2 * pi);
    });
    a[0] = V(0);
    sort_and_centre(a);
    V chords(1);
    for_pairs(Fixed<N>(), [&](int j, int k) {
      chords = chords * V(2) * moderate_phase((a[k] - a[j]) * V(0.5)).im;
    });
    return chords * chords * V(N == 2 ? 1 / 4.0 : N == 3 ? 1 / 27.0 : 1 / 256.0);
  }

  // Independent normal angles, less their mean. Returns the squared product of their gaps over the
  // largest that it has at this radius, which is at the zeros of Hermite's polynomial.
  CHEXP_INLINE V try_gaussian(V (&a)[N], V& square, uint32_t round, uint32_t number) const {
    for_index(Fixed<(N + 1) / 2>(), [&](int k) {
      const auto u = draws_.uniform(round, number + k);
      const Complex<V> z = draws_.turn(u.second) * sqrt(-real_log(u.first));
      a[2 * k] = z.re;
      if (2 * k + 1 < N) a[(2 * k + 1) % N] = z.im;
    });
    // Twice, since close angles are stretched, and the error of their mean with them.
    sort_and_centre(a), sort_and_centre(a);
    square = V(0);
    for_index(Fixed<N>(), [&](int j) { square = mul_add(a[j], a[j], square); });
    V product(N == 2 ? 1 / 4.0 : N == 3 ? 1 / 108.0 : 1 / 27648.0);
    const V unit = V(2 * pairs) / square;
    for_pairs(Fixed<N>(),
              [&](int j, int k) { product = product * (a[k] - a[j]) * (a[k] - a[j]) * unit; });
    return product;
  }

  CHEXP_INLINE void propose(V (&angles)[N], uint32_t round, Mask<V> haar, Mask<V> gaussian) const {
    // The repulsion of the angles adds a Gamma(pairs) number to their square, whatever their
    // direction.
    V uniforms(1);
    for_index(Fixed<(pairs + 1) / 2>(), [&](int k) {
      const auto u = draws_.uniform(round, 1 + k);
      uniforms = uniforms * u.first * (2 * k + 1 < pairs ? u.second : V(1));
    });
    const V repulsion = -real_log(uniforms);
    CHEXP_ROLLED
    for (uint32_t number = first_try; any(haar || gaussian); number += per_try) {
      const V chance = draws_.uniform(round, number).first;
      V a[N], square;
      if (any(haar)) {
        const V share = try_haar(a, round, number + 1);
        for_index(Fixed<N>(), [&](int j) { angles[j] = select(haar, a[j], angles[j]); });
        haar = haar && share < chance;
      }
      if (any(gaussian)) {
        const V share = try_gaussian(a, square, round, number + 1);
        const V stretch = sqrt(t_ * (V(1) + repulsion / square));
        for_index(Fixed<N>(),
                  [&](int j) { angles[j] = select(gaussian, a[j] * stretch, angles[j]); });
        gaussian = gaussian && share < chance;
      }
    }
  }

  const V t_, log_peak_;
  const Draws<V> draws_;
};

}  // namespace chexp::CHEXP_TARGET
