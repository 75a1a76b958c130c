// Quotients, roots, logarithms and long products of entries, in which no step overflows before the
// result does.
#pragma once

#include "core/numbers/elementary.h"

namespace chexp::CHEXP_TARGET {

// The k for which 2^-k is a normal number, and takes `a` as near to one as that allows.
template <class T>
CHEXP_INLINE Real<T> scale_of(const T& a) {
  using V = Real<T>;
  const V most(std::numeric_limits<Scalar<V>>::max_exponent - 2);
  return max(-most, min(most, exponent(larger_part(a) * V(1.4142135623730951))));
}

// Divides by one entry. Its own multiples by powers of two and of i come out exactly, so that rows
// which repeat each other cancel exactly.
template <class T>
struct Divisor {
  const T by;

  CHEXP_INLINE explicit Divisor(const T& divisor) : by(divisor) {}
  CHEXP_INLINE T operator()(const T& a) const { return a / by; }
};

template <class V>
struct Divisor<Complex<V>> {
  const V unit;
  const Complex<V> by;
  const V norm;

  CHEXP_INLINE explicit Divisor(const Complex<V>& divisor)
      : unit(normal_power_of_two(-scale_of(divisor))),
        by(divisor * unit),
        norm(by.re * by.re + by.im * by.im) {}

  CHEXP_INLINE Complex<V> operator()(const Complex<V>& dividend) const {
    const Complex<V> a = dividend * unit;
    return {(a.re * by.re + a.im * by.im) / norm, (a.im * by.re - a.re * by.im) / norm};
  }
};

// The root with Re >= 0, each part to its own precision.
template <class V>
CHEXP_INLINE Complex<V> principal_root(const Complex<V>& z) {
  const V k = halve_down(scale_of(z)), unit = normal_power_of_two(k);
  const Complex<V> a = z * normal_power_of_two(-k - k);
  const V large = sqrt((sqrt(abs_squared(a)) + abs(a.re)) * V(0.5));
  const V small = a.im / select(large > V(0), large + large, V(1));
  const Complex<V> left(abs(small), select(a.im < V(0), -large, large));
  return select(a.re < V(0), left, Complex<V>(large, small)) * unit;
}

// For z other than zero. It keeps its digits near one.
template <class V>
CHEXP_INLINE Complex<V> principal_logarithm(const Complex<V>& z) {
  const V k = scale_of(z);
  const Complex<V> a = z * normal_power_of_two(-k);
  const V large = larger_part(a), small = min(abs(a.re), abs(a.im)), square = abs_squared(a);
  const V lost = mul_add(large - V(1), large + V(1), small * small) - (square - V(1));
  const V near_one = real_log(square) + select(k == V(0), lost / square, V(0));
  return {mul_add(k, V(0.6931471805599453), near_one * V(0.5)), argument(a)};
}

// For x > 0.
template <class V>
CHEXP_INLINE V principal_logarithm(const V& x) {
  const V k = scale_of(x);
  return mul_add(k, V(0.6931471805599453), real_log(x * normal_power_of_two(-k)));
}

// mantissa 2^power, with a mantissa near one or zero.
template <class T>
struct Scaled {
  using V = Real<T>;
  T mantissa;
  V power;

  CHEXP_INLINE explicit Scaled(const T& a, const V& more = V(0)) {
    const V k = scale_of(a);
    mantissa = a * normal_power_of_two(-k), power = k + more;
  }

  template <class U>
  CHEXP_INLINE Scaled operator*(const U& factor) const {
    const Scaled<U> other(factor);
    return Scaled(mantissa * other.mantissa, power + other.power);
  }

  CHEXP_INLINE Mask<V> is_zero() const { return magnitude(mantissa) == V(0); }

  CHEXP_INLINE T value() const {
    const V most(2 * (std::numeric_limits<Scalar<V>>::max_exponent - 2));
    const V k = max(-most, min(most, power)), half = halve_down(k);
    return mantissa * normal_power_of_two(half) * normal_power_of_two(k - half);
  }

  CHEXP_INLINE T sign() const {
    const V length = select(is_zero(), V(1), sqrt(abs_squared(mantissa)));
    if constexpr (is_complex<T>)
      return {mantissa.re / length, mantissa.im / length};
    else
      return mantissa / length;
  }

  CHEXP_INLINE V log_abs() const {
    const V square = abs_squared(mantissa), near_one = real_log(square) * V(0.5);
    const V sum = mul_add(power, V(0.6931471805599453), near_one);
    return select(is_zero(), V(-std::numeric_limits<double>::infinity()),
                  mul_add(square, V(0), sum));
  }
};

}  // namespace chexp::CHEXP_TARGET
