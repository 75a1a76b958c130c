// The terms in which lattice/_stencil/gpu/writer.py writes a formula as a kernel. Matrices, vectors
// and their adjoints are values in registers, where an adjoint costs nothing.
#pragma once

#include "cuda/site.cuh"

namespace chexp::CHEXP_TARGET {

struct FormulaTraits : LatticeTraits {
  static constexpr const char* name = "formula";
  static constexpr ScratchSize scratch_size{0, 0};
  static constexpr int max_fixed_on_gpu = max_cuda_size;
};

template <class T, int Rows, int Columns>
struct Block {
  T data[Rows * Columns];

  CHEXP_INLINE T& operator()(int i, int j) { return data[i * Columns + j]; }
  CHEXP_INLINE const T& operator()(int i, int j) const { return data[i * Columns + j]; }
  static constexpr int rows() { return Rows; }
  static constexpr int columns() { return Columns; }

  template <class F>
  static CHEXP_INLINE Block of(const F& entry) {
    Block result;
    CHEXP_LOOP(Fixed<0>, k, 0, Rows * Columns, result.data[k] = entry(k / Columns, k % Columns))
    return result;
  }

  static CHEXP_INLINE Block identity_times(Real<T> factor) {
    return of([&](int i, int j) { return T(i == j ? factor : 0); });
  }

  CHEXP_INLINE Block<T, Columns, Rows> H() const {
    return Block<T, Columns, Rows>::of([&](int i, int j) { return conj((*this)(j, i)); });
  }

  // The factor is real or complex.
  template <class W>
  CHEXP_INLINE Block times(const W& factor) const {
    return of([&](int i, int j) { return factor * (*this)(i, j); });
  }

  template <class W>
  CHEXP_INLINE void add(const W& factor, const Block& term) {
    CHEXP_LOOP(Fixed<0>, k, 0, Rows * Columns, data[k] = mul_add(factor, term.data[k], data[k]))
  }

  template <int Inner>
  CHEXP_INLINE void add_product(const Block<T, Rows, Inner>& a, const Block<T, Inner, Columns>& b,
                                int from = 0) {
    *this = of([&](int i, int j) {
      T sum = (*this)(i, j);
      CHEXP_LOOP(Fixed<0>, k, 0, Inner, if (k >= from) sum = mul_add(a(i, k), b(k, j), sum))
      return sum;
    });
  }

  template <int Others>
  CHEXP_INLINE Block<T, Rows, Others> operator*(const Block<T, Columns, Others>& b) const {
    auto result = Block<T, Rows, Others>::of([&](int i, int j) { return (*this)(i, 0) * b(0, j); });
    result.add_product(*this, b, 1);
    return result;
  }

  // tr(b^H this)
  CHEXP_INLINE T overlap(const Block& b) const {
    T sum = conj_mul(b.data[0], data[0]);
    CHEXP_LOOP(Fixed<0>, k, 1, Rows * Columns, sum = conj_mul_add(b.data[k], data[k], sum))
    return sum;
  }
};

// From the user's layout, at this site.
template <class B, class IO>
CHEXP_INLINE B staged(const IO& io, int operand, int block) {
  B result;
  io.load(operand, result, block);
  return result;
}

// The steps begin with those along the last axis.
template <class B, class IO>
CHEXP_INLINE B fetched(const IO& io, int operand, int block, int s0 = 0, int s1 = 0, int s2 = 0,
                       int s3 = 0) {
  B result;
  io.load_far(operand, result, block, {s0, s1, s2, s3});
  return result;
}

}  // namespace chexp::CHEXP_TARGET
