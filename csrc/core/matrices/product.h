// Matrix products. The result must not alias a factor.
#pragma once

#include "core/limits.h"
#include "core/matrices/matrix.h"

namespace chexp::CHEXP_TARGET {

// Flags that say which product is meant.
enum Product {
  plain = 0,
  adjoint_left = 1,   // a^H b
  adjoint_right = 2,  // a b^H
  accumulate = 4,     // added to the result
  hermitian = 8,      // known to be Hermitian, so only half is computed
};

// Indices of the width of an address save the CPU a conversion, and cost the GPU two instructions.
using Index = std::conditional_t<on_gpu, int, int64_t>;

namespace detail {

template <int Rows, int Columns, class F>
CHEXP_INLINE void for_block(const F& body) {
  CHEXP_LOOP(Fixed<Rows>, i, 0, Rows, CHEXP_LOOP(Fixed<Columns>, j, 0, Columns, body(i, j)))
}

// The Rows x Columns entries of the result from (row, column) on, kept in registers throughout.
// The pointers are not `restrict`, or the compiler would hold on to a factor, and spill it.
// A team's blocks may reach past the edge, where they repeat the last row or column.
template <int Flags, int Rows, int Columns, class T, class S>
CHEXP_INLINE void multiply_block(S n, T* c, const T* a, const T* b, Index row, Index column) {
  T sum[Rows][Columns] = {};
  const Index stride = n;
  const auto inside = [&](Index i) { return S::team && n % 2 && i >= n ? stride - 1 : i; };
  const auto left = [&](int i, int k) -> const T& {
    return Flags & adjoint_left ? a[k * stride + inside(row + i)] : a[inside(row + i) * stride + k];
  };
  const auto right = [&](int k, int j) -> T {
    return loaded_once(Flags & adjoint_right ? b[inside(column + j) * stride + k]
                                             : b[k * stride + inside(column + j)]);
  };
  const auto add_term = [&](int k) {
    for_block<Rows, Columns>([&](int i, int j) {
      if constexpr (Flags & adjoint_left)
        sum[i][j] = conj_mul_add(left(i, k), right(k, j), sum[i][j]);
      else if constexpr (Flags & adjoint_right)
        sum[i][j] = conj_mul_add(right(k, j), left(i, k), sum[i][j]);
      else
        sum[i][j] = mul_add(left(i, k), right(k, j), sum[i][j]);
    });
  };
  for_block<Rows, Columns>([&](int i, int j) {
    if constexpr (Flags & accumulate)
      sum[i][j] = c[inside(row + i) * stride + inside(column + j)];
    else if constexpr (Flags & adjoint_left)
      sum[i][j] = conj_mul(left(i, 0), right(0, j));
    else if constexpr (Flags & adjoint_right)
      sum[i][j] = conj_mul(right(0, j), left(i, 0));
    else
      sum[i][j] = left(i, 0) * right(0, j);
  });
  for_range(InnerLoop<S>(), Flags & accumulate ? 0 : 1, n, add_term);
  for_block<Rows, Columns>([&](int i, int j) {
    if (S::team && n % 2 && (row + i >= n || column + j >= n)) return;
    c[(row + i) * stride + column + j] = sum[i][j];
  });
}

// Cuts 0..n into pieces of length Block, and of Block - 1 at the end.
template <int Block, class F>
CHEXP_INLINE void for_pieces(int n, const F& body) {
  const int short_pieces = (Block - n % Block) % Block;
  int start = 0;
  for (; start < n - short_pieces * (Block - 1); start += Block) body(start, Fixed<Block>());
  for (; start < n; start += Block - 1) body(start, Fixed<Block - 1>());
}

template <int Flags, int Row = 0, class T, class S>
CHEXP_INLINE void multiply_unrolled(S n, T* c, const T* a, const T* b) {
  if constexpr (Flags & hermitian) {
    if (Row % 2 == 0) n.pause();
    multiply_block<Flags, 1, S::capacity - Row>(n, c, a, b, Row, Row);
    if constexpr (Row + 1 < S::capacity) multiply_unrolled<Flags, Row + 1>(n, c, a, b);
  } else {
    // With registers for the whole product, each entry of a factor is loaded only once.
    constexpr bool has_wide_vectors = LaneTraits<Real<T>>::registers >= 32;
    n.pause();
    if constexpr (has_wide_vectors && S::capacity == 3) {
      multiply_block<Flags, 3, 3>(n, c, a, b, 0, 0);
    } else {
      for_range(FlatLoop<S>(), 0, n,
                [&](int i) { multiply_block<Flags, 1, S::capacity>(n, c, a, b, i, 0); });
    }
    if (has_wide_vectors || S::capacity > 3) n.pause();
  }
}

// body(row, column, rows, columns) for blocks that cover a matrix of a run-time size.
template <int Rows, int Columns, class T, class S, class F>
CHEXP_INLINE void for_blocks(S n, const F& body) {
  if constexpr (S::team) {
    // Blocks of 2 x 2 halve the traffic to shared memory.
    n.share_blocks([&](int row, int column) { body(row, column, Fixed<2>(), Fixed<2>()); });
  } else if (LaneTraits<Real<T>>::registers == 0 || n == 1) {
    for_entries(n, [&](int i, int j) { body(i, j, Fixed<1>(), Fixed<1>()); });
  } else if constexpr (LaneTraits<Real<T>>::registers > 0) {
    for_pieces<Rows>(n, [&](int row, auto rows) {
      for_pieces<Columns>(n, [&](int column, auto columns) {
        n.pause();
        body(row, column, rows, columns);
      });
    });
  }
}

template <int Flags, class T, class S>
CHEXP_OUTLINE void multiply_blocked(S n, T* c, const T* a, const T* b) {
  constexpr int block = LaneTraits<Real<T>>::registers >= 32 || !is_complex<T> ? 3 : 2;
  if constexpr (S::fixed) {
    multiply_unrolled<Flags>(n, c, a, b);
  } else {
    for_blocks<block, block, T>(n, [&](int row, int column, auto rows, auto columns) {
      if ((Flags & hermitian) && column < row) return;
      multiply_block<Flags, rows.capacity, columns.capacity>(n, c, a, b, row, column);
    });
  }
}

// Inlined, the products of a large team would make most of its code, and of the time to compile.
template <int Flags, class T, class S>
CHEXP_CALLED void multiply_in_team(S n, T* c, const T* a, const T* b) {
  multiply_blocked<Flags>(n, S::in_arena(c), S::in_arena(a), S::in_arena(b));
}

}  // namespace detail

// Completes a Hermitian matrix from its upper triangle.
template <class T, class S>
CHEXP_INLINE void mirror(Matrix<T, S>& a) {
  share_indices(a.n, [&](int i) { a(i, i) = T(real(a(i, i))); });
  share_pairs(a.n, [&](int i, int j) { a(j, i) = conj(a(i, j)); });
}

// c = a b, for any arrays with entries `data` in rows.
template <int Flags = plain, template <class, class> class M, class T, class S, class A, class B>
CHEXP_INLINE void multiply(M<T, S>& c, const A& a, const B& b) {
  // Beyond these sizes a call costs little, and inlining would multiply the time of a build.
  if constexpr (S::fixed && S::capacity <= (Flags & hermitian ? 4 : 2)) {
    detail::multiply_unrolled<Flags>(c.n, c.data, a.data, b.data);
  } else if constexpr (S::team && S::capacity > max_cayley_hamilton_size) {
    detail::multiply_in_team<Flags>(c.n.without_arena(), c.data, a.data, b.data);
  } else {
    detail::multiply_blocked<Flags>(c.n, c.data, a.data, b.data);
  }
  if constexpr (Flags & hermitian) mirror(c);
}

// result = a b' + a' b, the derivative of a b.
template <int Flags = plain, class T, class S, class A, class B>
CHEXP_INLINE void product_rule(Matrix<T, S>& result, const A& a, const A& da, const B& b,
                               const B& db) {
  multiply<Flags>(result, a, db);
  multiply<Flags | accumulate>(result, da, b);
}

}  // namespace chexp::CHEXP_TARGET
