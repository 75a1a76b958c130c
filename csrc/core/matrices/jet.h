// A matrix with its derivatives along `Order` directions: a polynomial in as many variables, each
// of which squares to zero. Part p is the derivative along the directions whose bits are set in p.
#pragma once

#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

// It names matrices that live elsewhere.
template <int Order, class T, class S>
class Jet {
 public:
  static constexpr int parts = 1 << Order;
  const S n;

  template <class... Matrices>
  CHEXP_INLINE explicit Jet(S size, Matrices&&... each) : n(size), data_{each.data...} {
    static_assert(sizeof...(each) == parts);
  }

  CHEXP_INLINE InPlace<T, S> operator[](int p) const {
    if constexpr (!on_gpu) return {n, data_[p]};
    // An index would put the pointers on the stack.
    T* data = data_[0];
    for_range(Fixed<parts>(), 1, parts, [&](int k) {
      T* const later = data_[k];
      data = p == k ? later : data;
    });
    return {n, data};
  }

  // This or another. A choice between whole jets would put a GPU's arena on the stack.
  CHEXP_INLINE Jet unless(bool replaced, const Jet& other) const {
    Jet chosen = *this;
    for_index(Fixed<parts>(), [&](int p) {
      T *const own = data_[p], *const others = other.data_[p];
      chosen.data_[p] = replaced ? others : own;
    });
    return chosen;
  }

  // body(p), from the last part down. In that order a product may overwrite a factor.
  template <class F>
  static CHEXP_INLINE void for_parts(const F& body) {
    for_range(Loop(), 0, parts, [&](int k) { body(parts - 1 - k); });
  }

  // body(q) for each part q below p whose directions are among those of p.
  template <class F>
  static CHEXP_INLINE void for_lower_parts(int p, const F& body) {
    for_range(Loop(), 0, parts - 1, [&](int q) {
      if (q != p && (q & p) == q) body(q);
    });
  }

 private:
  using Loop =
      std::conditional_t<Order == 0 || (S::fixed && (on_gpu || Order == 1)), Fixed<0>, Bounded<0>>;
  T* data_[parts];
};

// A jet with matrices of its own.
template <int Order, class T, class S>
class OwnJet : Several<Matrix<T, S>, 1 << Order>, public Jet<Order, T, S> {
  using Matrices = Several<Matrix<T, S>, 1 << Order>;

 public:
  using Jet<Order, T, S>::operator[];
  CHEXP_INLINE explicit OwnJet(S size)
      : OwnJet(size, std::make_integer_sequence<int, 1 << Order>()) {}

 private:
  template <int... P>
  CHEXP_INLINE OwnJet(S size, std::integer_sequence<int, P...>)
      : Matrices(size), Jet<Order, T, S>(size, Matrices::operator[](P)...) {}
};

// c = part p of a b, or with `accumulate` c plus that.
template <int Flags = plain, class M, int Order, class T, class S>
CHEXP_INLINE void multiply_part(M&& c, const Jet<Order, T, S>& a, const Jet<Order, T, S>& b,
                                int p) {
  multiply<Flags>(c, a[0], b[p]);
  a.for_lower_parts(p, [&](int q) { multiply<accumulate>(c, a[p - q], b[q]); });
}

template <int Flags = plain, int Order, class T, class S>
CHEXP_INLINE void multiply_jets(const Jet<Order, T, S>& c, const Jet<Order, T, S>& a,
                                const Jet<Order, T, S>& b) {
  c.for_parts([&](int p) { multiply_part<Flags>(c[p], a, b, p); });
}

template <int Order, class T, class S>
CHEXP_INLINE void copy_where(const Mask<Real<T>>& mask, const Jet<Order, T, S>& to,
                             const Jet<Order, T, S>& from) {
  to.for_parts([&](int p) {
    auto part = to[p];
    copy_where(mask, part, from[p]);
  });
}

// f <- f^2 in the lanes of `mask`, and each direction becomes `shrink` times what it was.
template <int Order, class T, class S, class M>
CHEXP_INLINE void square_where(const Mask<Real<T>>& mask, const Jet<Order, T, S>& f, M&& spare,
                               double shrink) {
  f.for_parts([&](int p) {
    auto part = f[p];
    multiply_part(spare, f, f, p);
    const Real<T> factor(p == 3 ? shrink * shrink : shrink);
    fill_flat(part, [&](int k) {
      return select(mask, p ? spare.data[k] * factor : spare.data[k], part.data[k]);
    });
  });
}

}  // namespace chexp::CHEXP_TARGET
