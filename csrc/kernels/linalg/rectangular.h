// Small matrices of any shape. A thread takes one at a time, and works on it where it lies. The
// operands have no lazy view bits.
#pragma once

#include "core/numbers/scaled.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// An operand's matrix for one batch entry.
template <class T>
struct Strided {
  const int rows, columns;
  const int64_t down, across;
  char* start;

  template <class IO>
  CHEXP_INLINE Strided(const IO& io, int operand, int64_t index)
      : rows(io.launch.operands[operand].rows),
        columns(io.launch.operands[operand].columns),
        down(io.launch.operands[operand].row_stride),
        across(io.launch.operands[operand].column_stride) {
    const int64_t* const strides = io.launch.operands[operand].batch_strides;
    int64_t bytes = 0;
    CHEXP_ROLLED
    for (int axis = io.launch.axes - 1; axis > 0; --axis) {
      bytes += index % io.launch.extents[axis] * strides[axis];
      index /= io.launch.extents[axis];
    }
    start = &io.template at<char>(operand, bytes + index * strides[0]);
  }

  CHEXP_INLINE T& operator()(int i, int j) const {
    return *reinterpret_cast<T*>(start + i * down + j * across);
  }

  template <class F>
  CHEXP_INLINE void for_entries(const F& body) const {
    for_range(Bounded<0>(), 0, rows,
              [&](int i) { for_range(Bounded<0>(), 0, columns, [&](int j) { body(i, j); }); });
  }

  CHEXP_INLINE bool is_finite() const {
    Real<T> sum(0);
    for_entries([&](int i, int j) { sum = dot_add(constant<T>(0), (*this)(i, j), sum); });
    return sum == 0;
  }
};

struct RectangularTraits : KernelTraits {
  static constexpr ScratchSize scratch_size{0, 0};
  static constexpr bool by_index = true, teams = false, takes_real = true;
  static constexpr int max_size_on_gpu = 1, cost = 32;
};

// (A, B) -> A B, which is NaN throughout if a factor is not finite
struct MultiplyRectangular : RectangularTraits {
  static constexpr const char* name = "multiply_rectangular";
  CHEXP_OPERANDS(in_a, in_b, out_product);

  template <class T, class IO>
  static CHEXP_INLINE void run(int64_t index, const IO& io) {
    const Strided<T> a(io, in_a, index), b(io, in_b, index), c(io, out_product, index);
    // Each entry of a factor reaches the product, so that shows if one is not finite.
    Real<T> poison(0);
    const auto with_inner_size = [&](auto inner) {
      for_range(Bounded<0>(), 0, c.rows, [&](int i) {
        Real<T> row(0);
        for_range(Bounded<0>(), 0, c.columns, [&](int j) {
          T sum = a(i, 0) * b(0, j);
          for_range(inner, 1, inner, [&](int k) { sum = sum + a(i, k) * b(k, j); });
          c(i, j) = sum, row += magnitude(sum);
        });
        poison += row * 0;
      });
    };
    switch (a.columns) {
      case 1:
        with_inner_size(Fixed<1>());
        break;
      case 2:
        with_inner_size(Fixed<2>());
        break;
      case 3:
        with_inner_size(Fixed<3>());
        break;
      case 4:
        with_inner_size(Fixed<4>());
        break;
      default:
        with_inner_size(Bounded<0>{a.columns});
    }
    if (poison == 0 || (a.is_finite() && b.is_finite())) return;
    c.for_entries([&](int i, int j) { c(i, j) = both_parts<T>(not_a_number); });
  }
};

// (A with more rows than columns) -> (as many columns of Q as are wanted, the square R, anything in
// the shape of A), with A = Q R, by Householder's reflections
struct TallQr : RectangularTraits {
  static constexpr const char* name = "tall_qr";
  CHEXP_OPERANDS(in_a, out_q, out_r, out_work);

  template <class T, class IO>
  static CHEXP_INLINE void run(int64_t index, const IO& io) {
    using V = Real<T>;
    using M = Strided<T>;
    const M a(io, in_a, index), q(io, out_q, index), r(io, out_r, index), w(io, out_work, index);
    const auto from = [&](int first, const auto& body) {
      for_range(Bounded<0>(), first, a.rows, body);
    };
    // x <- (1 - v v^H) x on the columns from `first` on, where v is column k of w from its
    // diagonal.
    const auto reflect = [&](const M& x, int k, int first) {
      for_range(Bounded<0>(), first, x.columns, [&](int j) {
        T overlap = constant<T>(0);
        from(k, [&](int i) { overlap = conj_mul_add(w(i, k), x(i, j), overlap); });
        from(k, [&](int i) { x(i, j) = mul_sub(w(i, k), overlap, x(i, j)); });
      });
    };
    const T poison = both_parts<T>(a.is_finite() ? V(0) : V(not_a_number));
    a.for_entries([&](int i, int j) { w(i, j) = a(i, j); });
    for_range(Bounded<0>(), 0, a.columns, [&](int k) {
      V size(0), square(0);
      from(k, [&](int i) { size = max(size, larger_part(w(i, k))); });
      const V power = scale_of(size), unit = normal_power_of_two(-power);
      from(k, [&](int i) { square += abs_squared(w(i, k) = w(i, k) * unit); });
      const V length = sqrt(square), lead = sqrt(abs_squared(w(k, k)));
      const T image =
          (lead > epsilon<V> * length / 4 ? w(k, k) * (1 / lead) : constant<T>(1)) * length;
      w(k, k) = w(k, k) + image;
      const V factor = length > 0 ? 1 / sqrt(length * (length + lead)) : 0;
      from(k, [&](int i) { w(i, k) = w(i, k) * factor; });
      reflect(w, k, k + 1);
      for_range(Bounded<0>(), 0, a.columns, [&](int j) { r(k, j) = j > k ? w(k, j) : poison; });
      r(k, k) = poison - image * normal_power_of_two(power);
    });
    q.for_entries([&](int i, int j) { q(i, j) = poison + V(i == j); });
    for_range(Bounded<0>(), 1, a.columns + 1,
              [&](int step) { reflect(q, a.columns - step, a.columns - step); });
  }
};

using Kernels = KernelList<MultiplyRectangular, TallQr>;

}  // namespace chexp::CHEXP_TARGET
