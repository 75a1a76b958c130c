// The matrix squarings that end the exponential.
#pragma once

#include "core/functions/stiff.h"

namespace chexp::CHEXP_TARGET {

// Where a_ii is itself an eigenvalue (A is triangular, or row or column i is empty), exp(a_ii) is
// known. Putting it in at every squaring keeps a slow mode exact beside a fast one.
template <class T, class S>
class KnownDiagonal {
  using V = Real<T>;

 public:
  CHEXP_INLINE explicit KnownDiagonal(const Matrix<T, S>& a) : diagonal_(a.n) {
    fill(diagonal_, [&](int i) { return a(i, i); });
  }

  // Undoes the shift of x, without rounding. Call this before find().
  CHEXP_INLINE void unshift(Matrix<T, S>& x, const V& squarings) const {
    const V share = times_power_of_two(V(1), -squarings);
    share_indices(x.n, [&](int i) { x(i, i) = diagonal_[i] * share; });
  }

  // Keeps only the entries that are eigenvalues, marking the rest with NaN. Says if any are left.
  CHEXP_INLINE bool find(const Matrix<T, S>& x, const V& squarings) {
    return any(squarings > V(2)) && find_among(squarings > V(2), x);
  }

  CHEXP_INLINE void restore(const InPlace<T, S>& f, const V& squarings_left) const {
    const V share = times_power_of_two(V(1), -max(squarings_left, V(0)));
    share_indices(f.n, [&](int i) {
      const auto known = real(diagonal_[i]) == real(diagonal_[i]) && real(f(i, i)) == real(f(i, i));
      f(i, i) = select(known, entry_exp(diagonal_[i] * share), f(i, i));
    });
  }

 private:
  CHEXP_OUTLINE bool find_among(Mask<V> worthwhile, const Matrix<T, S>& x) {
    enum Side { upper, lower };
    const auto triangle = [&](Side side) {
      return sum_rows<V>(x.n, [&](int i) {
        V sum(0);
        for_range(x.n, i + 1, x.n,
                  [&](int j) { sum = sum + magnitude(side == upper ? x(i, j) : x(j, i)); });
        return sum;
      });
    };
    const V lighter_triangle = min(triangle(upper), triangle(lower));
    share_indices(x.n, [&](int i) {
      V row(0), column(0);
      for_index(x.n, [&](int j) {
        if (j == i) return;
        row = row + magnitude(x(i, j));
        column = column + magnitude(x(j, i));
      });
      const auto known = worthwhile && min(lighter_triangle, min(row, column)) == V(0);
      diagonal_[i] = select(known, diagonal_[i], constant<T>(not_a_number));
    });
    bool found = false;
    for_index(x.n, [&](int i) { found = found || any(real(diagonal_[i]) == real(diagonal_[i])); });
    return found;
  }

  Vector<T, S> diagonal_;
};

// f <- f^(2^m). The directions of its derivatives are those of X before, and of 2^m X after.
template <Exponent Kind, int Order, class T, class S>
CHEXP_OUTLINE void square_repeatedly(const Jet<Order, T, S>& f, const KnownDiagonal<T, S>& diagonal,
                                     bool restore, Real<T> squarings) {
  using V = Real<T>;
  Matrix<T, S> next(f.n);
  for (;; squarings = squarings - V(1)) {
    if (Kind == Exponent::general && restore) diagonal.restore(f[0], squarings);
    const auto active = squarings > V(0);
    if (!any(active)) break;
    square_where(active, f, next, /*shrink=*/0.5);
  }
}

// The matrix squarings of a plan. Overwrites the diagonal of x.
template <Exponent Kind, int Order, class T, class S>
CHEXP_INLINE void square_matrices(const Jet<Order, T, S>& f, Matrix<T, S>& x,
                                  KnownDiagonal<T, S>& diagonal, const Scaling<T>& plan) {
  using V = Real<T>;
  if constexpr (Kind == Exponent::general) {
    if (any(plan.stiff)) diagonal.unshift(x, plan.matrix_squarings);
    const V squarings = select(plan.stiff, V(0), plan.matrix_squarings);
    square_repeatedly<Kind>(f, diagonal, diagonal.find(x, squarings), squarings);
    if (any(plan.stiff)) stiff_exponential(f, x, plan);
  } else {
    square_repeatedly<Kind>(f, diagonal, /*restore=*/false, plan.matrix_squarings);
  }
}

}  // namespace chexp::CHEXP_TARGET
