// Vectors and square matrices of entries, and what takes O(N^2) work on them.
//
// The size type says how much is known at compile time and where the entries live. With Fixed<N>
// every loop unrolls and the entries can stay in registers; the same code serves run-time sizes.
// Long stretches of arithmetic call its pause() now and then, which a back end may use to prefetch.
#pragma once

#include <utility>

#include "core/complex.h"

namespace chexp::CHEXP_TARGET {

template <class T, int Capacity>
struct LocalStorage {
  T data[Capacity];

  template <class S>
  CHEXP_INLINE LocalStorage(S, int) {}
};

template <int N>
struct Fixed {
  static constexpr bool fixed = true;
  static constexpr int capacity = N;
  template <class T, int Capacity>
  using Storage = LocalStorage<T, Capacity>;

  constexpr operator int() const { return N; }
  constexpr void pause() const {}
  // This size, given that it is M.
  template <int M>
  constexpr Fixed<M> as(Fixed<M> size) const {
    return size;
  }
};

template <int Capacity_>
struct Bounded {
  static constexpr bool fixed = false;
  static constexpr int capacity = Capacity_;
  template <class T, int Capacity>
  using Storage = LocalStorage<T, Capacity>;

  int value;
  constexpr operator int() const { return value; }
  constexpr void pause() const {}
  // This size, given that it is M.
  template <int M>
  constexpr Fixed<M> as(Fixed<M> size) const {
    return size;
  }
};

// body(i) for begin <= i < end: a loop over a matrix index, unrolled if the size S is fixed.
template <class S, class F>
CHEXP_INLINE void for_range(S, int begin, int end, const F& body) {
  if constexpr (S::fixed) {
#if defined(__CUDACC__)
#pragma unroll
#elif !defined(__clang__)  // Clang unrolls these unasked
#pragma GCC unroll 32
#endif
    for (int i = begin; i < end; ++i) body(i);
  } else {
#if defined(__CUDACC__)
#pragma unroll 1
#endif
    for (int i = begin; i < end; ++i) body(i);
  }
}

// Unrolling keeps a matrix in registers. The GPU has enough of those for any fixed size; the CPU
// has not, and gains nothing but a slower build.
#if defined(__CUDACC__)
template <class S>
using FlatLoop = std::conditional_t<S::fixed, Fixed<0>, Bounded<0>>;
#else
template <class S>
using FlatLoop = std::conditional_t<S::fixed && S::capacity <= 2, Fixed<0>, Bounded<0>>;
#endif

template <class S, class F>
CHEXP_INLINE void for_index(S n, const F& body) {
  for_range(n, 0, n, body);
}

template <class S, class F>
CHEXP_INLINE void for_entries(S n, const F& body) {
  for_index(n, [&](int i) { for_index(n, [&](int j) { body(i, j); }); });
}

// body(i, j) for i < j.
template <class S, class F>
CHEXP_INLINE void for_pairs(S n, const F& body) {
  for_index(n, [&](int i) { for_range(n, i + 1, n, [&](int j) { body(i, j); }); });
}

template <class T, class S>
struct Vector : S::template Storage<T, S::capacity> {
  const S n;

  CHEXP_INLINE explicit Vector(S size) : S::template Storage<T, S::capacity>(size, size), n(size) {}
  Vector(const Vector&) = delete;
  CHEXP_INLINE T& operator[](int i) { return this->data[i]; }
  CHEXP_INLINE const T& operator[](int i) const { return this->data[i]; }
  CHEXP_INLINE int rows() const { return 1; }
  CHEXP_INLINE int columns() const { return n; }
};

template <class T, class S>
struct Matrix : S::template Storage<T, S::capacity * S::capacity> {
  const S n;

  CHEXP_INLINE explicit Matrix(S size)
      : S::template Storage<T, S::capacity * S::capacity>(size, size * size), n(size) {}
  Matrix(const Matrix&) = delete;
  CHEXP_INLINE T& operator()(int i, int j) { return this->data[i * n + j]; }
  CHEXP_INLINE const T& operator()(int i, int j) const { return this->data[i * n + j]; }
  CHEXP_INLINE int rows() const { return n; }
  CHEXP_INLINE int columns() const { return n; }
};

// A symmetric matrix, stored as the rows of its lower triangle.
template <class T, class S>
struct Symmetric : S::template Storage<T, S::capacity*(S::capacity + 1) / 2> {
  const S n;

