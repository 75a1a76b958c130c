// The Pair of core/fermions/spins.h in a thread's registers, and the entries that it comes from.
#pragma once

#include "core/fermions/spins.h"
#include "launch.h"

namespace chexp::CHEXP_TARGET {

template <class R>
struct ScalarPair {
  using Scalar = R;
  using P = ScalarPair;
  R parts[4];

  ScalarPair() = default;
  CHEXP_INLINE ScalarPair(R a, R b, R c, R d) : parts{a, b, c, d} {}
  CHEXP_INLINE explicit ScalarPair(R value) : parts{value, value, value, value} {}

  template <class F>
  static CHEXP_INLINE P of(const F& part) {
    return {part(0), part(1), part(2), part(3)};
  }

  template <int Which>
  CHEXP_INLINE Complex<R> number() const {
    return {parts[2 * Which], parts[2 * Which + 1]};
  }
  template <int Which>
  CHEXP_INLINE void store(Complex<R>& to) const {
    to = number<Which>();
  }

  template <int A, int B, int C, int D>
  CHEXP_INLINE P shuffled() const {
    return {parts[A], parts[B], parts[C], parts[D]};
  }

  friend CHEXP_INLINE P operator+(const P& a, const P& b) {
    return of([&](int k) { return a.parts[k] + b.parts[k]; });
  }
  friend CHEXP_INLINE P operator-(const P& a, const P& b) {
    return of([&](int k) { return a.parts[k] - b.parts[k]; });
  }
  friend CHEXP_INLINE P operator*(const P& a, const P& b) {
    return of([&](int k) { return a.parts[k] * b.parts[k]; });
  }
  friend CHEXP_INLINE P mul_add(const P& a, const P& b, const P& c) {
    return of([&](int k) { return std::fma(a.parts[k], b.parts[k], c.parts[k]); });
  }

  CHEXP_INLINE R total() const { return (parts[0] + parts[2]) + (parts[1] + parts[3]); }

  // sum + this^H other, over the first `Count` complex numbers.
  template <int Count>
  CHEXP_INLINE Complex<R> add_overlap(const P& other, const Complex<R>& sum) const {
    const Complex<R> first = conj_mul_add(number<0>(), other.template number<0>(), sum);
    return Count == 1 ? first : conj_mul_add(number<1>(), other.template number<1>(), first);
  }
};

// A place in global memory. Each step is one instruction, which the compiler would take apart.
struct Address {
  uint64_t bits;

  static CHEXP_INLINE Address of(const char* place) { return {__cvta_generic_to_global(place)}; }

  // Volatile, or all addresses would leave the loop over the sources, and fill the registers.
  CHEXP_INLINE Address plus(int a, int b) const {
    Address sum;
    asm volatile("mad.wide.s32 %0, %1, %2, %3;" : "=l"(sum.bits) : "r"(a), "r"(b), "l"(bits));
    return sum;
  }
  CHEXP_INLINE Address plus(int64_t a, int64_t b) const {
    Address sum;
    asm("mad.lo.s64 %0, %1, %2, %3;" : "=l"(sum.bits) : "l"(a), "l"(b), "l"(bits));
    return sum;
  }

  template <class U>
  CHEXP_INLINE U* as() const {
    return static_cast<U*>(__cvta_global_to_generic(bits));
  }
};

template <class U>
struct Entries {
  using Pair = ScalarPair<Real<U>>;
  using Quad = TwoPairs<Pair>;
  Address start;
  int pitch;  // in entries

  CHEXP_INLINE Entries(Address first, const Operand& of)
      : start(first), pitch(static_cast<int>(uint64_t(of.pitch) / sizeof(U))) {}

  CHEXP_INLINE U& operator[](int k) const {
    return *start.plus(pitch, k * int{sizeof(U)}).template as<U>();
  }
  CHEXP_INLINE Pair pair(int k, int distance) const {
    const U first = (*this)[k], second = (*this)[k + distance];
    return {first.re, first.im, second.re, second.im};
  }
  CHEXP_INLINE Quad quad(int k) const {
    const auto from = [&](int first) {
      return Pair::of([&](int j) { return (*this)[first + j]; });
    };
    return {from(k), from(k + 4)};
  }
  CHEXP_INLINE Pair two(int k) const { return pair(k, 1); }
  CHEXP_INLINE void store_two(int k, const Pair& pair) const {
    pair.template store<0>((*this)[k]), pair.template store<1>((*this)[k + 1]);
  }
};

}  // namespace chexp::CHEXP_TARGET
