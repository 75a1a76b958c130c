// The logarithm near a multiple of the identity. There A = c (1 + X) with a small traceless X, and
// log(1 + X) is a series, which small sizes sum in the Cayley-Hamilton basis.
#pragma once

#include "core/functions/polynomial.h"
#include "core/numbers/scaled.h"

namespace chexp::CHEXP_TARGET {

// t = centre (1 + X), with a traceless X.
template <class T>
struct Centring {
  using V = Real<T>;
  T centre, inverse;
  V size;  // |X|^2

  template <class S>
  CHEXP_INLINE explicit Centring(const Matrix<T, S>& t) {
    T sum = constant<T>(0);
    for_index(t.n, [&](int i) { sum = mul_add(V(1.0 / t.n), t(i, i) - t(0, 0), sum); });
    centre = t(0, 0) + sum, inverse = reciprocal(centre);
    size = sum_entries<V>(
        t.n, [&](int i, int j, const V& total) { return total + abs_squared(entry(t, i, j)); });
  }

  template <class S>
  CHEXP_INLINE T entry(const Matrix<T, S>& t, int i, int j) const {
    return (i == j ? t(i, j) - centre : t(i, j)) * inverse;
  }

  // Whether |X| is at most `most`, and the disc of 1/2 around the centre is clear of the cut.
  CHEXP_INLINE Mask<V> is_within(double most) const {
    return size <= V(most * most) && real(centre) > -abs(imaginary(centre));
  }

  // How many terms that takes. The spare ones serve derivatives, also those that ride in the blocks
  // of a larger matrix.
  CHEXP_INLINE V terms() const {
    return nearest(V(106) / max(V(2), V(-1) - exponent(size))) + V(6);
  }
};

// x <- log(1 + x), or with Derivative e <- its derivative along e.
template <bool Derivative, class T, class S>
CHEXP_OUTLINE void logarithm_series(Matrix<T, S>& x, Matrix<T, S>& e, Real<T> terms) {
  using V = Real<T>;
  const S n = x.n;
  constexpr int max_terms = 80;
  struct Table {
    Scalar<V> values[max_terms];
  };
  static constexpr Table table = [] {
    Table result{};
    for (int k = 1; k < max_terms; ++k) result.values[k] = (k % 2 ? 1.0 : -1.0) / k;
    return result;
  }();
  const auto coefficient = [&](int k) { return T(select(V(k) < terms, V(table.values[k]), V(0))); };
  Matrix<T, S> f(n);
  if constexpr (may_use_cayley_hamilton<S>()) {
    if (uses_cayley_hamilton(n)) {
      const GeneralBasis<T, S> basis(x);
      Residue<Derivative, T, S> series(n);
      CHEXP_ROLLED
      for (int k = greatest(terms) - 1; k >= 0; --k) series.horner_step(basis.c, coefficient(k));
      if constexpr (Derivative) {
        Symmetric<T, S> d(n);
        differential_coefficients(d, series, basis.c, constant<T>(1));
        apply_differential(e, d, x);
      } else {
        basis.evaluate(f, series.r);
        copy(x, f);
      }
      return;
    }
  }
  if constexpr (!S::fixed) {
    Matrix<T, S> df(n);
    matrix_horner<Derivative>(f, &df, x, &e, greatest(terms), coefficient);
    copy(Derivative ? e : x, Derivative ? df : f);
  }
}

}  // namespace chexp::CHEXP_TARGET
