// Complex numbers over lanes. An "entry" is a lane or a complex lane; both take the same calls.
#pragma once

#include "core/numbers/lane.h"

namespace chexp::CHEXP_TARGET {

// The GPU moves up to 16 aligned bytes in one instruction.
template <class V>
struct alignas(on_gpu && sizeof(V) <= 8 ? 2 * sizeof(V) : alignof(V)) Complex {
  V re, im;

  Complex() = default;
  CHEXP_INLINE Complex(const V& real, const V& imaginary) : re(real), im(imaginary) {}
  CHEXP_INLINE explicit Complex(const V& real) : re(real), im(0) {}
#if !defined(__CUDACC__)
  // GCC copies a whole struct in pieces of 16 bytes, which stalls the wider loads that follow.
  CHEXP_INLINE Complex(const Complex& other) : re(other.re), im(other.im) {}
  CHEXP_INLINE Complex& operator=(const Complex& other) {
    re = other.re, im = other.im;
    return *this;
  }
#endif

  using C = Complex;
  friend CHEXP_INLINE C operator-(const C& a) { return {-a.re, -a.im}; }
  friend CHEXP_INLINE C operator+(const C& a, const C& b) { return {a.re + b.re, a.im + b.im}; }
  friend CHEXP_INLINE C operator-(const C& a, const C& b) { return {a.re - b.re, a.im - b.im}; }
  friend CHEXP_INLINE C operator+(const C& a, const V& b) { return {a.re + b, a.im}; }
  friend CHEXP_INLINE C operator-(const C& a, const V& b) { return {a.re - b, a.im}; }
  friend CHEXP_INLINE C operator*(const C& a, const V& b) { return {a.re * b, a.im * b}; }
  friend CHEXP_INLINE C operator*(const V& a, const C& b) { return b * a; }
  friend CHEXP_INLINE C operator*(const C& a, const C& b) {
    return {mul_sub(a.im, b.im, a.re * b.re), mul_add(a.im, b.re, a.re * b.im)};
  }

  friend CHEXP_INLINE C mul_add(const V& a, const C& b, const C& c) {
    return {mul_add(a, b.re, c.re), mul_add(a, b.im, c.im)};
  }
  friend CHEXP_INLINE C mul_sub(const V& a, const C& b, const C& c) {
    return {mul_sub(a, b.re, c.re), mul_sub(a, b.im, c.im)};
  }
  friend CHEXP_INLINE C mul_add(const C& a, const C& b, const C& c) {
    const C t = mul_add(a.re, b, c);
    return {mul_sub(a.im, b.im, t.re), mul_add(a.im, b.re, t.im)};
  }
  friend CHEXP_INLINE C mul_sub(const C& a, const C& b, const C& c) {
    const C t = mul_sub(a.re, b, c);
    return {mul_add(a.im, b.im, t.re), mul_sub(a.im, b.re, t.im)};
  }
  friend CHEXP_INLINE C select(const Mask<V>& mask, const C& a, const C& b) {
    return {select(mask, a.re, b.re), select(mask, a.im, b.im)};
  }
};

template <class T>
struct EntryTraits {
  using Real = T;
};
template <class V>
struct EntryTraits<Complex<V>> {
  using Real = V;
};

template <class T>
using Real = typename EntryTraits<T>::Real;
template <class T>
constexpr bool is_complex = !std::is_same_v<T, Real<T>>;

template <class T>
CHEXP_INLINE T constant(double value) {
  return T(Real<T>(value));
}

// `a`, which SIMD lanes put in a register. GCC would read it from memory for each use, and a
// product would then wait for its loads.
template <class T>
CHEXP_INLINE T loaded_once(const T& a) {
  if constexpr (is_complex<T>)
    return {loaded_once(a.re), loaded_once(a.im)};
  else
    return a;
}

// An entry with `part` as its real and, if it has one, its imaginary part.
template <class T>
CHEXP_INLINE T both_parts(const Real<T>& part) {
  if constexpr (is_complex<T>)
    return {part, part};
  else
    return part;
}

template <class T>
CHEXP_INLINE Real<T> real(const T& a) {
  if constexpr (is_complex<T>)
    return a.re;
  else
    return a;
}

template <class T>
CHEXP_INLINE Real<T> imaginary([[maybe_unused]] const T& a) {
  if constexpr (is_complex<T>)
    return a.im;
  else
    return T(0);
}

template <class T>
CHEXP_INLINE T conj(const T& a) {
  if constexpr (is_complex<T>)
    return {a.re, -a.im};
  else
    return a;
}

template <class V>
CHEXP_INLINE Complex<V> times_i(const Complex<V>& a) {
  return {-a.im, a.re};
}

// c + conj(a) b
template <class T>
CHEXP_INLINE T conj_mul_add(const T& a, const T& b, const T& c) {
  if constexpr (is_complex<T>) {
    const T t = mul_add(a.re, b, c);
    return {mul_add(a.im, b.im, t.re), mul_sub(a.im, b.re, t.im)};
  } else {
    return mul_add(a, b, c);
  }
}

// conj(a) b
template <class T>
CHEXP_INLINE T conj_mul(const T& a, const T& b) {
  if constexpr (is_complex<T>) {
    return {mul_add(a.im, b.im, a.re * b.re), mul_sub(a.im, b.re, a.re * b.im)};
  } else {
    return a * b;
  }
}

// sum + Re(conj(a) b)
template <class T>
CHEXP_INLINE Real<T> dot_add(const T& a, const T& b, const Real<T>& sum) {
  if constexpr (is_complex<T>)
    return mul_add(a.im, b.im, mul_add(a.re, b.re, sum));
  else
    return mul_add(a, b, sum);
}

template <class T>
CHEXP_INLINE Real<T> abs_squared(const T& a) {
  if constexpr (is_complex<T>)
    return mul_add(a.im, a.im, a.re * a.re);
  else
    return a * a;
}

// |Re a| + |Im a|: within a factor sqrt(2) above |a|, with no square to overflow.
template <class T>
CHEXP_INLINE Real<T> magnitude(const T& a) {
  if constexpr (is_complex<T>)
    return abs(a.re) + abs(a.im);
  else
    return abs(a);
}

// The larger of |Re a| and |Im a|.
template <class T>
CHEXP_INLINE Real<T> larger_part(const T& a) {
  if constexpr (is_complex<T>)
    return max(abs(a.re), abs(a.im));
  else
    return abs(a);
}

template <class T>
CHEXP_INLINE T reciprocal(const T& a) {
  using V = Real<T>;
  if constexpr (is_complex<T>) {
    const V scale = V(1) / magnitude(a);
    const T scaled = a * scale;
    return conj(scaled) * (scale / abs_squared(scaled));
  } else {
    return V(1) / a;
  }
}

}  // namespace chexp::CHEXP_TARGET
