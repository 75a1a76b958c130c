// Moves a tile between memory, where each matrix is contiguous, and lanes.
//
// The unit is 16 bytes of each matrix. Vectors are put together from such pieces as they are loaded,
// which leaves only a transpose within 16-byte groups: cheap, and the same on every target.
#pragma once

#include <cstring>
#include <utility>

#include "core/matrix.h"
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

CHEXP_INLINE void transpose_pieces(Doubles (&v)[2]) { interleave(v[0], v[1]); }

CHEXP_INLINE void transpose_pieces(Floats (&v)[4]) {
  interleave(v[0], v[2]);
  interleave(v[1], v[3]);
  interleave(v[0], v[1]);
  interleave(v[2], v[3]);
}

// body(first) for groups that cover 0..count, count >= Group. The last may overlap the one before.
template <int Group, class F>
CHEXP_INLINE void for_groups(int count, const F& body) {
  int first = 0;
  for (; first + Group <= count; first += Group) body(first);
  if (first < count) body(count - Group);
}

// lanes[k] <- number k from base + offsets[lane] on, for k < count.
template <class R>
CHEXP_OUTLINE void load_transposed(Simd<R>* __restrict lanes, int count, const char* base,
                                   const int64_t* __restrict offsets) {
  using Raw = typename Simd<R>::Raw;
  constexpr int group = piece_bytes / sizeof(R);
  for_groups<group>(count, [&](int first) {
    Raw v[group];
    for_index(Fixed<group>(), [&](int k) {
      v[k] = Raw(load_pieces<group>(base + first * sizeof(R), offsets + k));
    });
    transpose_pieces(v);
    for_index(Fixed<group>(), [&](int k) { lanes[first + k] = v[k]; });
  });
}

template <class R>
CHEXP_OUTLINE void store_transposed(const Simd<R>* __restrict lanes, int count, char* base,
                                    const int64_t* __restrict offsets) {
  using Raw = typename Simd<R>::Raw;
  constexpr int group = piece_bytes / sizeof(R);
  for_groups<group>(count, [&](int first) {
    Raw v[group];
    for_index(Fixed<group>(), [&](int k) { v[k] = lanes[first + k].raw; });
    transpose_pieces(v);
    for_index(Fixed<group>(), [&](int k) {
      store_pieces<group>(base + first * sizeof(R), offsets + k, Floats(v[k]));
    });
  });
}

}  // namespace chexp::CHEXP_TARGET
