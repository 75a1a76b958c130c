// A lane with its derivative along one direction. Decisions follow the value alone.
#pragma once

#include "core/numbers/elementary.h"

namespace chexp::CHEXP_TARGET {

template <class V>
struct Dual {
  using Scalar = CHEXP_TARGET::Scalar<V>;
  using D = Dual;
  static constexpr int registers = LaneTraits<V>::registers / 2;

  V value, change;

  Dual() = default;
  CHEXP_INLINE Dual(const V& x, const V& dx) : value(x), change(dx) {}
  template <class Constant>
  CHEXP_INLINE explicit Dual(const Constant& x) : value(x), change(0) {}
#if !defined(__CUDACC__)
  // As for Complex.
  CHEXP_INLINE Dual(const D& x) : value(x.value), change(x.change) {}
  CHEXP_INLINE D& operator=(const D& x) { return value = x.value, change = x.change, *this; }
#endif

  friend CHEXP_INLINE D operator-(const D& x) { return {-x.value, -x.change}; }
  friend CHEXP_INLINE D operator+(const D& x, const D& y) {
    return {x.value + y.value, x.change + y.change};
  }
  friend CHEXP_INLINE D operator-(const D& x, const D& y) {
    return {x.value - y.value, x.change - y.change};
  }
  friend CHEXP_INLINE D operator*(const D& x, const D& y) {
    return {x.value * y.value, mul_add(x.value, y.change, x.change * y.value)};
  }
  friend CHEXP_INLINE D operator/(const D& x, const D& y) {
    const V quotient = x.value / y.value;
    return {quotient, mul_sub(quotient, y.change, x.change) / y.value};
  }
  friend CHEXP_INLINE D sqrt(const D& x) {
    const V root = sqrt(x.value);
    return {root, x.change / (root + root)};
  }
  friend CHEXP_INLINE D mul_add(const D& x, const D& y, const D& z) {
    return {mul_add(x.value, y.value, z.value),
            mul_add(x.value, y.change, mul_add(x.change, y.value, z.change))};
  }
  friend CHEXP_INLINE D mul_sub(const D& x, const D& y, const D& z) {
    return {mul_sub(x.value, y.value, z.value),
            mul_sub(x.value, y.change, mul_sub(x.change, y.value, z.change))};
  }

  friend CHEXP_INLINE Mask<V> operator<(const D& x, const D& y) { return x.value < y.value; }
  friend CHEXP_INLINE Mask<V> operator>(const D& x, const D& y) { return y < x; }
  friend CHEXP_INLINE D select(const Mask<V>& mask, const D& x, const D& y) {
    return {select(mask, x.value, y.value), select(mask, x.change, y.change)};
  }
  friend CHEXP_INLINE int greatest(const D& k) { return greatest(k.value); }
  friend CHEXP_INLINE D normal_power_of_two(const D& k) { return D(normal_power_of_two(k.value)); }
};

template <class V>
constexpr bool is_dual = false;
template <class V>
constexpr bool is_dual<Dual<V>> = true;

template <class V, class = decltype(V() < V())>
CHEXP_INLINE V value_of(const V& x) {
  return x;
}

template <class V>
CHEXP_INLINE auto value_of(const Dual<V>& x) {
  return value_of(x.value);
}

template <class L>
using Undifferentiated = decltype(value_of(L()));

template <class V>
CHEXP_INLINE Dual<V> real_exp(const Dual<V>& x) {
  const V value = real_exp(x.value);
  return {value, value * x.change};
}

template <class V>
CHEXP_INLINE Dual<V> real_log(Dual<V> x) {
  return {real_log(x.value), x.change / x.value};
}

template <class V>
CHEXP_INLINE Complex<Dual<V>> moderate_phase(const Dual<V>& x) {
  const Complex<V> z = moderate_phase(x.value);
  return {{z.re, -z.im * x.change}, {z.im, z.re * x.change}};
}

template <class V>
CHEXP_INLINE Complex<Dual<V>> dual(const Complex<V>& x, const Complex<V>& dx) {
  return {{x.re, dx.re}, {x.im, dx.im}};
}

template <class V>
CHEXP_INLINE Complex<V> value_of(const Complex<Dual<V>>& x) {
  return {x.re.value, x.im.value};
}

template <class V>
CHEXP_INLINE Complex<V> change_of(const Complex<Dual<V>>& x) {
  return {x.re.change, x.im.change};
}

}  // namespace chexp::CHEXP_TARGET
