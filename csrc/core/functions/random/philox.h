// Random numbers that are a function of a key and a counter, so that neither the order of the work
// nor its division among lanes, threads or ranks can change them. The generator is Philox4x32-10
// (Salmon, Moraes, Dror and Shaw, SC11). torch_chexp/su/_philox.py gives the same numbers.
#pragma once

#include "core/matrices/array.h"
#include "core/numbers/elementary.h"

namespace chexp::CHEXP_TARGET {

// The numbers of one element of a tensor.
template <class V>
struct Draws {
  Halves<Word<V>> key, element;

  // From two operands of int64.
  template <class IO>
  CHEXP_INLINE Draws(const IO& io, int key_operand, int index_operand)
      : key{io.word(key_operand, 0), io.word(key_operand, 1)},
        element{io.word(index_operand, 0), io.word(index_operand, 1)} {}

  struct Pair {
    V first, second;
  };

  // Independent and uniform in (0, 1), with 52 random bits each, or 31 in single precision.
  CHEXP_INLINE Pair uniform(uint32_t stream, uint32_t number) const {
    using W = Word<V>;
    W a = element.low, b = element.high, c(stream), d(number), low = key.low, high = key.high;
    for_index(Fixed<10>(), [&](int) {
      const Halves<W> p = wide_product(a, 0xD2511F53), q = wide_product(c, 0xCD9E8D57);
      a = q.high ^ b ^ low, b = q.low, c = p.high ^ d ^ high, d = p.low;
      low = low + W(0x9E3779B9), high = high + W(0xBB67AE85);
    });
    return {unit(a, b), unit(c, d)};
  }

  // Gives entries of `a` independent unit normal parts, after Box and Muller. They are never zero.
  // for_chosen(body) calls body(i, j) for each. A CPU core overlaps the same step of several
  // entries, but not the whole chain of each.
  template <class S, class F>
  CHEXP_INLINE void fill_normal(Matrix<Complex<V>, S>& a, const F& for_chosen) const {
    for_chosen([&](int i, int j) {
      const Pair u = uniform(i, j);
      a(i, j) = {u.first, u.second};
    });
    for_chosen([&](int i, int j) { a(i, j).re = real_log(a(i, j).re); });
    for_chosen([&](int i, int j) { a(i, j) = turn(a(i, j).im) * sqrt(V(-2) * a(i, j).re); });
  }

  // exp(2 pi i u)
  static CHEXP_INLINE Complex<V> turn(V u) { return moderate_phase(u * V(2 * pi)); }

 private:
  static CHEXP_INLINE V unit(const Word<V>& leading, [[maybe_unused]] const Word<V>& further) {
    if constexpr (is_single<V>) {
      const V u = (leading_bits(V(0), leading, 31) + V(0.5)) * V(0x1p-31);
      return min(u, V(1 - epsilon<V> / 2));
    } else {
      const V rest = leading_bits(V(0), further, 20) + V(0.5);
      return mul_add(leading_bits(V(0), leading, 32), V(0x1p20), rest) * V(0x1p-52);
    }
  }
};

}  // namespace chexp::CHEXP_TARGET
