// The `io` of kernels/kernel.h on the CPU: a tile of as many batch entries as a vector has lanes.
// Past the end of the batch, lanes repeat the last entry, and so store the same bits to the same
// place.
#pragma once

#include "cpu/prefetcher.h"
#include "cpu/transpose.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class R>
class Tile {
  using V = Simd<R>;

 public:
  static constexpr int width = V::width;
  const Launch& launch;

  CHEXP_OUTLINE explicit Tile(const Launch& work) : launch(work) {
    for (int k = 0; k < launch.operand_count; ++k) {
      for (int lane = 0; lane < width; ++lane) {
        offsets_[k][lane] = lane * launch.operands[k].batch_strides[0];
      }
    }
  }

  // Tiles are visited in rising order.
  CHEXP_INLINE void move_to(int64_t first) {
    if (launch.axes > 1 || first + width > launch.count) return locate(first);
    linear_position_ = first;
  }

  template <class Array>
  CHEXP_INLINE void load(int operand, Array& array, int64_t block = 0) const {
    read(launch.operands[operand], address(operand, block), offsets_[operand], array);
  }

  template <class Array>
  CHEXP_INLINE void load_link(int operand, Array& array, int block, Hop hop) const {
    const int up = hop.up, down = hop.down;
    const Operand& field = launch.operands[operand];
    const int64_t* strides = field.batch_strides + launch.axes - launch.lattice_axes;
    const int64_t* extents = launch.extents + launch.axes - launch.lattice_axes;
    int64_t offsets[width];
    for_index(Fixed<width / longs>(), [&](int k) {
      Longs moved;
      std::memcpy(&moved, offsets_[operand] + k * longs, sizeof(moved));
      if (hop.goes_up()) moved += strides[up] - (at_end_[up][k] & (strides[up] * extents[up]));
      if (hop.goes_down())
        moved -= strides[down] - (at_start_[down][k] & (strides[down] * extents[down]));
      std::memcpy(offsets + k * longs, &moved, sizeof(moved));
    });
    // Neighbours along the slowest axis have left the cache. Fetch those of the next tile.
    if (up == 0 || down == 0) {
      const char* next = address(operand, block) + width * strides[launch.lattice_axes - 1];
      for (int lane = 0; lane < width; ++lane) {
        prefetch(next + offsets[lane], numbers_in(array) * sizeof(R));
      }
    }
    read(field, address(operand, block), offsets, array);
  }

