// The Cayley-Hamilton method (Rindlisbacher, arXiv:2404.07704, sections II and III).
//
// A traceless N x N matrix X is a root of p(x) = x^N + sum_{i<N-1} c_i x^i, so a power series f at
// X equals its remainder modulo p, sum_{i<N} r_i X^i. One more division gives the derivative. If
//
//     f = r + p q  (mod p^2),
//
// then the divided difference (f(x) - f(y)) / (x - y) equals r[x, y] + p[x, y] q(x) modulo p(x) and
// p(y). Its coefficients are the paper's r_ij, with df = sum_ij r_ij X^i dX X^j. Carrying q instead
// of r_ij through the iteration makes a step cost O(N) and a squaring O(N^2).
//
// The monomial basis is well conditioned only for small X and moderate N; callers see to it.
#pragma once

#include "core/limits.h"
#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

// Whether series go through this basis, and so have r_ij to keep for their derivatives.
constexpr bool uses_cayley_hamilton(int n) { return n >= 2 && n <= max_cayley_hamilton_size; }

// False spares the build the code for the basis, for a size type that is never small enough.
template <class S>
constexpr bool may_use_cayley_hamilton() {
  if constexpr (S::fixed)
    return uses_cayley_hamilton(S::capacity);
  else
    return uses_cayley_hamilton(S::least_above_one);
}

// Values of the template parameters `Derivative` and `Traceless`.
constexpr bool with_derivative = true, value_only = false;
constexpr bool traceless = true, any_trace = false;

// Newton's identities: c_0 .. c_{N-1} from the traces of X^2 .. X^N, held in traces[1 .. N-1].
template <class C, class S>
CHEXP_INLINE void characteristic_polynomial(Vector<C, S>& c, const Vector<C, S>& traces) {
  using V = Real<C>;
  const S n = c.n;
  alone(n, [&] {
    c[n - 1] = constant<C>(0);
    for_range(InnerLoop<S>(), 2, n + 1, [&](int k) {
      C sum = traces[k - 1];
      for_range(InnerLoop<S>(), 2, k - 1,
                [&](int i) { sum = mul_add(traces[i - 1], c[n - k + i], sum); });
      c[n - k] = sum * (V(-1) / V(k));
    });
  });
}

// h <- x h + term (mod p): one step of the iteration. Returns the multiple of p that was dropped.
template <bool Traceless = traceless, class T, class C, class S>
CHEXP_INLINE T times_x(Vector<T, S>& h, const Vector<C, S>& c, const T& term) {
  const S n = h.n;
  const T carry = h[n - 1];
  alone(n, [&] {
    for_range(n, 1, n, [&](int step) {
      const int i = n - step;
      h[i] = Traceless && step == 1 ? h[i - 1] : mul_sub(c[i], carry, h[i - 1]);
    });
    h[0] = mul_sub(c[0], carry, term);
  });
  return carry;
}

// A polynomial modulo p, or, with Derivative, modulo p^2.
template <bool Derivative, class T, class S>
struct Residue {
  Vector<T, S> r, q;

  CHEXP_INLINE explicit Residue(S n) : r(n), q(n) {
    set_zero(r);
    if constexpr (Derivative) set_zero(q);
  }

  // f <- x f + term
  template <bool Traceless = traceless, class C>
  CHEXP_INLINE void horner_step(const Vector<C, S>& c, const T& term) {
    const T carry = times_x<Traceless>(r, c, term);
    if constexpr (Derivative) times_x<Traceless>(q, c, carry);
  }

  // f <- (constant + slope x) f
  template <class C>
  CHEXP_INLINE void times_linear(const Vector<C, S>& c, const T& constant_term,
                                 const Real<T>& slope) {
    const int n = r.n;
    const auto step = [&](Vector<T, S>& h, const T& term) {
      const T carry = h[n - 1];
      alone(r.n, [&] {
        for_range(r.n, 1, n + 1, [&](int count) {
          const int i = n - count;
          const T below = i ? h[i - 1] : term;
          h[i] = mul_add(constant_term, h[i],
                         (count == 1 ? below : mul_sub(c[i], carry, below)) * slope);
        });
      });
      return carry;
    };
    [[maybe_unused]] const T carry = step(r, constant<T>(0));
    if constexpr (Derivative) step(q, carry);
  }

  // f <- entry(f, g), coefficient by coefficient.
  template <class F>
  CHEXP_INLINE void combine(const Residue& g, const F& entry) {
    fill(r, [&](int i) { return entry(r[i], g.r[i]); });
    if constexpr (Derivative) fill(q, [&](int i) { return entry(q[i], g.q[i]); });
  }
};

// f <- f^2 in the lanes of `mask`: the paper's product rule. (r + p q)^2 = r^2 + 2 p q r (mod p^2).
template <bool Derivative, class T, class C, class S>
CHEXP_INLINE void square_coefficients(Residue<Derivative, T, S>& f, const Vector<C, S>& c,
                                      const Mask<Real<T>>& mask) {
  const S n = c.n;
  Residue<Derivative, T, S> square(n);
  for_range(n, 1, n + 1, [&](int step) {
    if (step > 1) square.horner_step(c, constant<T>(0));
    const T factor = f.r[n - step];
    fill(square.r, [&](int i) { return mul_add(factor, f.r[i], square.r[i]); });
    if constexpr (Derivative) {
      const T twice = factor + factor;
      fill(square.q, [&](int i) { return mul_add(twice, f.q[i], square.q[i]); });
    }
  });
  f.combine(square, [&](const T& old, const T& now) { return select(mask, now, old); });
}

