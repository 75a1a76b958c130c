// Moves arrays between an operand and lanes. Lane k has its array at base + offsets[k].
// The array's numbers are `Step` vectors apart, as they are in a LanePair.
#pragma once

#include "cpu/caches.h"
#include "cpu/transpose.h"
#include "launch.h"

namespace chexp::CHEXP_TARGET {

// For whole lines, since a part of one is slow to stream.
CHEXP_INLINE void copy_streaming(char* to, const char* from, int64_t bytes) {
  for (int64_t line = 0; line < bytes; line += line_bytes) {
    for_index(Fixed<line_bytes / vector_bytes>(), [&](int k) {
      const int64_t place = line + k * vector_bytes;
      isa::stream(to + place, *reinterpret_cast<const Floats*>(from + place));
    });
  }
}

template <class R, int Step = 1>
class Moves {
  using V = Simd<R>;
  static constexpr int width = V::width, group = piece_bytes / sizeof(R);

 public:
  template <class Array>
  static CHEXP_INLINE void read(const Operand& from, const char* base, const int64_t* offsets,
                                Array& array) {
    read(from, base, offsets, reinterpret_cast<V*>(&array.data[0]), numbers_in(array));
  }

  template <class Count>
  static CHEXP_INLINE void read(const Operand& from, const char* base, const int64_t* offsets,
                                V* lanes, Count count) {
    if (from.plain && count >= group)
      load_transposed<Step>(lanes, count, base, offsets);
    else
      read_view(from, base, offsets, lanes);
  }

  // Outputs are contiguous within a block.
  template <class Count>
  static CHEXP_INLINE void write(const V* lanes, Count count, char* base, const int64_t* offsets) {
    if (count >= group) return store_transposed<Step>(lanes, count, base, offsets);
    for (int lane = 0; lane < width; ++lane) {
      for (int k = 0; k < count; ++k)
        reinterpret_cast<R*>(base + offsets[lane])[k] = lanes[Step * k].raw[lane];
    }
  }

  template <class U>
  static CHEXP_INLINE U entry(const Operand& from, const char* base, const int64_t* offsets) {
    const auto part = [&](int k) {
      const char* place = base + k * sizeof(R);
      return from.shared ? V(*reinterpret_cast<const R*>(place)) : gather(place, offsets);
    };
    if constexpr (is_complex<U>)
      return {part(0), part(1)};
    else
      return part(0);
  }

  static CHEXP_INLINE Word<V> word(const Operand& from, const char* base, const int64_t* offsets) {
    const auto at = [&](int64_t offset) {
      return *reinterpret_cast<const uint32_t*>(base + offset);
    };
    if (from.shared) return Word<V>(at(0));
    typename Word<V>::Raw values{};
    for_index(Fixed<width>(), [&](int lane) { values[lane] = at(offsets[lane]); });
    return values;
  }

  // As a size, which is fixed where it is known and small enough to unroll.
  template <class Array>
  static CHEXP_INLINE auto numbers_in(const Array& array) {
    constexpr int parts = sizeof(array.data[0]) / sizeof(V) / Step;
    constexpr int known = parts * std::extent_v<decltype(array.data)>;
    if constexpr (decltype(array.n)::fixed && known >= group && known <= 32)
      return Fixed<known>();
    else
      return Bounded<0>{parts * array.rows() * array.columns()};
  }

  static CHEXP_INLINE V gather(const char* base, const int64_t* offsets) {
    typename V::Raw values{};
    for_index(Fixed<width>(),
              [&](int lane) { values[lane] = *reinterpret_cast<const R*>(base + offsets[lane]); });
    return values;
  }

 private:
  static CHEXP_OUTLINE void read_view(const Operand& from, const char* base, const int64_t* offsets,
                                      V* lanes) {
    const int parts = from.item_bytes / sizeof(R);
    for (int64_t i = 0; i < from.rows; ++i) {
      for (int64_t j = 0; j < from.columns; ++j, lanes += Step * parts) {
        const char* place = base + i * from.row_stride + j * from.column_stride;
        if (parts >= group)
          load_transposed<Step>(lanes, Bounded<0>{parts}, place, offsets);
        else
          for (int k = 0; k < parts; ++k) lanes[Step * k] = gather(place + k * sizeof(R), offsets);
        if (from.negate) lanes[0] = -lanes[0];
        if (parts == 2 && from.negate != from.conjugate) lanes[Step] = -lanes[Step];
      }
    }
  }
};

}  // namespace chexp::CHEXP_TARGET
