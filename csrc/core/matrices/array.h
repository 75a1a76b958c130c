// Vectors and square matrices of entries, in the storage that their size type chooses.
#pragma once

#include <utility>

#include "core/matrices/size.h"

namespace chexp::CHEXP_TARGET {

// The extent of an array, in halves of a matrix and of a vector.
template <int HalfMatrices, int HalfVectors>
struct Shape {
  static constexpr int half_matrices = HalfMatrices, half_vectors = HalfVectors;
  static constexpr int entries(int n) { return (HalfMatrices * n + HalfVectors) * n / 2; }
};

// One entry less than a matrix.
struct TracelessShape : Shape<2, 0> {
  static constexpr int entries(int n) { return n > 1 ? n * n - 1 : 1; }
};

template <class T, class S>
struct Vector : S::template Storage<T, Shape<0, 2>> {
  const S n;

  CHEXP_INLINE explicit Vector(S size) : S::template Storage<T, Shape<0, 2>>(size), n(size) {}
  CHEXP_INLINE T& operator[](int i) { return this->data[i]; }
  CHEXP_INLINE const T& operator[](int i) const { return this->data[i]; }
  CHEXP_INLINE int rows() const { return 1; }
  CHEXP_INLINE int columns() const { return n; }
};

template <class T, class S>
struct Matrix : S::template Storage<T, Shape<2, 0>> {
  const S n;

  CHEXP_INLINE explicit Matrix(S size) : S::template Storage<T, Shape<2, 0>>(size), n(size) {}
  CHEXP_INLINE T& operator()(int i, int j) { return this->data[i * n + j]; }
  CHEXP_INLINE const T& operator()(int i, int j) const { return this->data[i * n + j]; }
  CHEXP_INLINE int rows() const { return n; }
  CHEXP_INLINE int columns() const { return n; }
};

// A matrix to be read where it lies, or in `spare` if it had to be moved first.
template <class T, class S>
struct Borrowed {
  Matrix<T, S> spare;
  const T* data = nullptr;
  const S n;

  CHEXP_INLINE explicit Borrowed(S size) : spare(size), n(size) {}
  CHEXP_INLINE const T& operator()(int i, int j) const { return data[i * n + j]; }
};

// What a link of a lattice is fetched into. The CPU finds it in lanes already.
template <class T, class S>
using Link = std::conditional_t<on_gpu, Matrix<T, S>, Borrowed<T, S>>;

// A matrix that is read and written where it lies.
template <class T, class S>
struct InPlace {
  T* data = nullptr;
  const S n;

  CHEXP_INLINE explicit InPlace(S size) : n(size) {}
  CHEXP_INLINE InPlace(S size, T* entries) : data(entries), n(size) {}
  CHEXP_INLINE T& operator()(int i, int j) const { return data[i * n + j]; }
};

// What a sum that goes to memory is built in. The GPU holds it until it is whole.
template <class T, class S>
using Target = std::conditional_t<on_gpu, Matrix<T, S>, InPlace<T, S>>;

// A symmetric matrix, stored as the rows of its lower triangle.
template <class T, class S>
struct Symmetric : S::template Storage<T, Shape<1, 1>> {
  const S n;

  CHEXP_INLINE explicit Symmetric(S size) : S::template Storage<T, Shape<1, 1>>(size), n(size) {}
  CHEXP_INLINE T& operator()(int i, int j) { return this->data[place(i, j)]; }
  CHEXP_INLINE const T& operator()(int i, int j) const { return this->data[place(i, j)]; }
  CHEXP_INLINE int rows() const { return 1; }
  CHEXP_INLINE int columns() const { return n * (n + 1) / 2; }

 private:
  static constexpr int place(int i, int j) {
    return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i;
  }
};

// Another name for an array, to be held as `auto&&`. Arrays in a GPU's arena are copied instead,
// which shares their entries: choosing between references would put their pointers on the stack.
template <class Array>
constexpr bool is_handle = std::is_copy_constructible_v<Array>;
template <class Array>
using Alias = std::conditional_t<is_handle<Array>, std::remove_const_t<Array>, Array&>;

template <class Array>
CHEXP_INLINE Alias<Array> either(bool first, Array& a, Array& b) {
  Alias<Array> one = a, other = b;
  return first ? one : other;
}

// `Count` vectors or matrices of one size.
template <class Item, int Count>
class Several {
 public:
  template <class S>
  CHEXP_INLINE explicit Several(S n) : Several(n, std::make_integer_sequence<int, Count>()) {}
  CHEXP_INLINE Alias<Item> operator[](int k) { return pick(items_, k); }
  CHEXP_INLINE Alias<const Item> operator[](int k) const { return pick(items_, k); }

  // Item k of the list that has `first` in front of these.
  CHEXP_INLINE Alias<const Item> following(const Item& first, int k) const {
    const Item& later = (*this)[k > 0 ? k - 1 : 0];
    return either(k == 0, first, later);
  }

 private:
  template <class S, int... K>
  CHEXP_INLINE Several(S n, std::integer_sequence<int, K...>)
      : items_{Item((static_cast<void>(K), n))...} {}

  template <int From = 0, class Array>
  static CHEXP_INLINE Alias<Array> pick(Array (&items)[Count], [[maybe_unused]] int k) {
    if constexpr (!is_handle<Item>) {
      return items[k];
    } else if constexpr (From == Count - 1) {
      return items[From];
    } else {
      Array later = pick<From + 1>(items, k);
      return either(k == From, items[From], later);
    }
  }

  Item items_[Count];
};

}  // namespace chexp::CHEXP_TARGET
