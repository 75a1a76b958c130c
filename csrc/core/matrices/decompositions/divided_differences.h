// (f(b) - f(a)) / (b - a) at any gap, from f and two of its derivatives at both ends.
//
// Rounding swamps the quotient at a small gap. There the mean of f' takes over, by the trapezoid
// rule with its end correction. The scale of f is unknown, so the choice compares the two.
#pragma once

#include "core/numbers/complex.h"

namespace chexp::CHEXP_TARGET {

template <class T>
struct Node {
  Real<T> x;
  T value, slope, curvature;
};

template <class T>
CHEXP_INLINE T divided_difference(const Node<T>& a, const Node<T>& b) {
  using V = Real<T>;
  const V gap = b.x - a.x, width = abs(gap), unit(4 * epsilon<V>);
  const T rise = b.value - a.value, bend = (b.curvature - a.curvature) * (gap * V(1.0 / 12));
  const T correction = select(magnitude(bend) <= V(largest<V>), bend, constant<T>(0));
  const T mean = (a.slope + b.slope) * V(0.5) - correction;
  const V discrepancy = magnitude(mul_sub(gap, mean, rise));
  const V noise = unit * (magnitude(a.value) + magnitude(b.value) + abs(a.x) * magnitude(a.slope) +
                          abs(b.x) * magnitude(b.slope));
  // Terms of order one may have cancelled inside f. That is the likelier cause of a discrepancy
  // which the next derivatives do not explain.
  const V unexplained =
      magnitude(mul_sub(gap * V(0.5), a.curvature + b.curvature, b.slope - a.slope));
  const auto has_cancelled = discrepancy <= V(16) * (noise + unit) &&
                             discrepancy > width * (magnitude(correction) + unexplained);
  const auto agrees = discrepancy <= noise && noise <= V(largest<V>);
  return select(agrees || has_cancelled || width < V(smallest<V>), mean, rise * (V(1) / gap));
}

}  // namespace chexp::CHEXP_TARGET
