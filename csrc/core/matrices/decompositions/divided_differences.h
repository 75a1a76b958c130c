// (f(b) - f(a)) / (b - a) at any gap, from f and three of its derivatives at both ends.
//
// Rounding swamps the quotient at a small gap. There the mean of f' takes over, by Hermite's
// interpolation. Neither the scale of f nor its rounding error is known, so the choice compares the
// two: a discrepancy is rounding if it is small, and the derivatives do not explain it.
#pragma once

#include "core/numbers/complex.h"

namespace chexp::CHEXP_TARGET {

template <class T>
struct Node {
  using V = Real<T>;
  V x;
  T value, slope, curvature, third;

  // The higher derivatives only refine, so they may overflow.
  CHEXP_INLINE Node(const V& at, const T& y0, const T& y1, const T& y2, const T& y3)
      : x(at), value(y0), slope(y1), curvature(if_finite(y2)), third(if_finite(y3)) {}

  // The least error of f(x), and the most that counts as one. Large terms may have cancelled in f,
  // or it may have worked in single precision. Anything more is a jump, as is any change of a
  // constant, and any over a gap on which the slope would change much.
  CHEXP_INLINE V noise() const { return size() * V(4 * epsilon<V>); }
  CHEXP_INLINE V most_noise(const V& width, const V& bend) const {
    const V change = magnitude(slope) + magnitude(curvature);
    const V lower = mul_add(width, magnitude(curvature), magnitude(slope));
    const V most = mul_add(size(), V(is_single<V> ? 2e-4 : 1e-6), change * V(3e-7));
    return select(V(4) * width * max(width * magnitude(third), bend) < lower, most, V(0));
  }

 private:
  CHEXP_INLINE V size() const { return mul_add(abs(x), magnitude(slope), magnitude(value)); }
  static CHEXP_INLINE T if_finite(const T& y) {
    return select(magnitude(y) <= V(largest<V> / 16), y, constant<T>(0));
  }
};

template <class T>
CHEXP_INLINE T divided_difference(const Node<T>& a, const Node<T>& b) {
  using V = Real<T>;
  const V gap = b.x - a.x, half = gap * V(0.5), twelfth = gap * V(1.0 / 12);
  const T rise = b.value - a.value, bend = b.curvature - a.curvature;
  const T mean = mul_sub(twelfth, bend, (a.slope + b.slope) * V(0.5));
  // Its error, of the fifth and sixth order in the gap.
  const T fifth = mul_sub(half, a.third + b.third, bend) * (gap * V(1.0 / 60));
  const T curvatures = (a.curvature + b.curvature) * V(0.5);
  const T sixth = mul_sub(gap, mul_sub(twelfth, b.third - a.third, curvatures), b.slope - a.slope);
  const V error = (magnitude(fifth) + magnitude(sixth)) * abs(gap);
  const V discrepancy = magnitude(mul_sub(gap, mean - fifth, rise)), noise = a.noise() + b.noise();
  const V most_noise =
      min(a.most_noise(abs(gap), magnitude(bend)), b.most_noise(abs(gap), magnitude(bend)));
  const auto is_rounding =
      discrepancy <= noise || (V(16) * error <= discrepancy && discrepancy <= most_noise * V(2));
  const auto is_near = (is_rounding && noise <= V(largest<V>)) || abs(gap) < V(smallest<V>);
  return select(is_near, mean - fifth, rise * (V(1) / gap));
}

}  // namespace chexp::CHEXP_TARGET
