// SIMD lanes: the operations of core/numbers/lane.h on the widest vectors of the target being
// compiled.
#pragma once

#include <cstdint>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__x86_64__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "core/numbers/lane.h"

namespace chexp::CHEXP_TARGET {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64, vector_registers = 32;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, vector_registers = 16;
#elif defined(__aarch64__)
constexpr int vector_bytes = 16, vector_registers = 32;
#else
constexpr int vector_bytes = 16, vector_registers = 16;
#endif

using Floats = float __attribute__((vector_size(vector_bytes)));
using Doubles = double __attribute__((vector_size(vector_bytes)));
using Ints = int32_t __attribute__((vector_size(vector_bytes)));
using Longs = int64_t __attribute__((vector_size(vector_bytes)));
using UnsignedInts = uint32_t __attribute__((vector_size(vector_bytes)));
using UnsignedLongs = uint64_t __attribute__((vector_size(vector_bytes)));

// The few operations that vector extensions cannot spell.
namespace isa {
#if defined(__AVX512F__)
constexpr bool has_fma = true;
CHEXP_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
CHEXP_INLINE Doubles mul_add(Doubles a, Doubles b, Doubles c) { return _mm512_fmadd_pd(a, b, c); }
CHEXP_INLINE Floats mul_sub(Floats a, Floats b, Floats c) { return _mm512_fnmadd_ps(a, b, c); }
CHEXP_INLINE Doubles mul_sub(Doubles a, Doubles b, Doubles c) { return _mm512_fnmadd_pd(a, b, c); }
CHEXP_INLINE Floats sqrt(Floats a) { return _mm512_maskz_sqrt_ps(0xffff, a); }
CHEXP_INLINE Doubles sqrt(Doubles a) { return _mm512_maskz_sqrt_pd(0xff, a); }
CHEXP_INLINE bool any(Ints m) { return _mm512_movepi32_mask(__m512i(m)); }
#elif defined(__AVX2__)
constexpr bool has_fma = true;
CHEXP_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
CHEXP_INLINE Doubles mul_add(Doubles a, Doubles b, Doubles c) { return _mm256_fmadd_pd(a, b, c); }
CHEXP_INLINE Floats mul_sub(Floats a, Floats b, Floats c) { return _mm256_fnmadd_ps(a, b, c); }
CHEXP_INLINE Doubles mul_sub(Doubles a, Doubles b, Doubles c) { return _mm256_fnmadd_pd(a, b, c); }
CHEXP_INLINE Floats sqrt(Floats a) { return _mm256_sqrt_ps(a); }
CHEXP_INLINE Doubles sqrt(Doubles a) { return _mm256_sqrt_pd(a); }
CHEXP_INLINE bool any(Ints m) { return _mm256_movemask_ps(__m256(m)); }
#elif defined(__aarch64__)
constexpr bool has_fma = true;
CHEXP_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
CHEXP_INLINE Doubles mul_add(Doubles a, Doubles b, Doubles c) { return vfmaq_f64(c, a, b); }
CHEXP_INLINE Floats mul_sub(Floats a, Floats b, Floats c) { return vfmsq_f32(c, a, b); }
CHEXP_INLINE Doubles mul_sub(Doubles a, Doubles b, Doubles c) { return vfmsq_f64(c, a, b); }
CHEXP_INLINE Floats sqrt(Floats a) { return vsqrtq_f32(a); }
CHEXP_INLINE Doubles sqrt(Doubles a) { return vsqrtq_f64(a); }
CHEXP_INLINE bool any(Ints m) { return vmaxvq_u32(uint32x4_t(m)); }
#else
constexpr bool has_fma = false;
template <class Raw>
CHEXP_INLINE Raw mul_add(Raw a, Raw b, Raw c) {
  return c + a * b;
}
template <class Raw>
CHEXP_INLINE Raw mul_sub(Raw a, Raw b, Raw c) {
  return c - a * b;
}
template <class Raw>
CHEXP_INLINE Raw sqrt(Raw a) {
  for (unsigned k = 0; k < sizeof(a) / sizeof(a[0]); ++k) a[k] = std::sqrt(a[k]);
  return a;
}
CHEXP_INLINE bool any(Ints m) { return Longs(m)[0] | Longs(m)[1]; }
#endif

// The products of the low halves of a and b.
CHEXP_INLINE UnsignedLongs wide_products(UnsignedLongs a, UnsignedLongs b) {
#if defined(__AVX512F__)
  return UnsignedLongs(_mm512_maskz_mul_epu32(0xff, __m512i(a), __m512i(b)));
#elif defined(__AVX2__)
  return UnsignedLongs(_mm256_mul_epu32(__m256i(a), __m256i(b)));
#elif defined(__x86_64__)
  return UnsignedLongs(_mm_mul_epu32(__m128i(a), __m128i(b)));
#else
  return (a & UINT32_MAX) * (b & UINT32_MAX);
#endif
}

// a[order[k]] in lane k.
CHEXP_INLINE Floats reordered(Floats a, Ints order) {
#if defined(__AVX512F__)
  return _mm512_maskz_permutexvar_ps(0xffff, __m512i(order), a);
#elif defined(__AVX2__)
  return _mm256_permutevar8x32_ps(a, __m256i(order));
#else
  return Floats{a[order[0]], a[order[1]], a[order[2]], a[order[3]]};
#endif
}

// A store to an aligned place that passes by the caches, if there is one. Another thread may see it
// only after finish_streaming().
#if defined(__x86_64__)
constexpr bool has_streaming_stores = true;
CHEXP_INLINE void stream(char* to, Floats value) {
#if defined(__AVX512F__)
  _mm512_stream_ps(reinterpret_cast<float*>(to), value);
#elif defined(__AVX2__)
  _mm256_stream_ps(reinterpret_cast<float*>(to), value);
#else
  _mm_stream_ps(reinterpret_cast<float*>(to), value);
#endif
}
CHEXP_INLINE void finish_streaming() { _mm_sfence(); }
#else
constexpr bool has_streaming_stores = false;
CHEXP_INLINE void stream(char* to, Floats value) { *reinterpret_cast<Floats*>(to) = value; }
CHEXP_INLINE void finish_streaming() {}
#endif
}  // namespace isa

template <class Bits>
struct SimdMask {
  Bits bits;

