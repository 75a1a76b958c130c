// Elementary functions on lanes, good to about one unit in the last place on all arguments.
#pragma once

#include "core/numbers/complex.h"

namespace chexp::CHEXP_TARGET {

constexpr int max_factorial = 40;

template <class V>
CHEXP_INLINE V inverse_factorial(int n) {
  struct Table {
    Scalar<V> values[max_factorial + 1];
  };
  static constexpr Table table = [] {
    Table result{};
    double factorial = 1;
    for (int k = 0; k <= max_factorial; factorial *= ++k) {
      result.values[k] = static_cast<Scalar<V>>(1 / factorial < smallest<V> ? 0 : 1 / factorial);
    }
    return result;
  }();
  return V(table.values[n]);
}

// body(k) for k from Count - 1 down to zero, each known at compile time.
template <int Count, class F>
CHEXP_INLINE void for_terms(const F& body) {
  body(std::integral_constant<int, Count - 1>());
  if constexpr (Count > 1) for_terms<Count - 1>(body);
}

// The nearest whole number, for |x| < 1 / (2 epsilon).
template <class V>
CHEXP_INLINE V nearest(const V& x) {
  const V shift(1.5 / epsilon<V>);
  return (x + shift) - shift;
}

// floor(k / 2) for a whole k.
template <class V>
CHEXP_INLINE V halve_down(const V& k) {
  return nearest(mul_add(k, V(0.5), V(-0.25)));
}

// x 2^k for a whole k, which may reach twice beyond the range of normal numbers.
template <class V>
CHEXP_INLINE V times_power_of_two(const V& x, const V& k) {
  const V half = halve_down(k);
  return x * normal_power_of_two(half) * normal_power_of_two(k - half);
}

template <class V>
CHEXP_INLINE V real_exp(const V& argument) {
  const V limit(is_single<V> ? 110 : 760);
  const V x = min(limit, max(-limit, argument));
  const V k = nearest(x * V(1.4426950408889634));
  // log 2 in two parts, the first so short that its product with k is exact.
  constexpr double high = is_single<V> ? 0x1.62ep-1 : 0x1.62e42feep-1;
  constexpr double low = is_single<V> ? 3.1946184945309415e-5 : 1.9082149292705877e-10;
  const V r = mul_sub(k, V(low), mul_sub(k, V(high), x));
  V sum(0);
  for (int n = is_single<V> ? 8 : 14; n >= 0; --n) sum = mul_add(sum, r, inverse_factorial<V>(n));
  return times_power_of_two(sum, k);
}

// For a normal x > 0.
template <class V>
CHEXP_OUTLINE V real_log(V x) {
  const V k = exponent(x * V(1.4142135623730951)), m = x * normal_power_of_two(-k);
  // log m = 2 artanh s
  const V s = (m - V(1)) / (m + V(1)), square = s * s;
  static constexpr Scalar<V> terms[] = {2 / 3.,  2 / 5.,  2 / 7.,  2 / 9.,  2 / 11.,
                                        2 / 13., 2 / 15., 2 / 17., 2 / 19., 2 / 21.};
  // Even and odd terms apart, which halves the chain of dependent operations.
  constexpr int last = is_single<V> ? 3 : 9;
  const V fourth = square * square;
  V even(terms[last - 1]), odd(terms[last]);
  for (int n = last - 2; n > 0; n -= 2) {
    even = mul_add(even, fourth, V(terms[n - 1])), odd = mul_add(odd, fourth, V(terms[n]));
  }
  const V sum = mul_add(odd, square, even);
  return mul_add(k, V(0.6931471805599453), mul_add(sum * square, s, s + s));
}

enum class Wave { cosine, sine };

// The library's slow path keeps an array on the stack. A call keeps it from meeting any other.
template <Wave Kind, class R>
CHEXP_CALLED R far_sine_or_cosine(R x) {
  return Kind == Wave::sine ? std::sin(x) : std::cos(x);
}

// cos x + i sin x, for |x| up to a few thousand.
template <class V>
CHEXP_INLINE Complex<V> moderate_phase(const V& x) {
  // pi / 2 in three parts, the first two so short that their products with k are exact.
  constexpr double high = is_single<V> ? 0x1.92p0 : 0x1.921fb544p0;
  constexpr double middle = is_single<V> ? 0x1.fb4p-12 : 0x1.0b4611a6p-34;
  constexpr double low = is_single<V> ? 7.549789954891882e-8 : 2.0222662487959506e-21;
  const V k = nearest(x * V(2 / pi));
  const V r = mul_sub(k, V(low), mul_sub(k, V(middle), mul_sub(k, V(high), x)));
  const V square = r * r;
  V cosine(0), sine(0);
  for (int n = is_single<V> ? 10 : 18; n >= 2; n -= 2) {
    cosine = mul_sub(cosine, square, inverse_factorial<V>(n));
    sine = mul_sub(sine, square, inverse_factorial<V>(n + 1));
  }
  Complex<V> z(mul_sub(cosine, square, V(1)), mul_sub(sine * square, r, r));

  const V half_turns = halve_down(k);
  z = select(k > half_turns * V(2), times_i(z), z);
  return select(half_turns > halve_down(half_turns) * V(2), -z, z);
}

// The same for any x.
template <class V>
CHEXP_INLINE Complex<V> phase(const V& x) {
  Complex<V> z = moderate_phase(x);
  const auto far = abs(x) > V(is_single<V> ? 4e3 : 1e6);
  if (any(far)) {
    using R = Scalar<V>;
    const Complex<V> exact(
        each_lane([](R a, R) { return far_sine_or_cosine<Wave::cosine>(a); }, x, x),
        each_lane([](R a, R) { return far_sine_or_cosine<Wave::sine>(a); }, x, x));
    z = select(far, exact, z);
  }
  return z;
}

// For kernels that take it in many places.
template <class V>
CHEXP_CALLED Complex<V> called_phase(Argument<V> x) {
  return phase(x);
}

template <class T>
CHEXP_OUTLINE T entry_exp(T a) {
  if constexpr (is_complex<T>)
    return phase(a.im) * real_exp(a.re);
  else
    return real_exp(a);
}

// The argument in (-pi, pi], whatever the sign of a zero.
template <class V>
CHEXP_OUTLINE V argument(Complex<V> z) {
  const V x = abs(z.re), y = abs(z.im);
  const auto steep = y > x;
  const V small = select(steep, x, y), large = select(steep, y, x);
  // arctan a = pi / 4 + arctan((a - 1) / (a + 1)) leaves at most tan(pi / 8) to the series.
  const auto turned = small > large * V(0.41421356);
  const V below = select(turned, large + small, large);
  const V t = select(turned, small - large, small) / select(below == V(0), V(1), below);
  const V square = t * t, fourth = square * square;
  V even(0), odd(0);
  for_terms<is_single<V> ? 5 : 10>([&](auto k) {
    even = mul_add(even, fourth, V(1.0 / (4 * k + 3)));
    odd = mul_add(odd, fourth, V(1.0 / (4 * k + 5)));
  });
  V angle = mul_sub(mul_sub(odd, square, even) * square, t, t);
  angle = select(turned, angle + V(pi / 4), angle);
  angle = select(steep, V(pi / 2) - angle, angle);
  angle = select(z.re < V(0), V(pi) - angle, angle);
  return select(z.im < V(0), -angle, angle);
}

}  // namespace chexp::CHEXP_TARGET
