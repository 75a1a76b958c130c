// A Hermitian matrix R + i A is packed as the real matrix M = R + A. Its product with another that
// commutes with it, packed as M', is packed as R M' + A M'^T: half the work of a complex product.
#pragma once

#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

template <class T, class S>
using Packed = InPlace<Real<T>, S>;

// One that owns the memory of half a complex matrix.
template <class T, class S>
class OwnPacked : Symmetric<T, S>, public Packed<T, S> {
  using View = Packed<T, S>;

 public:
  using View::data, View::n, View::operator();
  CHEXP_INLINE explicit OwnPacked(S size)
      : Symmetric<T, S>(size), View(size, reinterpret_cast<Real<T>*>(Symmetric<T, S>::data)) {}
};

template <class T, class S>
CHEXP_INLINE void pack(Packed<T, S> m, const Matrix<T, S>& h) {
  const T* const from = h.data;
  fill_flat(m, [&](int k) { return from[k].re + from[k].im; });
}

template <class T, class S>
CHEXP_OUTLINE void unpack(Matrix<T, S>& h, const Packed<T, S> m) {
  using V = Real<T>;
  const InPlace<T, S> to(h.n, h.data);
  share_indices(m.n, [&](int i) { to(i, i) = T(m(i, i)); });
  share_pairs(m.n, [&](int i, int j) {
    const V half = m(i, j) * V(0.5), across = m(j, i);
    const T entry(mul_add(V(0.5), across, half), mul_sub(V(0.5), across, half));
    to(i, j) = entry, to(j, i) = conj(entry);
  });
}

// c = left m, or with `accumulates` c plus that. For run-time sizes, but not for 2 and 5.
template <class T, class S>
CHEXP_OUTLINE void multiply_packed(S size, Real<T>* c, const T* left, const Real<T>* m,
                                   bool accumulates) {
  static_assert(!S::team);
  using V = Real<T>;
  const Index n = size;
  constexpr int widest = LaneTraits<V>::registers >= 32 ? 4 : 2;
  detail::for_blocks<4, widest, T>(size, [&](Index row, Index column, auto rows, auto columns) {
    constexpr int Rows = rows.capacity, Columns = columns.capacity;
    V sums[Rows][Columns];
    detail::for_block<Rows, Columns>(
        [&](int i, int j) { sums[i][j] = accumulates ? c[(row + i) * n + column + j] : V(0); });
    const T* const first = left + row * n;
    const V *down = m + column, *across = m + column * n;
    for_index(size, [&](Index k) {
      const auto add = [&](const auto& of_h, const auto& of_m) {
        V right[Columns];
        for_index(columns, [&](int j) { right[j] = loaded_once(of_m(j)); });
        for_index(rows, [&](int i) {
          const V a = loaded_once(of_h(first[i * n + k]));
          for_index(columns,
                    [&](int j) { sums[i][j] = loaded_once(mul_add(a, right[j], sums[i][j])); });
        });
      };
      add([](const T& a) { return a.re; }, [&](Index j) { return down[k * n + j]; });
      add([](const T& a) { return a.im; }, [&](Index j) { return across[j * n + k]; });
    });
    detail::for_block<Rows, Columns>(
        [&](int i, int j) { c[(row + i) * n + column + j] = sums[i][j]; });
  });
}

}  // namespace chexp::CHEXP_TARGET
