// Two SIMD lanes as one. The exponential of a small matrix is a chain of short steps that wait on
// each other, and a second tile fills the gaps.
#pragma once

#include "cpu/simd.h"

namespace chexp::CHEXP_TARGET {

template <class M>
struct MaskPair {
  M a, b;

  friend CHEXP_INLINE MaskPair operator&&(const MaskPair& x, const MaskPair& y) {
    return {x.a && y.a, x.b && y.b};
  }
  friend CHEXP_INLINE MaskPair operator||(const MaskPair& x, const MaskPair& y) {
    return {x.a || y.a, x.b || y.b};
  }
  friend CHEXP_INLINE MaskPair operator!(const MaskPair& x) { return {!x.a, !x.b}; }
  friend CHEXP_INLINE bool any(const MaskPair& x) { return any(x.a || x.b); }
};

template <class V>
struct LanePair {
  using Scalar = typename V::Scalar;
  using M = MaskPair<Mask<V>>;
  using W = LanePair;
  static constexpr int registers = V::registers / 2;

  V a, b;

  LanePair() = default;
  CHEXP_INLINE LanePair(V first, V second) : a(first), b(second) {}
  template <class Number, class = std::enable_if_t<std::is_arithmetic_v<Number>>>
  CHEXP_INLINE explicit LanePair(Number value) : a(value), b(value) {}
  // As for Complex.
  CHEXP_INLINE LanePair(const W& x) : a(x.a), b(x.b) {}
  CHEXP_INLINE W& operator=(const W& x) { return a = x.a, b = x.b, *this; }

  friend CHEXP_INLINE W operator-(const W& x) { return {-x.a, -x.b}; }
  friend CHEXP_INLINE W operator+(const W& x, const W& y) { return {x.a + y.a, x.b + y.b}; }
  friend CHEXP_INLINE W operator-(const W& x, const W& y) { return {x.a - y.a, x.b - y.b}; }
  friend CHEXP_INLINE W operator*(const W& x, const W& y) { return {x.a * y.a, x.b * y.b}; }
  friend CHEXP_INLINE W operator/(const W& x, const W& y) { return {x.a / y.a, x.b / y.b}; }
  friend CHEXP_INLINE M operator<(const W& x, const W& y) { return {x.a < y.a, x.b < y.b}; }
  friend CHEXP_INLINE M operator<=(const W& x, const W& y) { return {x.a <= y.a, x.b <= y.b}; }
  friend CHEXP_INLINE M operator>(const W& x, const W& y) { return y < x; }
  friend CHEXP_INLINE M operator>=(const W& x, const W& y) { return y <= x; }
  friend CHEXP_INLINE M operator==(const W& x, const W& y) { return {x.a == y.a, x.b == y.b}; }

  friend CHEXP_INLINE W select(const M& mask, const W& x, const W& y) {
    return {select(mask.a, x.a, y.a), select(mask.b, x.b, y.b)};
  }
  friend CHEXP_INLINE W mul_add(const W& x, const W& y, const W& z) {
    return {mul_add(x.a, y.a, z.a), mul_add(x.b, y.b, z.b)};
  }
  friend CHEXP_INLINE W mul_sub(const W& x, const W& y, const W& z) {
    return {mul_sub(x.a, y.a, z.a), mul_sub(x.b, y.b, z.b)};
  }
  friend CHEXP_INLINE W product_error(const W& x, const W& y, const W& z) {
    return {product_error(x.a, y.a, z.a), product_error(x.b, y.b, z.b)};
  }
  friend CHEXP_INLINE W sqrt(const W& x) { return {sqrt(x.a), sqrt(x.b)}; }
  friend CHEXP_INLINE W abs(const W& x) { return {abs(x.a), abs(x.b)}; }
  friend CHEXP_INLINE W exponent(const W& x) { return {exponent(x.a), exponent(x.b)}; }
  friend CHEXP_INLINE W normal_power_of_two(const W& k) {
    return {normal_power_of_two(k.a), normal_power_of_two(k.b)};
  }
  friend CHEXP_INLINE int greatest(const W& k) { return greatest(max(k.a, k.b)); }

  template <class F>
  friend CHEXP_INLINE W each_lane(F function, const W& x, const W& y) {
    return {each_lane(function, x.a, y.a), each_lane(function, x.b, y.b)};
  }
};

}  // namespace chexp::CHEXP_TARGET
