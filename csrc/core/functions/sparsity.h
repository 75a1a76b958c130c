// What the signs and zeros of a matrix mean for its exponential.
//
// An entry of exp X sums over the paths between two indices. If no off-diagonal entry is negative,
// nothing cancels, and each entry can be had to a small relative error, however tiny it is. That
// takes care only if short paths do not connect all indices well.
#pragma once

#include "core/functions/cayley_hamilton.h"

namespace chexp::CHEXP_TARGET {

template <class V>
struct Pattern {
  Mask<V> nonnegative;  // off the diagonal
  Mask<V> long_paths;   // may be all that reaches some entries
};

namespace detail {

// How many off-diagonal entries pass a test.
template <class T, class S, class F>
CHEXP_INLINE Real<T> count_off_diagonal(const Matrix<T, S>& x, const F& test) {
  using V = Real<T>;
  return sum_entries<V>(x.n, [&](int i, int j, const V& count) {
    return i == j ? count : count + select(test(x(i, j)), V(1), V(0));
  });
}

template <class T>
CHEXP_INLINE Mask<Real<T>> is_nonnegative(const T& a) {
  using V = Real<T>;
  if constexpr (is_complex<T>)
    return a.im == V(0) && V(0) <= a.re;
  else
    return V(0) <= a;
}

// Any two indices are joined by N - 1 paths of one or two steps that share no entry, so it takes
// that many weak entries to part them.
template <class T, class S>
CHEXP_OUTLINE Mask<Real<T>> has_weak_links(const Matrix<T, S>& x, Real<T> norm_squared) {
  using V = Real<T>;
  V weak = sqrt(norm_squared) * (V(1.0 / 32) / V(static_cast<int>(x.n)));
  if (uses_cayley_hamilton(x.n)) {
    // A wide diagonal makes the terms in that basis cancel.
    for_index(x.n, [&](int i) { weak = max(weak, abs(real(x(i, i))) * V(1.0 / 16)); });
  }
  return count_off_diagonal(x, [&](const T& a) { return real(a) < weak; }) > V(x.n - 2);
}

// Whether most off-diagonal entries are zero, though not all, as in a hopping matrix.
template <class T, class S>
CHEXP_INLINE Mask<Real<T>> is_sparse(const Matrix<T, S>& x) {
  using V = Real<T>;
  const int n = x.n;
  V least = magnitude(x(0, 1));
  for_range(x.n, 2, n, [&](int j) { least = min(least, magnitude(x(0, j))); });
  const auto possible = least == V(0);
  if (!any(possible)) return possible;
  const V filled = count_off_diagonal(x, [](const T& a) { return magnitude(a) > V(0); });
  return possible && filled > V(0) && filled < V(n * (n - 1) / 2);
}

}  // namespace detail

template <class T, class S>
CHEXP_INLINE Pattern<Real<T>> pattern_of(const Matrix<T, S>& x, const Real<T>& norm_squared) {
  using V = Real<T>;
  Pattern<V> pattern{V(0) > V(0), V(0) > V(0)};
  if (x.n < 2) return pattern;
  // For most input the first entry or the first row settles it.
  auto nonnegative = detail::is_nonnegative(x(0, 1));
  for_index(x.n, [&](int i) {
    if (!any(nonnegative)) return;
    for_index(x.n, [&](int j) {
      if (i != j) nonnegative = nonnegative && detail::is_nonnegative(x(i, j));
    });
  });
  pattern.nonnegative = nonnegative;
  if (any(nonnegative)) pattern.long_paths = nonnegative && detail::has_weak_links(x, norm_squared);
  // At the smaller sizes even the shortest series covers the longest path.
  if (!uses_cayley_hamilton(x.n)) pattern.long_paths = pattern.long_paths || detail::is_sparse(x);
  return pattern;
}

}  // namespace chexp::CHEXP_TARGET
