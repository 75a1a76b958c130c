// Lanes built from other lanes: twice the digits, and a value with its derivative.
#pragma once

#include "core/numbers/complex.h"

namespace chexp::CHEXP_TARGET {

// What follows from +, -, *, select and leading(), which is the nearest ordinary lane.
template <class W>
struct WideLane {
  using Scalar = double;
  static constexpr int registers = 0;  // too large to keep a block of in registers

  friend CHEXP_INLINE W operator-(const W& a, const W& b) { return a + -b; }
  friend CHEXP_INLINE W mul_add(const W& a, const W& b, const W& c) {
    return multiply_add(a, b, c);
  }
  friend CHEXP_INLINE W mul_sub(const W& a, const W& b, const W& c) {
    return multiply_add(-a, b, c);
  }
  friend CHEXP_INLINE auto operator<(const W& a, const W& b) { return a.leading() < b.leading(); }
  friend CHEXP_INLINE auto operator>(const W& a, const W& b) { return b < a; }
  friend CHEXP_INLINE W abs(const W& a) { return select(a < W(0), -a, a); }

 private:
  static CHEXP_CALLED W multiply_add(Argument<W> a, Argument<W> b, Argument<W> c) {
    return a * b + c;
  }
};

// high + low. Each operation errs by about the square of V's epsilon, times the size of its
// operands.
template <class V>
struct DoubleDouble : WideLane<DoubleDouble<V>> {
  using W = DoubleDouble;
  V high, low;

  DoubleDouble() = default;
  CHEXP_INLINE DoubleDouble(const V& head, const V& tail) : high(head), low(tail) {}
  template <class Number>
  CHEXP_INLINE explicit DoubleDouble(const Number& value) : high(value), low(0) {}
  CHEXP_INLINE V leading() const { return high; }

  static CHEXP_INLINE W normalized(const V& large, const V& small) {
    const V sum = large + small;
    return {sum, small - (sum - large)};
  }
  friend CHEXP_INLINE W operator-(const W& a) { return {-a.high, -a.low}; }
  friend CHEXP_INLINE W operator+(const W& a, const W& b) {
    const V sum = a.high + b.high, from_b = sum - a.high;
    return normalized(sum, ((a.high - (sum - from_b)) + (b.high - from_b)) + (a.low + b.low));
  }
  friend CHEXP_INLINE W operator*(const W& a, const W& b) {
    const V product = a.high * b.high, error = product_error(a.high, b.high, product);
    return normalized(product, mul_add(a.high, b.low, mul_add(a.low, b.high, error)));
  }
  friend CHEXP_CALLED W operator/(Argument<W> a, Argument<W> b) {
    const V quotient = a.high / b.high;
    return normalized(quotient, (a - b * W(quotient)).high / b.high);
  }
  friend CHEXP_INLINE W select(const Mask<V>& mask, const W& a, const W& b) {
    return {select(mask, a.high, b.high), select(mask, a.low, b.low)};
  }
};

// As Dual, over wide lanes. Its operations are too long to inline.
template <class V>
struct WideDual : WideLane<WideDual<V>> {
  using W = WideDual;
  V value, tangent;

  WideDual() = default;
  CHEXP_INLINE WideDual(const V& at, const V& slope) : value(at), tangent(slope) {}
  template <class Number>
  CHEXP_INLINE explicit WideDual(const Number& at) : value(at), tangent(0) {}
  CHEXP_INLINE auto leading() const { return value.leading(); }

  friend CHEXP_INLINE W operator-(const W& a) { return {-a.value, -a.tangent}; }
  friend CHEXP_CALLED W operator+(Argument<W> a, Argument<W> b) {
    return {a.value + b.value, a.tangent + b.tangent};
  }
  friend CHEXP_CALLED W operator*(Argument<W> a, Argument<W> b) {
    return {a.value * b.value, mul_add(a.value, b.tangent, a.tangent * b.value)};
  }
  friend CHEXP_CALLED W operator/(Argument<W> a, Argument<W> b) {
    const V quotient = a.value / b.value;
    return {quotient, mul_sub(quotient, b.tangent, a.tangent) / b.value};
  }
  friend CHEXP_INLINE W select(const Mask<V>& mask, const W& a, const W& b) {
    return {select(mask, a.value, b.value), select(mask, a.tangent, b.tangent)};
  }
};

// An entry rounded to ordinary lanes.
template <class T>
CHEXP_INLINE auto rounded(const T& a) {
  if constexpr (is_complex<T>)
    return Complex(rounded(a.re), rounded(a.im));
  else if constexpr (std::is_base_of_v<WideLane<T>, T>)
    return a.leading();
  else
    return a;
}

}  // namespace chexp::CHEXP_TARGET
