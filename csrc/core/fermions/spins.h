// Spinors and gamma matrices, in the basis of DeGrand and Rossi.
//
// A spinor has an upper and a lower chirality, of d / 2 spins each, and in those blocks
//
//     gamma_mu = [[0, sigma_mu], [sigma_mu^H, 0]].
//
// The unit of all arithmetic is one colour of one chirality. It is held in a `Pair` of complex
// numbers, as (re, im, re, im), which the back end defines. In two dimensions its second is idle.
// A `Quad` is two pairs, on which each operation acts alike.
#pragma once

#include "core/matrices/size.h"
#include "core/numbers/complex.h"

namespace chexp::CHEXP_TARGET {

// The Quad of a back end that has no register for one.
template <class Pair>
struct TwoPairs {
  using Scalar = typename Pair::Scalar;
  using Q = TwoPairs;
  static constexpr bool is_one_register = false;
  Pair first, second;

  TwoPairs() = default;
  CHEXP_INLINE TwoPairs(const Pair& low, const Pair& high) : first(low), second(high) {}
  CHEXP_INLINE TwoPairs(Scalar a, Scalar b, Scalar c, Scalar d)
      : first(a, b, c, d), second(first) {}
  CHEXP_INLINE explicit TwoPairs(Scalar value) : first(value), second(value) {}

  CHEXP_INLINE Pair low() const { return first; }
  CHEXP_INLINE Pair high() const { return second; }
  template <int... K>
  CHEXP_INLINE Q shuffled() const {
    return {first.template shuffled<K...>(), second.template shuffled<K...>()};
  }

  friend CHEXP_INLINE Q operator+(const Q& a, const Q& b) {
    return {a.first + b.first, a.second + b.second};
  }
  friend CHEXP_INLINE Q operator-(const Q& a, const Q& b) {
    return {a.first - b.first, a.second - b.second};
  }
  friend CHEXP_INLINE Q operator*(const Q& a, const Q& b) {
    return {a.first * b.first, a.second * b.second};
  }
  friend CHEXP_INLINE Q mul_add(const Q& a, const Q& b, const Q& c) {
    return {mul_add(a.first, b.first, c.first), mul_add(a.second, b.second, c.second)};
  }
};

// A matrix with one entry of +-1 or +-i in each row. Real number k of its product with a pair is
// number k ^ exchange of that, with a sign.
struct SpinMatrix {
  int exchange, signs[4];
  int adjoint_sign;  // it is Hermitian or anti-Hermitian
};

constexpr SpinMatrix sigma(int d, int mu) {
  if (mu == (d == 2 ? 0 : 3)) return {0, {1, 1, 1, 1}, 1};
  if (d == 2) return {1, {1, -1, 1, -1}, -1};   // -i
  if (mu == 0) return {3, {-1, 1, -1, 1}, -1};  // [[0, i], [i, 0]]
  if (mu == 1) return {2, {-1, -1, 1, 1}, -1};  // [[0, -1], [1, 0]]
  return {1, {-1, 1, 1, -1}, -1};               // [[i, 0], [0, -i]]
}

// sum + factor sigma_mu x, with the imaginary parts of x times `Im`
template <int D, int Mu, int Im = 1, class Pair, class R>
CHEXP_INLINE Pair add_sigma(R factor, const Pair& x, const Pair& sum) {
  constexpr SpinMatrix m = sigma(D, Mu);
  constexpr int e = m.exchange;
  constexpr int even = e % 2 ? Im : 1, odd = e % 2 ? 1 : Im;
  const Pair signs(R(m.signs[0] * even), R(m.signs[1] * odd), R(m.signs[2] * even),
                   R(m.signs[3] * odd));
  return mul_add(signs * Pair(factor), x.template shuffled<e, 1 ^ e, 2 ^ e, 3 ^ e>(), sum);
}

// factor i x
template <class Pair, class R>
CHEXP_INLINE Pair times_i(R factor, const Pair& x) {
  return Pair(-factor, factor, -factor, factor) * x.template shuffled<1, 0, 3, 2>();
}

// The spinor [spin, colour] of one site, in memory that `Entries` reads.
template <int D, class S, class Entries>
struct Spinor {
  S n;
  Entries entries;

  CHEXP_INLINE auto chirality(int which, int colour) const {
    return entries.pair(which * (D / 2) * n + colour, D == 4 ? int(n) : 0);
  }

  // Both chiralities.
  CHEXP_INLINE auto spins(int colour) const {
    return typename Entries::Quad(chirality(0, colour), chirality(1, colour));
  }

  // The h for which (1 + sign gamma_mu) psi = (h, sign sigma_mu^H h).
  template <int Mu, class R>
  CHEXP_INLINE auto projected(R sign, int colour) const {
    return add_sigma<D, Mu>(sign, chirality(1, colour), chirality(0, colour));
  }
};

template <int D, class S, class Entries>
CHEXP_INLINE Spinor<D, S, Entries> spinor_of(S n, const Entries& entries) {
  return {n, entries};
}

// A link or spinor in registers, which a warp loads or stores together.
template <class T, int Count>
struct WholeBlock {
  T data[Count];

  CHEXP_INLINE T& operator[](int k) { return data[k]; }
  CHEXP_INLINE const T& operator[](int k) const { return data[k]; }
};

// How many colours of a result are summed together, in registers.
template <class S>
constexpr int tile_colours = S::fixed  ? S::capacity
                             : S::team ? 1
                                       : 4;

// Some successive colours. Past the last one they repeat it.
template <class S>
struct Colours {
  static constexpr int count = tile_colours<S>;
  S n;
  int first;

  CHEXP_INLINE int operator[](int k) const {
    return count == 1 || S::fixed || first + k < n ? first + k : n - 1;
  }
  template <class F>
  static CHEXP_INLINE void each(const F& body) {
    for_index(Fixed<count>(), body);
  }
};

template <class S, class F>
CHEXP_INLINE void for_colour_tiles(S n, const F& body) {
  CHEXP_ROLLED
  for (int first = 0; first < n; first += tile_colours<S>)
    body(Colours<S>{n, S::fixed ? 0 : first});
}

// The same for steps that a team may take together.
template <class S, class F>
CHEXP_INLINE void share_colour_tiles(S n, const F& body) {
  if constexpr (S::team)
    share_indices(n, [&](int first) { body(Colours<S>{n, first}); });
  else
    for_colour_tiles(n, body);
}

// Those colours of a spinor.
template <class Quad, class S>
struct SpinorTile {
  Colours<S> colours;
  Quad spins[tile_colours<S>] = {};
};

}  // namespace chexp::CHEXP_TARGET