// The r_ij of f, times `factor`. The coefficient of y^j in p[x, y] is the Horner polynomial
// p_j(x) = x p_{j+1}(x) + c_{j+1}, with p_{N-1} = 1.
template <bool Traceless = traceless, class T, class C, class S>
CHEXP_INLINE void differential_coefficients(Symmetric<T, S>& d,
                                            const Residue<with_derivative, T, S>& f,
                                            const Vector<C, S>& c, const T& factor) {
  const S n = c.n;
  Vector<T, S> column(n);
  fill(column, [&](int i) { return f.q[i]; });
  for_range(n, 1, n + 1, [&](int step) {
    const int j = n - step;
    if (step > 1) times_x<Traceless>(column, c, constant<T>(0));
    if (step > (Traceless ? 2 : 1)) {
      fill(column, [&](int i) { return mul_add(c[j + 1], f.q[i], column[i]); });
    }
    share_range(n, 0, j + 1, [&](int i) {
      d(i, j) = factor * (i + j + 1 < n ? column[i] + f.r[i + j + 1] : column[i]);
    });
  });
}

template <class S>
constexpr int basis_capacity =
    S::capacity < max_cayley_hamilton_size ? S::capacity : max_cayley_hamilton_size;

// body(Fixed<count>()), so that a sum over the basis unrolls even where N is a run-time size.
template <int Count, int Least = 1, class F>
CHEXP_INLINE void with_fixed_count(int count, const F& body) {
  if constexpr (Count > Least) {
    if (count < Count) return with_fixed_count<Count - 1, Least>(count, body);
  }
  body(Fixed<Count>());
}

// body(Fixed<n>()), for an n that uses the basis.
template <class S, class F>
CHEXP_INLINE void with_basis_size(S n, const F& body) {
  if constexpr (S::fixed)
    body(Fixed<S::capacity>());
  else
    with_fixed_count<basis_capacity<S>, S::least_above_one>(n, body);
}

// sum_{k < count} weight(k) term(k), the small terms first.
template <int Count, class W, class M>
CHEXP_INLINE auto weighted_sum(Fixed<Count> count, const W& weight, const M& term) {
  auto total = weight(Count - 1) * term(Count - 1);
  for_range(count, 2, Count + 1,
            [&](int step) { total = mul_add(weight(Count - step), term(Count - step), total); });
  return total;
}

// e <- sum_ij r_ij X^i e X^j. The sums over j take the place of their terms, which keeps N matrices
// alive instead of N + 2. Horner's rule then sums over i.
template <class T, class S>
CHEXP_INLINE void apply_differential(Matrix<T, S>& e, const Symmetric<T, S>& d,
                                     const Matrix<T, S>& x) {
  const S n = x.n;
  Several<Matrix<T, S>, basis_capacity<S> - 1> others(n);
  const auto term = [&](int j) -> decltype(auto) {
    auto&& other = others[j > 0 ? j - 1 : 0];
    return either(j == 0, e, other);
  };
  for_range(InnerLoop<S>(), 1, n, [&](int j) {
    auto&& product = term(j);
    multiply(product, term(j - 1), x);
  });

  with_basis_size(n, [&](auto count) {
    constexpr int terms = decltype(count)::capacity;
    T* entries[terms];
    for_index(count, [&](int j) { entries[j] = term(j).data; });
    share_flat(n, [&](int place) {
      T old[terms];
      for_index(count, [&](int j) { old[j] = entries[j][place]; });
      for_index(count, [&](int i) {
        entries[i][place] = weighted_sum(
            count, [&](int j) -> const T& { return d(i, j); },
            [&](int j) -> const T& { return old[j]; });
      });
    });
  });

  for_range(InnerLoop<S>(), 1, n, [&](int step) {
    auto&& sum = term(n - 1 - step);
    multiply<accumulate>(sum, x, term(n - step));
  });
}

// The powers of a traceless X that it takes to find p and to evaluate a remainder. Those up to
// N / 2 are enough, since the rest appear only in traces and under one common factor.
template <class T, class S>
class GeneralBasis {
 public:
  Vector<T, S> c;

  CHEXP_INLINE explicit GeneralBasis(const Matrix<T, S>& x) : c(x.n), x_(x), higher_(x.n) {
    const S n = x.n;
    for_range(InnerLoop<S>(), 2, highest() + 1, [&](int k) {
      auto&& product = higher_[k - 2];
      multiply(product, power(k / 2), power(k - k / 2));
    });
    Vector<T, S> traces(n);
    for_range(InnerLoop<S>(), 2, n + 1, [&](int k) {
      assign(traces, k - 1,
             k <= highest() ? trace(power(k)) : trace_of_product(power(k / 2), power(k - k / 2)));
    });
    characteristic_polynomial(c, traces);
  }

