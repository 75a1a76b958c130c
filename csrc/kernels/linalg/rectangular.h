// Small matrices of any shape. A thread takes one at a time, and works on it where it lies. The
// operands have no lazy view bits.
#pragma once

#include "core/numbers/scaled.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// An operand's matrix for one batch entry.
template <class T, class IO>
struct Strided {
  const IO& io;
  const int operand, rows, columns;
  const int64_t down, across;
  int64_t start = 0;

  CHEXP_INLINE Strided(const IO& scalars, int which, int64_t index)
      : io(scalars),
        operand(which),
        rows(io.launch.operands[which].rows),
        columns(io.launch.operands[which].columns),
        down(io.launch.operands[which].row_stride),
        across(io.launch.operands[which].column_stride) {
    const int64_t* const strides = io.launch.operands[which].batch_strides;
    CHEXP_ROLLED
    for (int axis = io.launch.axes - 1; axis > 0; --axis) {
      start += index % io.launch.extents[axis] * strides[axis];
      index /= io.launch.extents[axis];
    }
    start += index * strides[0];
  }

  CHEXP_INLINE T& operator()(int i, int j) const {
    return io.template at<T>(operand, start + i * down + j * across);
  }

  template <class F>
  CHEXP_INLINE void for_entries(const F& body) const {
    for_range(Bounded<0>(), 0, rows, [&](int i) {
      for_range(Bounded<0>(), 0, columns, [&](int j) { body(i, j); });
    });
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
  static constexpr int max_size_on_gpu = 1;
};

// (A, B) -> A B, which is NaN throughout if a factor is not finite
struct MultiplyRectangular : RectangularTraits {
  static constexpr const char* name = "multiply_rectangular";
  CHEXP_OPERANDS(in_a, in_b, out_product);

  template <class T, class IO>
  static CHEXP_INLINE void run(int64_t index, const IO& io) {
    const Strided<T, IO> a(io, in_a, index), b(io, in_b, index), c(io, out_product, index);
    bool is_finite = true;
    c.for_entries([&](int i, int j) {
      T sum = a(i, 0) * b(0, j);
      for_range(Bounded<0>(), 1, a.columns, [&](int k) { sum = mul_add(a(i, k), b(k, j), sum); });
      c(i, j) = sum, is_finite &= magnitude(sum) <= largest<Real<T>>;
    });
    if (is_finite || (a.is_finite() && b.is_finite())) return;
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
    using M = Strided<T, IO>;
    const M a(io, in_a, index), q(io, out_q, index), r(io, out_r, index), w(io, out_work, index);
    const auto from = [&](int first, const auto& body) {
      for_range(Bounded<0>(), first, a.rows, body);
    };
    // x <- (1 - v v^H) x on the columns from `first` on, where v is column k of w from its diagonal.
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
      const T image = (lead > epsilon<V> * length / 4 ? w(k, k) * (1 / lead) : constant<T>(1)) * length;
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