  friend CHEXP_INLINE SimdMask operator&&(SimdMask a, SimdMask b) { return {a.bits & b.bits}; }
  friend CHEXP_INLINE SimdMask operator||(SimdMask a, SimdMask b) { return {a.bits | b.bits}; }
  friend CHEXP_INLINE SimdMask operator!(SimdMask a) { return {~a.bits}; }
  friend CHEXP_INLINE bool any(SimdMask a) { return isa::any(Ints(a.bits)); }
};

// 32 bits in each lane. The upper halves of 64-bit lanes are undefined.
template <class R>
struct SimdWord {
  using Raw = std::conditional_t<std::is_same_v<R, float>, UnsignedInts, UnsignedLongs>;
  Raw raw;

  SimdWord() = default;
  CHEXP_INLINE SimdWord(Raw values) : raw(values) {}
  CHEXP_INLINE explicit SimdWord(uint32_t value) : raw(value + Raw{}) {}

  friend CHEXP_INLINE SimdWord operator^(SimdWord a, SimdWord b) { return a.raw ^ b.raw; }
  friend CHEXP_INLINE SimdWord operator+(SimdWord a, SimdWord b) { return a.raw + b.raw; }

  friend CHEXP_INLINE Halves<SimdWord> wide_product(SimdWord a, uint32_t b) {
    const UnsignedLongs factor = b + UnsignedLongs{};
    const UnsignedLongs even = isa::wide_products(UnsignedLongs(a.raw), factor);
    if constexpr (std::is_same_v<R, double>) {
      return {even, even >> 32};
    } else {
      const UnsignedLongs odd = isa::wide_products(UnsignedLongs(a.raw) >> 32, factor);
      constexpr uint64_t low = UINT32_MAX;
      return {Raw((even & low) | odd << 32), Raw(even >> 32 | (odd & ~low))};
    }
  }
};

template <class R>
struct Simd {
  using Scalar = R;
  using Word = SimdWord<R>;
  using Double = Simd<double>;
  using Raw = std::conditional_t<std::is_same_v<R, float>, Floats, Doubles>;
  using Bits = std::conditional_t<std::is_same_v<R, float>, Ints, Longs>;
  using M = SimdMask<Bits>;
  static constexpr int width = vector_bytes / sizeof(R);
  static constexpr int registers = vector_registers;

  Raw raw;

  Simd() = default;
  CHEXP_INLINE Simd(Raw values) : raw(values) {}
  template <class Number, class = std::enable_if_t<std::is_arithmetic_v<Number>>>
  CHEXP_INLINE explicit Simd(Number value) : raw(static_cast<R>(value) - Raw{}) {}

  friend CHEXP_INLINE Simd operator-(Simd a) { return -a.raw; }
  friend CHEXP_INLINE Simd operator+(Simd a, Simd b) { return a.raw + b.raw; }
  friend CHEXP_INLINE Simd operator-(Simd a, Simd b) { return a.raw - b.raw; }
  friend CHEXP_INLINE Simd operator*(Simd a, Simd b) { return a.raw * b.raw; }
  friend CHEXP_INLINE Simd operator/(Simd a, Simd b) { return a.raw / b.raw; }
  friend CHEXP_INLINE M operator<(Simd a, Simd b) { return {Bits(a.raw < b.raw)}; }
  friend CHEXP_INLINE M operator<=(Simd a, Simd b) { return {Bits(a.raw <= b.raw)}; }
  friend CHEXP_INLINE M operator>(Simd a, Simd b) { return b < a; }
  friend CHEXP_INLINE M operator>=(Simd a, Simd b) { return b <= a; }
  friend CHEXP_INLINE M operator==(Simd a, Simd b) { return {Bits(a.raw == b.raw)}; }

