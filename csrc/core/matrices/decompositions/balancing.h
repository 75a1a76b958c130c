// Exact similarities that prepare a matrix for the QR algorithm, whose errors are relative to the
// norm. A permutation makes it block triangular, with irreducible blocks whose large rows come
// first. Powers of two make the rows of each block as large as its columns. The diagonal counts in
// both, so that a nearly triangular block is left alone (James, Langou and Lowery,
// arXiv:1401.5766).
#pragma once

#include "core/matrices/matrix.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {

// It changes only the lanes of `active`.
template <class T, class S>
class Balancing {
  using V = Real<T>;

 public:
  CHEXP_INLINE explicit Balancing(S n) : powers_(n), is_scaled_(V(0) > V(0)) { set_zero(powers_); }

  // a <- D^-1 a D, and `order` becomes the permutation. Says whether any lane needs that.
  CHEXP_OUTLINE bool find(Matrix<T, S>& a, Matrix<T, S>& order, const Mask<V>& active) {
    const S n = a.n;
    Vector<V, S> blocks(n), sizes(n);
    const auto is_sparse = label_blocks(blocks, a, active);
    bool changed = true;
    CHEXP_ROLLED
    for (int round = 0; changed && round < 16 * n; ++round) {
      changed = false;
      for_range(FlatLoop<S>(), 0, n,
                [&](int i) { changed = even_out(a, blocks, sizes, i, active) || changed; });
    }
    V least = sizes[0], most = least;
    for_index(n, [&](int i) { least = min(least, sizes[i]), most = max(most, sizes[i]); });
    const auto is_graded = active && most > least + V(6);
    set_identity(order);
    if (!any(is_sparse || is_graded)) return false;
    fill(sizes, [&](int i) { return blocks[i] * V(4096) - select(is_graded, sizes[i], V(0)); });
    share_indices(n, [&](int i) {
      V rank(0);
      for_index(n, [&](int j) {
        rank = rank + select(j < i ? sizes[j] <= sizes[i] : sizes[j] < sizes[i], V(1), V(0));
      });
      for_index(n, [&](int j) { order(i, j) = T(select(rank == V(j), V(1), V(0))); });
    });
    return true;
  }

  // x <- D^-1 x D, or with `undoes` the reverse.
  CHEXP_INLINE void apply(Matrix<T, S>& x, bool undoes) const {
    if (!any(is_scaled_)) return;
    fill_flat(x, [&](int k) {
      const V power = powers_[k % x.n] - powers_[k / x.n];
      return select(is_scaled_, Scaled<T>(x.data[k], undoes ? -power : power).value(), x.data[k]);
    });
  }

 private:
  // Labels that rise from block to block. Says which lanes may have more than one.
  static CHEXP_INLINE Mask<V> label_blocks(Vector<V, S>& blocks, const Matrix<T, S>& a,
                                           const Mask<V>& active) {
    const S n = a.n;
    auto has_zero = V(0) > V(0);
    for_pairs(n, [&](int i, int j) {
      has_zero = has_zero || min(magnitude(a(i, j)), magnitude(a(j, i))) == V(0);
    });
    set_zero(blocks);
    if (!any(active && has_zero)) return active && has_zero;
    // Warshall's algorithm: whether a chain of entries leads from i to j.
    Matrix<V, S> leads(n);
    fill_flat(leads, [&](int k) {
      return select(active && magnitude(a.data[k]) == V(0), V(k % (n + 1) == 0), V(1));
    });
    for_range(FlatLoop<S>(), 0, n, [&](int k) {
      share_indices(n, [&](int i) {
        if (i == k) return;
        for_index(n, [&](int j) { leads(i, j) = max(leads(i, j), leads(i, k) * leads(k, j)); });
      });
    });
    fill(blocks, [&](int i) {
      V reached(0), member(0);
      for_index(n, [&](int j) {
        reached = reached + leads(i, j);
        member = max(member, leads(i, j) * leads(j, i) * V(j));
      });
      return mul_sub(reached, V(static_cast<int>(n)), member);
    });
    return active && has_zero;
  }

  // Notes the exponent of row i, and scales it against its column if they differ much.
  CHEXP_INLINE bool even_out(Matrix<T, S>& a, const Vector<V, S>& blocks, Vector<V, S>& sizes,
                             int i, const Mask<V>& active) {
    V row(0), column(0);
    for_index(a.n, [&](int j) {
      const auto is_within = blocks[j] == blocks[i];
      row = max(row, select(is_within, larger_part(a(i, j)), V(0)));
      column = max(column, select(is_within, larger_part(a(j, i)), V(0)));
    });
    const V excess = exponent(row) - exponent(column);
    assign(sizes, i, exponent(row));
    const auto is_uneven = active && abs(excess) > V(2);
    if (!any(is_uneven)) return false;
    const V power = select(is_uneven, max(V(-64), min(V(64), halve_down(excess))), V(0));
    const V up = normal_power_of_two(power), down = normal_power_of_two(-power);
    share_indices(a.n, [&](int j) {
      if (j != i) a(i, j) = a(i, j) * down, a(j, i) = a(j, i) * up;
    });
    assign(powers_, i, powers_[i] + power);
    is_scaled_ = is_scaled_ || is_uneven;
    return true;
  }

  Vector<V, S> powers_;  // of two, on the diagonal of D
  Mask<V> is_scaled_;
};

}  // namespace chexp::CHEXP_TARGET
