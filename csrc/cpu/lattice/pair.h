// The Pair and Quad of core/fermions/spins.h in SIMD vectors, and the contiguous entries that it
// comes from.
#pragma once

#include <cstring>

#include "core/fermions/spins.h"
#include "cpu/simd.h"

namespace chexp::CHEXP_TARGET {

using FourFloats = float __attribute__((vector_size(16)));
using TwoDoubles = double __attribute__((vector_size(16)));

namespace isa {
#if defined(__AVX2__)
using FourDoubles = double __attribute__((vector_size(32)));
CHEXP_INLINE FourFloats mul_add(FourFloats a, FourFloats b, FourFloats c) {
  return _mm_fmadd_ps(a, b, c);
}
using EightFloats = float __attribute__((vector_size(32)));
#if defined(__AVX512F__)
CHEXP_INLINE EightFloats mul_add(EightFloats a, EightFloats b, EightFloats c) {
  return _mm256_fmadd_ps(a, b, c);
}
CHEXP_INLINE FourDoubles mul_add(FourDoubles a, FourDoubles b, FourDoubles c) {
  return _mm256_fmadd_pd(a, b, c);
}
#endif
CHEXP_INLINE FourDoubles joined(TwoDoubles low, TwoDoubles high) {
  return _mm256_insertf128_pd(_mm256_castpd128_pd256(low), high, 1);
}
#else
// No register holds them.
struct FourDoubles {
  TwoDoubles low, high;

  CHEXP_INLINE double operator[](int k) const { return k < 2 ? low[k] : high[k - 2]; }
  using V = FourDoubles;
  friend CHEXP_INLINE V operator+(V a, V b) { return {a.low + b.low, a.high + b.high}; }
  friend CHEXP_INLINE V operator-(V a, V b) { return {a.low - b.low, a.high - b.high}; }
  friend CHEXP_INLINE V operator*(V a, V b) { return {a.low * b.low, a.high * b.high}; }
};
CHEXP_INLINE FourDoubles mul_add(FourDoubles a, FourDoubles b, FourDoubles c) {
  return {mul_add(a.low, b.low, c.low), mul_add(a.high, b.high, c.high)};
}
CHEXP_INLINE FourDoubles joined(TwoDoubles low, TwoDoubles high) { return {low, high}; }
#endif
}  // namespace isa

template <class R>
struct SimdPair {
  using Scalar = R;
  using Raw = std::conditional_t<is_single<R>, FourFloats, isa::FourDoubles>;
  static constexpr bool is_one_register = sizeof(Raw) <= vector_bytes;

  Raw raw;

  SimdPair() = default;
  CHEXP_INLINE SimdPair(Raw values) : raw(values) {}
  CHEXP_INLINE SimdPair(R a, R b, R c, R d) {
    if constexpr (is_one_register)
      raw = Raw{a, b, c, d};
    else
      raw = isa::joined(TwoDoubles{a, b}, TwoDoubles{c, d});
  }
  CHEXP_INLINE explicit SimdPair(R value) : SimdPair(value, value, value, value) {}

  template <class V>
  static CHEXP_INLINE V read(const void* from) {
    V value;
    std::memcpy(&value, from, sizeof(V));
    return value;
  }

  static CHEXP_INLINE SimdPair of(const Complex<R>* first, const Complex<R>* second) {
    if constexpr (is_single<R>)
      return Raw(TwoDoubles{read<double>(first), read<double>(second)});
    else
      return isa::joined(read<TwoDoubles>(first), read<TwoDoubles>(second));
  }

  template <int Which>
  CHEXP_INLINE void store(Complex<R>& to) const {
    if constexpr (is_single<R>) {
      const double both = TwoDoubles(raw)[Which];
      std::memcpy(&to.re, &both, sizeof(both));
    } else {
      const TwoDoubles both = half<2 * Which, 2 * Which + 1>();
      std::memcpy(&to.re, &both, sizeof(both));
    }
  }

  template <int A, int B, int C, int D>
  CHEXP_INLINE SimdPair shuffled() const {
    if constexpr (is_one_register)
      return __builtin_shufflevector(raw, raw, A, B, C, D);
    else
      return isa::joined(half<A, B>(), half<C, D>());
  }

  friend CHEXP_INLINE SimdPair operator+(SimdPair a, SimdPair b) { return a.raw + b.raw; }
  friend CHEXP_INLINE SimdPair operator-(SimdPair a, SimdPair b) { return a.raw - b.raw; }
  friend CHEXP_INLINE SimdPair operator*(SimdPair a, SimdPair b) { return a.raw * b.raw; }
  friend CHEXP_INLINE SimdPair mul_add(SimdPair a, SimdPair b, SimdPair c) {
    return isa::mul_add(a.raw, b.raw, c.raw);
  }

  CHEXP_INLINE R total() const { return (raw[0] + raw[2]) + (raw[1] + raw[3]); }

  // sum + this^H other, over the first `Count` complex numbers.
  template <int Count>
  CHEXP_INLINE Complex<R> add_overlap(SimdPair other, const Complex<R>& sum) const {
    const SimdPair re = shuffled<0, 0, 2, 2>(),
                   im = shuffled<1, 1, 3, 3>() * SimdPair(1, -1, 1, -1);
    SimdPair terms = mul_add(im, other.template shuffled<1, 0, 3, 2>(), re * other);
    if constexpr (Count == 2) terms = terms + terms.template shuffled<2, 3, 0, 1>();
    Complex<R> result;
    (terms + of(&sum, &sum)).template store<0>(result);
    return result;
  }