  friend CHEXP_INLINE Simd select(M mask, Simd a, Simd b) {
    // AVX2 blends on the sign bit, so this spelling saves it a comparison.
    if constexpr (vector_bytes == 32) return mask.bits < 0 ? a.raw : b.raw;
    return mask.bits ? a.raw : b.raw;
  }
  friend CHEXP_INLINE Simd mul_add(Simd a, Simd b, Simd c) {
    return isa::mul_add(a.raw, b.raw, c.raw);
  }
  friend CHEXP_INLINE Simd mul_sub(Simd a, Simd b, Simd c) {
    return isa::mul_sub(a.raw, b.raw, c.raw);
  }
#if defined(__AVX2__)
  friend CHEXP_INLINE Simd loaded_once(Simd a) {
    asm("" : "+v"(a.raw));
    return a;
  }
#endif
  friend CHEXP_INLINE Simd sqrt(Simd a) { return isa::sqrt(a.raw); }
  friend CHEXP_INLINE Simd abs(Simd a) { return Raw(Bits(a.raw) & ~Bits(-Raw{})); }

  friend CHEXP_INLINE Simd product_error(Simd a, Simd b, Simd product) {
    if constexpr (isa::has_fma) return mul_add(a, b, -product);
    // Dekker's product: halves of the significands multiply exactly.
    const auto high = [](Simd x) {
      const Simd spread = x * Simd((1 << (fraction_bits + 2) / 2) + 1);
      return spread - (spread - x);
    };
    const Simd a1 = high(a), a2 = a - a1, b1 = high(b), b2 = b - b1;
    return ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2;
  }

  // Added to 2^fraction_bits, a small whole number stands in the low bits as an integer.
  friend CHEXP_INLINE Simd normal_power_of_two(Simd k) {
    const Bits biased = Bits((k + Simd(integer_shift + bias)).raw) & (2 * bias + 1);
    return Raw(biased << fraction_bits);
  }
  friend CHEXP_INLINE Simd exponent(Simd x) {
    const Bits biased = (Bits(x.raw) >> fraction_bits) & (2 * bias + 1);
    return Simd(Raw(biased | Bits(Simd(integer_shift).raw))) - Simd(integer_shift + bias);
  }

  friend CHEXP_INLINE int greatest(Simd k) {
    return static_cast<int>(fold_max<width / 2>(k.raw, std::make_integer_sequence<int, width>()));
  }

  friend CHEXP_INLINE Simd leading_bits(Simd, Word word, int bits) {
    if constexpr (std::is_same_v<R, float>) {
      return __builtin_convertvector(Ints(word.raw >> (32 - bits)), Floats);
    } else {
      const Bits whole = Bits(word.raw << 32 >> (64 - bits));
      return Simd(Raw(whole | Bits(Simd(integer_shift).raw))) - Simd(integer_shift);
    }
  }

  // Word k of the result is word order[k] of `a`, for words of 32 bits.
  friend CHEXP_INLINE Simd reordered(Simd a, Ints order) {
    return Raw(isa::reordered(Floats(a.raw), order));
  }

  template <class F>
  friend CHEXP_INLINE Simd each_lane(F function, Simd a, Simd b) {
    for (int k = 0; k < width; ++k) a.raw[k] = function(a.raw[k], b.raw[k]);
    return a;
  }

 private:
  template <int Distance, int... K>
  static CHEXP_INLINE R fold_max(Raw a, [[maybe_unused]] std::integer_sequence<int, K...> lanes) {
    const Raw b = __builtin_shufflevector(a, a, (K ^ Distance)...), larger = a > b ? a : b;
    if constexpr (Distance == 1)
      return larger[0];
    else
      return fold_max<Distance / 2>(larger, lanes);
  }

  static constexpr int fraction_bits = std::numeric_limits<R>::digits - 1;
  static constexpr int bias = std::numeric_limits<R>::max_exponent - 1;
  static constexpr int64_t integer_shift = int64_t{1} << fraction_bits;
};

CHEXP_INLINE Simd<double> in_double(Simd<double> a, int) { return a; }
CHEXP_INLINE Simd<double> from_double(Simd<double>, Simd<double> wide, int) { return wide; }

using HalfFloats = float __attribute__((vector_size(vector_bytes / 2)));

CHEXP_INLINE Simd<double> in_double(const Simd<float>& a, int part) {
  return __builtin_convertvector(reinterpret_cast<const HalfFloats*>(&a)[part], Doubles);
}
CHEXP_INLINE Simd<float> from_double(Simd<float> a, Simd<double> wide, int part) {
  reinterpret_cast<HalfFloats*>(&a)[part] = __builtin_convertvector(wide.raw, HalfFloats);
  return a;
}

}  // namespace chexp::CHEXP_TARGET
