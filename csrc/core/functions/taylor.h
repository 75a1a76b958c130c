// Taylor polynomials by the Paterson-Stockmeyer scheme: Horner's rule in Z^4. Above
// max_cayley_hamilton_size this takes fewer matrix products than the Cayley-Hamilton basis.
#pragma once

#include "core/functions/scaling.h"
#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

// Z, Z^2, Z^3 and Z^4.
template <class T, class S>
struct FourPowers {
  const Matrix<T, S>& first;
  Matrix<T, S> second, third, fourth;

  CHEXP_INLINE explicit FourPowers(const Matrix<T, S>& z)
      : first(z), second(z.n), third(z.n), fourth(z.n) {}

  template <int Flags>
  CHEXP_INLINE void compute() {
    multiply<Flags>(second, first, first);
    multiply<Flags>(third, second, first);
    multiply<Flags>(fourth, second, second);
  }
};

// The series sum_k Z^k / (d(1) d(2) ... d(k)) in nested form, so that no coefficient underflows.
// This is block b of it: 1 + w_0 Z + w_1 Z^2 + w_2 Z^3 + w_3 Z^4 (block b + 1).
template <class T>
struct TaylorBlock {
  using V = Real<T>;
  const T *first, *second, *third;
  V w[4];

  // Lanes with no more than b blocks get zeros, which leaves them the identity.
  template <class S, class D>
  CHEXP_INLINE TaylorBlock(const FourPowers<T, S>& z, int b, const V& blocks, const D& divisor)
      : first(z.first.data), second(z.second.data), third(z.third.data) {
    Scalar<V> product = 1;
    for_index(Fixed<4>(), [&](int k) {
      product *= divisor(4 * b + k + 1);
      w[k] = select(blocks > V(b), V(1 / product), V(0));
    });
  }

  // Entry k of the block without its leading 1. `rest` is that of Z^4 times the next block.
  CHEXP_INLINE T operator()(Index k, const T& rest) const {
    const T high = mul_add(w[2], third[k], w[3] * rest);
    return mul_add(w[0], first[k], mul_add(w[1], second[k], high));
  }

  template <class S>
  CHEXP_OUTLINE void sum(Matrix<T, S>& result, const Matrix<T, S>& rest) const {
    const TaylorBlock block = *this;
    const T* in = rest.data;
    T* out = result.data;
    share_flat(result.n, [&](int k) { out[k] = block(k, in[k]); });
  }
};

// The blocks alternate between f and `spare`, so that block 0 ends in f.
template <int Flags, class T, class S, class D>
CHEXP_INLINE void taylor_sum(Matrix<T, S>& f, Matrix<T, S>& spare, const FourPowers<T, S>& z,
                             const Real<T>& blocks, const D& divisor) {
  const int last = greatest(blocks) - 1;
  for (int b = last; b >= 0; --b) {
    const TaylorBlock<T> block(z, b, blocks, divisor);
    auto&& sum = either(b % 2, spare, f);
    if (b == last)
      block.sum(sum, z.fourth);
    else
      multiply<Flags>(sum, z.fourth, either(b % 2, f, spare), block);
    add_to_diagonal(sum, Real<T>(1));
  }
}

// The degree for exp(X). For large N the Frobenius norm lies far above the rate at which the powers
// of X grow, and X^4 tells that rate better. The value needs only half of the extra degree.
template <bool Derivative, class T, class S>
CHEXP_INLINE Real<T> taylor_degree(const Matrix<T, S>& fourth_power, const Scaling<T>& plan) {
  using V = Real<T>;
  const V rate_squared = max(sqrt(sqrt(norm_squared(fourth_power))), plan.norm_squared * V(0.25));
  const V extra =
      Derivative ? plan.extra_degree : V(4) * halve_down(plan.extra_degree * V(0.25) + V(1));
  return series_degree(min(rate_squared, plan.norm_squared)) + extra;
}

struct ExpDivisor {
  constexpr int operator()(int k) const { return k; }
};

// f = exp(X)
template <class T, class S>
CHEXP_OUTLINE void taylor_exponential(Matrix<T, S>& f, const Matrix<T, S>& x,
                                      const Scaling<T>& plan) {
  FourPowers<T, S> powers(x);
  powers.template compute<plain>();
  Matrix<T, S> spare(x.n);
  taylor_sum<plain>(f, spare, powers,
                    taylor_degree<value_only>(powers.fourth, plan) * Real<T>(0.25), ExpDivisor());
}

// f = exp(i H) = cos H + i sin H, in which every product is Hermitian.
template <class T, class S>
CHEXP_OUTLINE void taylor_unitary(Matrix<T, S>& f, const Matrix<T, S>& h, const Scaling<T>& plan) {
  using V = Real<T>;
  Matrix<T, S> square(h.n), sine(h.n), spare(h.n);
  multiply<hermitian>(square, h, h);
  FourPowers<T, S> powers(square);
  powers.template compute<hermitian>();
  const V blocks = halve_down(taylor_degree<value_only>(powers.second, plan) * V(0.25) + V(1));
  taylor_sum<hermitian>(f, spare, powers, blocks, [](int k) { return -2 * k * (2 * k + 1); });
  multiply<hermitian>(sine, h, f);
  taylor_sum<hermitian>(f, spare, powers, blocks, [](int k) { return -2 * k * (2 * k - 1); });
  fill(f, [&](int i, int j) { return f(i, j) + times_i(sine(i, j)); });
}

// e <- the derivative of exp at X along e. Also f = exp(X), if `with_value`.
template <class T, class S>
CHEXP_OUTLINE void taylor_derivative(Matrix<T, S>& e, Matrix<T, S>& f, const Matrix<T, S>& x,
                                     const Scaling<T>& plan, bool with_value) {
  using V = Real<T>;
  FourPowers<T, S> z(x), dz(e);
  z.template compute<plain>();
  product_rule(dz.second, x, e, x, e);
  product_rule(dz.third, z.second, dz.second, x, e);
  product_rule(dz.fourth, z.second, dz.second, z.second, dz.second);

  Matrix<T, S> spare(x.n), df(x.n);
  const V blocks = taylor_degree<with_derivative>(z.fourth, plan) * V(0.25);
  const int last = greatest(blocks) - 1;
  for (int b = last; b >= 0; --b) {
    const TaylorBlock<T> block(z, b, blocks, ExpDivisor()), change(dz, b, blocks, ExpDivisor());
    auto&& sum = either(b % 2, spare, f);
    auto&& next = either(b % 2, f, spare);
    auto&& slope = either(b > 0, df, e);
    if (b == last) {
      change.sum(slope, dz.fourth);
      block.sum(sum, z.fourth);
    } else {
      multiply(sum, z.fourth, df);  // half of the product rule, kept here for a moment
      const T* half = sum.data;
      multiply(slope, dz.fourth, next,
               [=](Index k, const T& other_half) { return change(k, half[k] + other_half); });
      if (b == 0 && !with_value) break;
      multiply(sum, z.fourth, next, block);
    }
    add_to_diagonal(sum, V(1));
  }
}

}  // namespace chexp::CHEXP_TARGET