 private:
  template <int A, int B>
  CHEXP_INLINE TwoDoubles half() const {
    if constexpr (is_one_register)
      return __builtin_shufflevector(raw, raw, A, B);
    else
      return __builtin_shufflevector(raw.low, raw.high, A, B);
  }
};

#if defined(__AVX2__)
template <class R>
struct SimdQuad {
  using Scalar = R;
  using Pair = SimdPair<R>;
  using Raw = std::conditional_t<is_single<R>, isa::EightFloats, Doubles>;
  static constexpr bool is_one_register = true;

  Raw raw;

  SimdQuad() = default;
  CHEXP_INLINE SimdQuad(Raw values) : raw(values) {}
  CHEXP_INLINE SimdQuad(R a, R b, R c, R d) : raw{a, b, c, d, a, b, c, d} {}
  CHEXP_INLINE explicit SimdQuad(R value) : SimdQuad(value, value, value, value) {}
  CHEXP_INLINE SimdQuad(Pair low, Pair high)
      : raw(__builtin_shufflevector(low.raw, high.raw, 0, 1, 2, 3, 4, 5, 6, 7)) {}

  static CHEXP_INLINE SimdQuad repeated(const Complex<R>& z) {
#if defined(__AVX512F__)
    if constexpr (!is_single<R>)
      return Raw(_mm512_maskz_broadcast_f64x2(0xff, _mm_loadu_pd(&z.re)));
#endif
    if constexpr (is_single<R>) return Raw(_mm256_set1_pd(Pair::template read<double>(&z)));
  }

  // (Re x, Re x, Re y, Re y), (Im x, Im x, Im y, Im y) for the pair (x, y).
  static CHEXP_INLINE SimdQuad spread(Pair pair) {
    return Raw(__builtin_shufflevector(pair.raw, pair.raw, 0, 0, 2, 2, 1, 1, 3, 3));
  }
  // The same for the first and the last number, with real number k taken from k ^ Exchange.
  template <int Exchange>
  CHEXP_INLINE SimdQuad spread_ends() const {
    constexpr int ends[] = {0, 1, 6, 7};
    constexpr int a = ends[Exchange], b = ends[2 ^ Exchange], c = ends[1 ^ Exchange],
                  d = ends[3 ^ Exchange];
    return Raw(__builtin_shufflevector(raw, raw, a, a, b, b, c, c, d, d));
  }

  static CHEXP_INLINE SimdQuad lows(SimdQuad a, SimdQuad b) {
    return Raw(__builtin_shufflevector(a.raw, b.raw, 0, 1, 2, 3, 8, 9, 10, 11));
  }
  static CHEXP_INLINE SimdQuad highs(SimdQuad a, SimdQuad b) {
    return Raw(__builtin_shufflevector(a.raw, b.raw, 4, 5, 6, 7, 12, 13, 14, 15));
  }
  CHEXP_INLINE Pair low() const { return __builtin_shufflevector(raw, raw, 0, 1, 2, 3); }
  CHEXP_INLINE Pair high() const { return __builtin_shufflevector(raw, raw, 4, 5, 6, 7); }

  template <int... K>
  CHEXP_INLINE SimdQuad shuffled() const {
    return Raw(__builtin_shufflevector(raw, raw, K..., (K + 4)...));
  }

  friend CHEXP_INLINE SimdQuad operator+(SimdQuad a, SimdQuad b) { return a.raw + b.raw; }
  friend CHEXP_INLINE SimdQuad operator-(SimdQuad a, SimdQuad b) { return a.raw - b.raw; }
  friend CHEXP_INLINE SimdQuad operator*(SimdQuad a, SimdQuad b) { return a.raw * b.raw; }
  friend CHEXP_INLINE SimdQuad mul_add(SimdQuad a, SimdQuad b, SimdQuad c) {
    return Raw(isa::mul_add(a.raw, b.raw, c.raw));
  }
};

template <class R>
using QuadOf =
    std::conditional_t<8 * sizeof(R) <= vector_bytes, SimdQuad<R>, TwoPairs<SimdPair<R>>>;
#else
template <class R>
using QuadOf = TwoPairs<SimdPair<R>>;
#endif

template <class U>
struct Entries {
  using Pair = SimdPair<Real<U>>;
  using Quad = QuadOf<Real<U>>;
  U* data;

  CHEXP_INLINE U& operator[](int k) const { return data[k]; }
  CHEXP_INLINE Pair pair(int k, int distance) const {
    return Pair::of(data + k, data + k + distance);
  }
  CHEXP_INLINE Pair two(int k) const { return Pair::template read<typename Pair::Raw>(data + k); }
  CHEXP_INLINE Quad quad(int k) const {
    if constexpr (Quad::is_one_register)
      return Pair::template read<typename Quad::Raw>(data + k);
    else
      return {two(k), two(k + 4 / (1 + is_complex<U>))};
  }
  CHEXP_INLINE void store_two(int k, Pair pair) const {
    std::memcpy(&data[k].re, &pair.raw, sizeof(pair.raw));
  }
};

}  // namespace chexp::CHEXP_TARGET