  // Outputs are contiguous within a block.
  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int64_t block = 0) const {
    write(reinterpret_cast<const V*>(&array.data[0]), numbers_in(array), address(operand, block),
          offsets_[operand]);
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    const char* base = address(operand, 0) + row * from.row_stride + column * from.column_stride;
    const auto part = [&](int k) {
      const char* place = base + k * sizeof(R);
      return from.shared ? V(*reinterpret_cast<const R*>(place)) : gather(place, offsets_[operand]);
    };
    if constexpr (is_complex<U>)
      return {part(0), part(1)};
    else
      return part(0);
  }

  template <class U>
  CHEXP_INLINE void store_entry(int operand, const U& value) const {
    write(reinterpret_cast<const V*>(&value), Bounded<0>{sizeof(U) / sizeof(V)},
          address(operand, 0), offsets_[operand]);
  }

 private:
  static constexpr int group = piece_bytes / sizeof(R), longs = vector_bytes / sizeof(int64_t);

  // As a size, which is fixed where it is known and small enough to unroll.
  template <class Array>
  static CHEXP_INLINE auto numbers_in(const Array& array) {
    constexpr int parts = sizeof(array.data[0]) / sizeof(V);
    constexpr int known = parts * std::extent_v<decltype(array.data)>;
    if constexpr (decltype(array.n)::fixed && known >= group && known <= 32)
      return Fixed<known>();
    else
      return Bounded<0>{parts * array.rows() * array.columns()};
  }

  CHEXP_INLINE char* address(int operand, int64_t block) const {
    const Operand& of = launch.operands[operand];
    return of.data + linear_position_ * of.batch_strides[0] + block * of.block_stride;
  }

  CHEXP_OUTLINE void locate(int64_t first) {
    linear_position_ = 0;
    int64_t coordinates[max_axes], offsets[max_operands] = {};
    const auto move = [&](int axis, int64_t distance) {
      for (int k = 0; k < launch.operand_count; ++k) {
        offsets[k] += distance * launch.operands[k].batch_strides[axis];
      }
    };
    int64_t rest = first;
    for (int axis = launch.axes - 1; axis >= 0; --axis) {
      coordinates[axis] = rest % launch.extents[axis];
      rest /= launch.extents[axis];
      move(axis, coordinates[axis]);
    }
    for (int lane = 0; lane < width; ++lane) {
      for (int k = 0; k < launch.operand_count; ++k) offsets_[k][lane] = offsets[k];
      for (int mu = 0; mu < launch.lattice_axes; ++mu) {
        const int axis = launch.axes - launch.lattice_axes + mu;
        at_end_[mu][lane / longs][lane % longs] = -(coordinates[axis] == launch.extents[axis] - 1);
        at_start_[mu][lane / longs][lane % longs] = -(coordinates[axis] == 0);
      }
      if (first + lane + 1 >= launch.count) continue;
      for (int axis = launch.axes - 1;; --axis) {
        const int64_t last = launch.extents[axis] - 1;
        const int64_t distance = coordinates[axis] == last ? -last : 1;
        coordinates[axis] += distance;
        move(axis, distance);
        if (distance > 0) break;
      }
    }
  }

  template <class Array>
  static CHEXP_INLINE void read(const Operand& from, const char* base, const int64_t* offsets,
                                Array& array) {
    constexpr int parts = sizeof(array.data[0]) / sizeof(V);
    const auto count = numbers_in(array);
    V* lanes = reinterpret_cast<V*>(&array.data[0]);
    if (from.plain && count >= group)
      load_transposed(lanes, count, base, offsets);
    else
      read_view(lanes, parts, from, base, offsets);
  }

  static CHEXP_OUTLINE void read_view(V* lanes, int parts, const Operand& from, const char* base,
                                      const int64_t* offsets) {
    for (int64_t i = 0; i < from.rows; ++i) {
      for (int64_t j = 0; j < from.columns; ++j, lanes += parts) {
        const char* place = base + i * from.row_stride + j * from.column_stride;
        if (parts >= group)
          load_transposed(lanes, Bounded<0>{parts}, place, offsets);
        else
          for (int k = 0; k < parts; ++k) lanes[k] = gather(place + k * sizeof(R), offsets);
        if (from.negate) lanes[0] = -lanes[0];
        if (parts == 2 && from.negate != from.conjugate) lanes[1] = -lanes[1];
      }
    }
  }

  static CHEXP_INLINE V gather(const char* base, const int64_t* offsets) {
    typename V::Raw values{};
    for_index(Fixed<width>(),
              [&](int lane) { values[lane] = *reinterpret_cast<const R*>(base + offsets[lane]); });
    return values;
  }

  template <class Count>
  static CHEXP_INLINE void write(const V* lanes, Count count, char* base, const int64_t* offsets) {
    if (count >= group) return store_transposed(lanes, count, base, offsets);
    for (int lane = 0; lane < width; ++lane) {
      for (int k = 0; k < count; ++k)
        reinterpret_cast<R*>(base + offsets[lane])[k] = lanes[k].raw[lane];
    }
  }

  // While the batch has one axis the offsets stay as they are, and only this moves.
  int64_t linear_position_ = 0;
  int64_t offsets_[max_operands][width];
  // Masks of the lanes in which a step up, or down, crosses the boundary.
  Longs at_end_[max_lattice_axes][width / longs], at_start_[max_lattice_axes][width / longs];
};

}  // namespace chexp::CHEXP_TARGET
