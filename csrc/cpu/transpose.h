// Moves a tile between memory, where each matrix is contiguous, and lanes.
//
// Whole vectors of each matrix are transposed in registers. What is left over moves in pieces of 16
// bytes, so that nothing outside a matrix is ever touched.
#pragma once

#include <cstring>
#include <utility>

#include "core/matrices/matrix.h"
#include "cpu/simd.h"

namespace chexp::CHEXP_TARGET {

constexpr int piece_bytes = 16;

// The vector whose k-th piece lies at base + offsets[k * Step], and its inverse.
template <int Step>
CHEXP_INLINE Floats load_pieces(const char* base, const int64_t* offsets) {
#if defined(__AVX2__)
  const auto piece = [&](int k) {
    return _mm_loadu_ps(reinterpret_cast<const float*>(base + offsets[k * Step]));
  };
#endif
#if defined(__AVX512F__)
  const __m512 low = _mm512_insertf32x4(_mm512_zextps128_ps512(piece(0)), piece(1), 1);
  return _mm512_insertf32x4(_mm512_insertf32x4(low, piece(2), 2), piece(3), 3);
#elif defined(__AVX2__)
  return _mm256_set_m128(piece(1), piece(0));
#else
  Floats result;
  std::memcpy(&result, base + offsets[0], piece_bytes);
  return result;
#endif
}

template <int Step, int K = 0>
CHEXP_INLINE void store_pieces(char* base, const int64_t* offsets, Floats v) {
  const auto piece = __builtin_shufflevector(v, v, 4 * K, 4 * K + 1, 4 * K + 2, 4 * K + 3);
  std::memcpy(base + offsets[K * Step], &piece, piece_bytes);
  if constexpr ((K + 1) * piece_bytes < vector_bytes) store_pieces<Step, K + 1>(base, offsets, v);
}

// Interleaves the low (Half = 0) or high halves of each piece of a and b.
template <int Half, class Raw, int... K>
CHEXP_INLINE Raw interleave(Raw a, Raw b, std::integer_sequence<int, K...>) {
  constexpr int group = piece_bytes / sizeof(a[0]), width = sizeof...(K);
  return __builtin_shufflevector(
      a, b, (K / group * group + Half * group / 2 + K % group / 2 + K % 2 * width)...);
}

template <class Raw>
CHEXP_INLINE void interleave(Raw& a, Raw& b) {
  constexpr auto lanes = std::make_integer_sequence<int, sizeof(a) / sizeof(a[0])>();
  const Raw low = interleave<0>(a, b, lanes);
  b = interleave<1>(a, b, lanes);
  a = low;
}

CHEXP_INLINE void transpose_pieces(Doubles* v) { interleave(v[0], v[1]); }

CHEXP_INLINE void transpose_pieces(Floats* v) {
  interleave(v[0], v[2]);
  interleave(v[1], v[3]);
  interleave(v[0], v[1]);
  interleave(v[2], v[3]);
}

// Collects the even (Odd = 0) or the odd pieces of a and b.
template <int Odd, class Raw, int... K>
CHEXP_INLINE Raw alternate(Raw a, Raw b, std::integer_sequence<int, K...>) {
  constexpr int group = piece_bytes / sizeof(a[0]);
  return __builtin_shufflevector(a, b, ((2 * (K / group) + Odd) * group + K % group)...);
}

// Transposes a square of as many vectors as one has lanes.
template <class Raw, int Width>
CHEXP_INLINE void transpose_square(Raw (&v)[Width]) {
  constexpr int group = piece_bytes / sizeof(v[0][0]), pieces = Width / group;
  constexpr auto lanes = std::make_integer_sequence<int, Width>();
  for_index(Fixed<pieces>(), [&](int p) { transpose_pieces(v + p * group); });
  for_index(Fixed<group>(), [&](int k) {
    for_index(Fixed<pieces / 2>(), [&](int) {
      Raw next[pieces];
      for_index(Fixed<pieces / 2>(), [&](int p) {
        const Raw a = v[2 * p * group + k], b = v[(2 * p + 1) * group + k];
        next[p] = alternate<0>(a, b, lanes);
        next[p + pieces / 2] = alternate<1>(a, b, lanes);
      });
      for_index(Fixed<pieces>(), [&](int p) { v[p * group + k] = next[p]; });
    });
  });
}

// Collects the even (Odd = 0) or the odd lanes of a and b.
template <int Odd, class Raw, int... K>
CHEXP_INLINE Raw every_other(Raw a, Raw b, std::integer_sequence<int, K...>) {
  return __builtin_shufflevector(a, b, (2 * K + Odd)...);
}

// Lanes of a and b in turn, from their low (Half = 0) or high halves.
template <int Half, class Raw, int... K>
CHEXP_INLINE Raw in_turn(Raw a, Raw b, std::integer_sequence<int, K...>) {
  constexpr int width = sizeof...(K);
  return __builtin_shufflevector(a, b, (Half * width / 2 + K / 2 + K % 2 * width)...);
}

// A complex number for each lane, where those follow each other in memory.
template <class R>
CHEXP_INLINE Complex<Simd<R>> load_successive(const char* from) {
  constexpr auto lanes = std::make_integer_sequence<int, Simd<R>::width>();
  typename Simd<R>::Raw low, high;
  std::memcpy(&low, from, vector_bytes), std::memcpy(&high, from + vector_bytes, vector_bytes);
  return {every_other<0>(low, high, lanes), every_other<1>(low, high, lanes)};
}

template <class R>
CHEXP_INLINE void store_successive(char* to, const Complex<Simd<R>>& z) {
  constexpr auto lanes = std::make_integer_sequence<int, Simd<R>::width>();
  const auto low = in_turn<0>(z.re.raw, z.im.raw, lanes),
             high = in_turn<1>(z.re.raw, z.im.raw, lanes);
  std::memcpy(to, &low, vector_bytes), std::memcpy(to + vector_bytes, &high, vector_bytes);
}

// Covers 0..count, count >= Group, by whole(first) for Width numbers at a time and part(first) for
// Group. The last part may overlap the one before.
template <int Width, int Group, class Count, class W, class P>
CHEXP_INLINE void cover(Count count, const W& whole, const P& part) {
  const int wholes = count / Width, parts = (count % Width + Group - 1) / Group;
  for_range(count, 0, wholes, [&](int64_t k) { whole(k * Width); });
  for_range(count, 0, parts,
            [&](int64_t k) { part(k + 1 < parts ? wholes * Width + k * Group : count - Group); });
}

// lanes[Step k] <- number k from base + offsets[lane] on, for k < count.
template <int Step = 1, class R, class Count>
CHEXP_OUTLINE void load_transposed(Simd<R>* __restrict lanes, Count count, const char* base,
                                   const int64_t* __restrict offsets) {
  using Raw = typename Simd<R>::Raw;
  constexpr int group = piece_bytes / sizeof(R), width = Simd<R>::width;
  const auto whole = [&](int64_t first) {
    Raw v[width];
    for_index(Fixed<width>(), [&](int k) {
      std::memcpy(&v[k], base + first * sizeof(R) + offsets[k], sizeof(Raw));
    });
    transpose_square(v);
    for_index(Fixed<width>(), [&](int k) { lanes[Step * (first + k)] = v[k]; });
  };
  cover<width, group>(count, whole, [&](int64_t first) {
    Raw v[group];
    for_index(Fixed<group>(), [&](int k) {
      v[k] = Raw(load_pieces<group>(base + first * sizeof(R), offsets + k));
    });
    transpose_pieces(v);
    for_index(Fixed<group>(), [&](int k) { lanes[Step * (first + k)] = v[k]; });
  });
}

template <int Step = 1, class R, class Count>
CHEXP_OUTLINE void store_transposed(const Simd<R>* __restrict lanes, Count count, char* base,
                                    const int64_t* __restrict offsets) {
  using Raw = typename Simd<R>::Raw;
  constexpr int group = piece_bytes / sizeof(R), width = Simd<R>::width;
  const auto whole = [&](int64_t first) {
    Raw v[width];
    for_index(Fixed<width>(), [&](int k) { v[k] = lanes[Step * (first + k)].raw; });
    transpose_square(v);
    for_index(Fixed<width>(), [&](int k) {
      std::memcpy(base + first * sizeof(R) + offsets[k], &v[k], sizeof(Raw));
    });
  };
  cover<width, group>(count, whole, [&](int64_t first) {
    Raw v[group];
    for_index(Fixed<group>(), [&](int k) { v[k] = lanes[Step * (first + k)].raw; });
    transpose_pieces(v);
    for_index(Fixed<group>(), [&](int k) {
      store_pieces<group>(base + first * sizeof(R), offsets + k, Floats(v[k]));
    });
  });
}

}  // namespace chexp::CHEXP_TARGET