  CHEXP_INLINE explicit Symmetric(S size)
      : S::template Storage<T, S::capacity*(S::capacity + 1) / 2>(size, size * (size + 1) / 2),
        n(size) {}
  Symmetric(const Symmetric&) = delete;
  CHEXP_INLINE T& operator()(int i, int j) { return this->data[place(i, j)]; }
  CHEXP_INLINE const T& operator()(int i, int j) const { return this->data[place(i, j)]; }
  CHEXP_INLINE int rows() const { return 1; }
  CHEXP_INLINE int columns() const { return n * (n + 1) / 2; }

 private:
  static constexpr int place(int i, int j) {
    return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i;
  }
};

// `Count` vectors or matrices of one size.
template <class Item, int Count>
class Several {
 public:
  template <class S>
  CHEXP_INLINE explicit Several(S n) : Several(n, std::make_integer_sequence<int, Count>()) {}
  CHEXP_INLINE Item& operator[](int k) { return items_[k]; }
  CHEXP_INLINE const Item& operator[](int k) const { return items_[k]; }

 private:
  template <class S, int... K>
  CHEXP_INLINE Several(S n, std::integer_sequence<int, K...>)
      : items_{Item((static_cast<void>(K), n))...} {}
  Item items_[Count];
};

template <class T, class S, class F>
CHEXP_INLINE void fill(Vector<T, S>& v, const F& entry) {
  for_index(v.n, [&](int i) { v[i] = entry(i); });
}

template <class T, class S, class F>
CHEXP_INLINE void fill(Matrix<T, S>& a, const F& entry) {
  for_entries(a.n, [&](int i, int j) { a(i, j) = entry(i, j); });
}

// The same for entry(k), with k counting through the matrix: one loop where two are not needed.
template <class T, class S, class F>
CHEXP_INLINE void fill_flat(Matrix<T, S>& a, const F& entry) {
  const int count = a.n * a.n;
  for_range(FlatLoop<S>(), 0, count, [&](int k) { a.data[k] = entry(k); });
}

template <class T, class S>
CHEXP_INLINE void set_zero(Vector<T, S>& v) {
  fill(v, [](int) { return constant<T>(0); });
}

template <class T, class S>
CHEXP_INLINE void set_zero(Matrix<T, S>& a) {
  fill_flat(a, [](int) { return constant<T>(0); });
}

template <class T, class S, class U>
CHEXP_INLINE void add_to_diagonal(Matrix<T, S>& a, const U& value) {
  for_index(a.n, [&](int i) { a(i, i) = a(i, i) + value; });
}

template <class T, class S>
CHEXP_INLINE void set_identity(Matrix<T, S>& a) {
  set_zero(a);
  for_index(a.n, [&](int i) { a(i, i) = constant<T>(1); });
}

template <class T, class S>
CHEXP_INLINE void copy(Matrix<T, S>& to, const Matrix<T, S>& from) {
  fill_flat(to, [&](int k) { return from.data[k]; });
}

template <class T, class S>
CHEXP_INLINE void copy_where(const Mask<Real<T>>& mask, Matrix<T, S>& to,
                             const Matrix<T, S>& from) {
  fill_flat(to, [&](int k) { return select(mask, from.data[k], to.data[k]); });
}

template <class T, class S>
CHEXP_INLINE void fill_where(const Mask<Real<T>>& mask, Matrix<T, S>& a, double part) {
  if (!any(mask)) return;
  const T value = both_parts<T>(Real<T>(part));
  fill_flat(a, [&](int k) { return select(mask, value, a.data[k]); });
}

template <class T, class S, class U>
CHEXP_INLINE void scale(Matrix<T, S>& a, const U factor) {
  fill_flat(a, [&](int k) { return factor * a.data[k]; });
}

// a += factor b
template <class T, class S, class U>
CHEXP_INLINE void add_scaled(Matrix<T, S>& a, const U factor, const Matrix<T, S>& b) {
  fill_flat(a, [&](int k) { return mul_add(factor, b.data[k], a.data[k]); });
}

template <class T, class S>
CHEXP_INLINE void take_adjoint(Matrix<T, S>& a) {
  for_index(a.n, [&](int i) { a(i, i) = conj(a(i, i)); });
  for_pairs(a.n, [&](int i, int j) {
    const T upper = a(i, j);
    a(i, j) = conj(a(j, i));
    a(j, i) = conj(upper);
  });
}

// The sum over all entries, where step(i, j, sum) adds one. Rows are summed apart: that shortens
// the chain of dependent operations, and the rounding error.
template <class U, class S, class F>
CHEXP_INLINE U sum_entries(S n, const F& step) {
  U total = constant<U>(0);
  for_index(n, [&](int i) {
    U row = constant<U>(0);
    for_index(n, [&](int j) { row = step(i, j, row); });
    total = i == 0 ? row : total + row;
  });
  return total;
}

template <class T, class S>
CHEXP_INLINE T trace(const Matrix<T, S>& a) {
  T sum = a(0, 0);
  for_range(a.n, 1, a.n, [&](int i) { sum = sum + a(i, i); });
  return sum;
}

template <class T, class S>
CHEXP_INLINE T trace_of_product(const Matrix<T, S>& a, const Matrix<T, S>& b) {
  return sum_entries<T>(a.n,
                        [&](int i, int j, const T& sum) { return mul_add(a(i, j), b(j, i), sum); });
}

// Re tr(a^H b)
template <class T, class S>
CHEXP_INLINE Real<T> dot(const Matrix<T, S>& a, const Matrix<T, S>& b) {
  return sum_entries<Real<T>>(
      a.n, [&](int i, int j, const Real<T>& sum) { return dot_add(a(i, j), b(i, j), sum); });
}

template <class T, class S>
CHEXP_INLINE Real<T> norm_squared(const Matrix<T, S>& a) {
  return dot(a, a);
}

// tr(a b) for Hermitian a and b, from their upper triangles.
template <class T, class S>
CHEXP_INLINE Real<T> hermitian_dot(const Matrix<T, S>& a, const Matrix<T, S>& b) {
  using V = Real<T>;
  V diagonal(0), re(0), im(0);
  for_index(a.n, [&](int i) { diagonal = mul_add(a(i, i).re, b(i, i).re, diagonal); });
  for_pairs(a.n, [&](int i, int j) {
    re = mul_add(a(i, j).re, b(i, j).re, re);
    im = mul_add(a(i, j).im, b(i, j).im, im);
  });
  return mul_add(V(2), re + im, diagonal);
}

// The largest real or imaginary part in absolute value.
template <class T, class S>
CHEXP_INLINE Real<T> largest_part(const Matrix<T, S>& a) {
  Real<T> result(0);
  for_entries(a.n, [&](int i, int j) {
    result = max(result, abs(real(a(i, j))));
    if constexpr (is_complex<T>) result = max(result, abs(a(i, j).im));
  });
  return result;
}

// Zero if all entries are finite, or else NaN.
template <class T, class S>
CHEXP_INLINE Real<T> nan_unless_finite(const Matrix<T, S>& a) {
  return sum_entries<Real<T>>(
      a.n, [&](int i, int j, const Real<T>& sum) { return dot_add(constant<T>(0), a(i, j), sum); });
}

// Makes `a` traceless, and returns the multiple of the identity that was taken out.
template <class T, class S>
CHEXP_INLINE T remove_trace(Matrix<T, S>& a) {
  const Real<T> share = Real<T>(1) / Real<T>(static_cast<int>(a.n));
  // Dividing each term keeps the sum from overflowing.
  T mean = a(0, 0) * share;
  for_range(a.n, 1, a.n, [&](int i) { mean = mul_add(share, a(i, i), mean); });
  for_index(a.n, [&](int i) { a(i, i) = a(i, i) - mean; });
  return mean;
}

}  // namespace chexp::CHEXP_TARGET
