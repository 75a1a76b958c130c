// Takes powers of two out of the rows and columns of a matrix, so that elimination neither over-
// nor underflows on the way to a result that is in range. It rounds nothing.
#pragma once

#include "core/matrices/matrix.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {

// The old a_ij is 2^(rows[i] + columns[j]) times the new. Ordinary matrices stay as they are.
template <class T, class S>
class Equilibration {
  using V = Real<T>;

 public:
  V total;  // the power of two that the determinant has lost

  CHEXP_INLINE explicit Equilibration(Matrix<T, S>& a) : total(0), rows_(a.n), columns_(a.n) {
    const S n = a.n;
    fill(rows_, [&](int i) { return largest_of(n, [&](int j) { return larger_part(a(i, j)); }); });
    fill(columns_,
         [&](int j) { return largest_of(n, [&](int i) { return larger_part(a(i, j)); }); });
    scaled_ = V(0) > V(0);
    for_index(n, [&](int k) { scaled_ = scaled_ || is_far(rows_[k]) || is_far(columns_[k]); });
    if (any(scaled_))
      take_out_powers(a);
    else
      set_zero(rows_), set_zero(columns_);
  }

  // x <- 2^power times the inverse of the old matrix, if it was the inverse of the new.
  CHEXP_INLINE void restore_inverse(Matrix<T, S>& x, const V& power) const {
    const auto changes = scaled_ || !(power == V(0));
    if (!any(changes)) return;
    fill_flat(x, [&](int k) {
      const Scaled<T> entry(x.data[k], power - columns_[k / x.n] - rows_[k % x.n]);
      return select(changes, entry.value(), x.data[k]);
    });
  }

 private:
  static constexpr int max_power = std::numeric_limits<Scalar<V>>::max_exponent - 2;
  static constexpr int far_power = is_single<V> ? 24 : 200;

  template <class F>
  static CHEXP_INLINE V largest_of(S n, const F& number) {
    V result = number(0);
    for_range(n, 1, n, [&](int k) { result = max(result, number(k)); });
    return result;
  }

  static CHEXP_INLINE Mask<V> is_far(const V& size) {
    return size > V(0) && abs(exponent(size)) > V(far_power);
  }

  // Turns the `sizes` of the columns of `entry` into their powers, and finds those that its rows
  // have left. Returns whether all entries stay in range: in a sparse matrix, any may matter.
  template <class F>
  static CHEXP_INLINE Mask<V> balance(S n, const F& entry, Vector<V, S>& sizes, Vector<V, S>& rows,
                                      int bearable_spread) {
    const V none(-4 * max_power);
    // In powers, as an entry may leave the range between the scaling of its column and of its row.
    const auto in_column = [&](int i, int j) {
      return select(larger_part(entry(i, j)) > V(0), scale_of(entry(i, j)) - sizes[j], none);
    };
    fill(sizes, [&](int j) { return scale_of(sizes[j]); });
    fill(rows, [&](int i) {
      const V power = largest_of(n, [&](int j) { return in_column(i, j); });
      return select(power == none, V(0), power);
    });
    fill_where(largest_of(n, [&](int i) { return -rows[i]; }) <= V(bearable_spread), rows, 0);
    Mask<V> fits = none < V(0);
    for_range(FlatLoop<S>(), 0, n * n, [&](int k) {
      const V power = in_column(k / n, k % n);
      fits = fits && (power == none || power - rows[k / n] > V(-0.75 * max_power));
    });
    return fits;
  }

  // The scales of columns do not change the choice of pivots. Those of rows do, and so they are
  // taken out only if elimination could not bear them, and first only if nothing else fits.
  CHEXP_INLINE void take_out_powers(Matrix<T, S>& a) {
    const S n = a.n;
    Vector<V, S> rows(n), columns(n);
    const auto by_columns = balance(n, a, columns_, rows, 2 * far_power);
    const auto by_rows = balance(n, [&](int j, int i) { return a(i, j); }, rows_, columns, 0);
    fill(rows_, [&](int i) { return select(by_columns, rows[i], rows_[i]); });
    fill(columns_, [&](int j) { return select(by_columns, columns_[j], columns[j]); });
    scaled_ = scaled_ && (by_columns || by_rows);
    fill_where(!scaled_, rows_, 0), fill_where(!scaled_, columns_, 0);
    for_index(n, [&](int k) { total = total + rows_[k] + columns_[k]; });
    fill_flat(a, [&](int k) {
      const V power = max(V(-max_power), min(V(max_power), rows_[k / n] + columns_[k % n]));
      return a.data[k] * normal_power_of_two(-power);
    });
  }

  Vector<V, S> rows_, columns_;
  Mask<V> scaled_;
};

}  // namespace chexp::CHEXP_TARGET
