// Frees the registers of a matrix that a GPU thread will need again only much later.
#pragma once

#include "core/lattice/registers.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

#if defined(__CUDACC__)
// Volatile, or the compiler would keep the number in its register after all.
template <int Slot, class V, int Count>
CHEXP_INLINE volatile V& number_aside(int k) {
  __shared__ V numbers[Count][threads_in_registers];
  return numbers[k][threadIdx.x];
}
#else
template <int Slot, class V, int Count>
V& number_aside(int k);
#endif

// The matrix must stay unused from here to take_back. Each of a kernel's slots holds one.
template <int Slot, class T, class S>
CHEXP_INLINE void set_aside(const Matrix<T, S>& matrix) {
  if constexpr (is_short_of_registers<T, S>) {
    constexpr auto place = number_aside<Slot, Real<T>, 2 * S::capacity * S::capacity>;
    share_flat(matrix.n, [&](int k) {
      place(2 * k) = matrix.data[k].re, place(2 * k + 1) = matrix.data[k].im;
    });
  }
}

template <int Slot, class T, class S>
CHEXP_INLINE void take_back(Matrix<T, S>& matrix) {
  if constexpr (is_short_of_registers<T, S>) {
    constexpr auto place = number_aside<Slot, Real<T>, 2 * S::capacity * S::capacity>;
    share_flat(matrix.n, [&](int k) {
      matrix.data[k].re = place(2 * k), matrix.data[k].im = place(2 * k + 1);
    });
  }
}

// Runs `body`, which must not use the Hermitian h, and meanwhile sets aside its N^2 reals.
template <int Slot, class T, class S, class F>
CHEXP_INLINE void without_hermitian(Matrix<T, S>& h, const F& body) {
  if constexpr (is_short_of_registers<T, S>) {
    constexpr auto place = number_aside<Slot, Real<T>, S::capacity * S::capacity>;
    const auto real = [&](int i, int j) -> Real<T>& { return i <= j ? h(i, j).re : h(j, i).im; };
    share_entries(h.n, [&](int i, int j) { place(i * h.n + j) = real(i, j); });
    body();
    share_entries(h.n, [&](int i, int j) { real(i, j) = place(i * h.n + j); });
    mirror(h);
  } else {
    body();
  }
}

// A real matrix that is only read, of which the last `Count` entries are set aside if `Wanted`.
template <int Slot, int Count, bool Wanted, class V, class S>
class PartlyAside {
 public:
  CHEXP_INLINE explicit PartlyAside(const Matrix<V, S>& matrix) : matrix_(matrix) {
    if constexpr (Wanted) {
      share_flat(matrix.n, [&](int k) {
        if (k >= first) number_aside<Slot, V, Count>(k - first) = matrix.data[k];
      });
    }
  }

  CHEXP_INLINE V operator()(int i, int j) const {
    const int k = i * matrix_.n + j;
    if constexpr (Wanted) {
      if (k >= first) return number_aside<Slot, V, Count>(k - first);
    }
    return matrix_.data[k];
  }

 private:
  static constexpr int first = S::capacity * S::capacity - Count;
  const Matrix<V, S>& matrix_;
};

}  // namespace chexp::CHEXP_TARGET
