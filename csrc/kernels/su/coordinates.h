// Between su(N) and its components in the basis T_a = i lambda_a / 2.
//
// Gell-Mann's order has for each k the pairs (j, k) with j < k, each with its symmetric generator
// first, and then the diagonal matrix (1, ... 1, -k, 0, ...) / sqrt(2 k (k + 1)).
#pragma once

#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class V, class S>
struct Components : S::template Storage<V, TracelessShape> {
  const S n;

  CHEXP_INLINE explicit Components(S size)
      : S::template Storage<V, TracelessShape>(size), n(size) {}
  CHEXP_INLINE int rows() const { return 1; }
  CHEXP_INLINE int columns() const { return n * n - 1; }

  CHEXP_INLINE V& of_pair(int j, int k, bool antisymmetric) {
    return this->data[k * k - 1 + 2 * j + antisymmetric];
  }
  CHEXP_INLINE V& of_diagonal(int k) { return this->data[k * (k + 2) - 1]; }
  static CHEXP_INLINE V norm_of_diagonal(int k) { return V(1) / sqrt(V(2 * k * (k + 1))); }
};

struct CoordinateTraits : KernelTraits {
  static constexpr ScratchSize scratch_size{2, 0};
  static constexpr int max_fixed = 3, cost = 1;
};

// (A) -> -2 Re tr(T_a A), for N above one
struct ToVector : CoordinateTraits {
  static constexpr const char* name = "to_vector";
  CHEXP_OPERANDS(in_a, out_v);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> a(n);
    Components<V, S> v(n);
    io.load(in_a, a);
    const V spoilt = nan_unless_finite(a);
    share_pairs(n, [&](int j, int k) {
      const T upper = a(j, k) - conj(a(k, j));
      v.of_pair(j, k, false) = upper.im + spoilt, v.of_pair(j, k, true) = upper.re + spoilt;
    });
    share_range(n, 1, n, [&](int k) {
      const V unit = V(2) * v.norm_of_diagonal(k);
      V sum = mul_sub(unit * V(k), a(k, k).im, spoilt);
      for_index(n, [&](int j) { sum = j < k ? mul_add(unit, a(j, j).im, sum) : sum; });
      v.of_diagonal(k) = sum;
    });
    io.store(out_v, v);
  }
};

// (a tensor like the result, v) -> the sum of v_a T_a, for N above one
struct ToMatrix : CoordinateTraits {
  static constexpr const char* name = "to_matrix";
  CHEXP_OPERANDS(in_like, in_v, out_a);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> a(n);
    Components<V, S> v(n);
    io.load(in_v, v);
    share_pairs(n, [&](int j, int k) {
      a(j, k) = T(v.of_pair(j, k, true), v.of_pair(j, k, false)) * V(0.5);
      a(k, j) = -conj(a(j, k));
    });
    share_indices(n, [&](int j) {
      V sum(0);
      for_range(n, 1, n, [&](int k) {
        if (k >= j) sum = mul_add(v.norm_of_diagonal(k) * V(k > j ? 1 : -k), v.of_diagonal(k), sum);
      });
      a(j, j) = T(V(0), sum);
    });
    fill_where(!(nan_unless_finite(a) == V(0)), a, not_a_number);
    io.store(out_a, a);
  }
};

using Kernels = KernelList<ToVector, ToMatrix>;

}  // namespace chexp::CHEXP_TARGET