  CHEXP_INLINE int highest() const { return (c.n + 1) / 2; }
  CHEXP_INLINE decltype(auto) power(int k) const { return higher_.following(x_, k - 1); }

  // f = sum_i r_i X^i
  CHEXP_INLINE void evaluate(Matrix<T, S>& f, const Vector<T, S>& r) const {
    const int common = c.n - 1 - highest();  // the power that is factored out
    const auto part = [&](Matrix<T, S>& sum, int offset, int count) {
      with_fixed_count<(basis_capacity<S> + 1) / 2>(count, [&](auto terms) {
        T weights[terms.capacity];
        const T* entries[terms.capacity];
        for_index(terms,
                  [&](int k) { weights[k] = r[offset + k + 1], entries[k] = power(k + 1).data; });
        fill_flat(sum, [&](int place) {
          return weighted_sum(
              terms, [&](int k) -> const T& { return weights[k]; },
              [&](int k) -> const T& { return entries[k][place]; });
        });
      });
    };
    if (common == 0) {
      part(f, 0, highest());
    } else {
      Matrix<T, S> upper(c.n);
      part(upper, common, highest());
      add_to_diagonal(upper, r[common]);
      if (common == 1) {
        multiply(f, x_, upper);
      } else {
        static_assert(max_cayley_hamilton_size <= 6, "at most X^2 is factored out");
        fill_flat(f, [&](int k) { return r[1] * x_.data[k]; });
        multiply<accumulate>(f, power(2), upper);
      }
    }
    add_to_diagonal(f, r[0]);
  }

 private:
  const Matrix<T, S>& x_;
  Several<Matrix<T, S>, (basis_capacity<S> > 4 ? (basis_capacity<S> - 1) / 2 : 1)> higher_;
};

// h^2 for a Hermitian 3 x 3 matrix, in less than half the operations of a product.
template <class T, class S>
CHEXP_INLINE void square_hermitian(Matrix<T, S>& square, const Matrix<T, S>& h) {
  using V = Real<T>;
  h.n.pause();
  const T a = h(0, 1), b = h(0, 2), c = h(1, 2);
  const V d0 = h(0, 0).re, d1 = h(1, 1).re, d2 = h(2, 2).re;
  const V aa = abs_squared(a), bb = abs_squared(b), cc = abs_squared(c);
  square(0, 0) = T(mul_add(d0, d0, aa + bb));
  square(1, 1) = T(mul_add(d1, d1, aa + cc));
  square(2, 2) = T(mul_add(d2, d2, bb + cc));
  square(0, 1) = mul_add(d0 + d1, a, conj_mul(c, b));
  square(0, 2) = mul_add(d0 + d2, b, a * c);
  square(1, 2) = mul_add(d1 + d2, c, conj_mul(a, b));
  mirror(square);
}

// As GeneralBasis for a traceless Hermitian H, whose p is real and whose powers cost half as much.
template <class T, class S>
class HermitianBasis {
  using V = Real<T>;

 public:
  Vector<V, S> c;

  CHEXP_INLINE explicit HermitianBasis(const Matrix<T, S>& h) : c(h.n), h_(h), higher_(h.n) {
    const S n = h.n;
    if constexpr (S::fixed && S::capacity == 3) {
      square_hermitian(higher_[0], h);
    } else {
      for_range(InnerLoop<S>(), 2, n, [&](int k) {
        auto&& product = higher_[k - 2];
        multiply<hermitian>(product, power(k / 2), power(k - k / 2));
      });
    }
    Vector<V, S> traces(n);
    for_range(InnerLoop<S>(), 2, n, [&](int k) { assign(traces, k - 1, trace(power(k)).re); });
    assign(traces, n - 1, hermitian_dot(power(n / 2), power(n - n / 2)));
    characteristic_polynomial(c, traces);
  }

  CHEXP_INLINE decltype(auto) power(int k) const { return higher_.following(h_, k - 1); }

  CHEXP_INLINE void evaluate(Matrix<T, S>& f, const Vector<T, S>& r) const {
    with_basis_size(c.n, [&](auto size) {
      const auto sum = [&](const auto& part) {
        return weighted_sum(
            Fixed<decltype(size)::capacity - 1>(), [&](int k) { return part(k + 1); },
            [&](int k) -> const T& { return r[k + 1]; });
      };
      share_indices(c.n,
                    [&](int i) { f(i, i) = sum([&](int k) { return power(k)(i, i).re; }) + r[0]; });
      share_pairs(c.n, [&](int i, int j) {
        const T even = sum([&](int k) { return power(k)(i, j).re; });
        const T odd = sum([&](int k) { return power(k)(i, j).im; });
        f(i, j) = {even.re - odd.im, even.im + odd.re};
        f(j, i) = {even.re + odd.im, even.im - odd.re};
      });
    });
  }

 private:
  const Matrix<T, S>& h_;
  Several<Matrix<T, S>, (basis_capacity<S> > 2 ? basis_capacity<S> - 2 : 1)> higher_;
};

}  // namespace chexp::CHEXP_TARGET
