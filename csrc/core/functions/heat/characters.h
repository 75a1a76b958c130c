// The heat kernel of SU(N) as its sum over characters, which converges fast at long times:
//
//   K = the sum over representations of dimension * exp(-t Casimir / 2) * character.
//
// A representation is a list of powers 0 = m_0 < m_1 < ... < m_{N-1}. By Jacobi and Trudi its
// character is a determinant of the complete symmetric polynomials h_k of the eigenvalues, and
// those follow from the Cayley-Hamilton recurrence. So nothing is divided by a gap.
#pragma once

#include "core/matrices/array.h"
#include "core/numbers/dual.h"

namespace chexp::CHEXP_TARGET {

// A term of either sum is left out if it has decayed by exp(-this) more than the largest.
constexpr double heat_kernel_cutoff = 56;

// L is a lane or its Dual.
template <class L, int N>
class CharacterSum {
 public:
  using V = Undifferentiated<L>;

  // The angles sum to zero. Lanes that are not `wanted` get zero, and take no time.
  CHEXP_INLINE CharacterSum(const L (&angles)[N], const L& t, const Mask<V>& wanted)
      : t_(t), wanted_(wanted) {
    for_index(Fixed<N>(), [&](int j) {
      const Z z = moderate_phase(angles[j]);
      recurrence_[j] = j ? -z * recurrence_[j - 1] : z;
      for_range(Fixed<N>(), 1, j, [&](int k) {
        recurrence_[j - k] = mul_sub(z, recurrence_[j - k - 1], recurrence_[j - k]);
      });
      if (j) recurrence_[0] = recurrence_[0] + z;
      rows_[0][j] = constant<Z>(j == N - 1);
    });
  }

  // K - 1, which keeps its relative accuracy as it decays.
  CHEXP_INLINE L without_trivial_term() {
    add_terms<1>();
    return sum_;
  }

 private:
  using Z = Complex<L>;

  // Those of all representations whose powers before `Row` are the present ones.
  template <int Row>
  CHEXP_INLINE void add_terms() {
    for_index(Fixed<N>(), [&](int j) { rows_[Row][j] = rows_[Row - 1][j]; });
    CHEXP_ROLLED
    for (int power = powers_[Row - 1] + 1;; ++power) {
      for_range(Fixed<N>(), Row, N, [&](int row) { powers_[row] = power + row - Row; });
      const double rate = decay_rate(), slowest = (N * N - 1) / (4.0 * N);
      const auto counts = wanted_ && value_of(t_) * V(rate - slowest) < V(heat_kernel_cutoff);
      if (!any(counts)) return;
      advance(rows_[Row]);
      if constexpr (Row + 1 < N) {
        add_terms<Row + 1>();
      } else if (const int excess = power - powers_[N - 2] - powers_[1]; rate > 0 && excess >= 0) {
        // The conjugate representation has the gaps between its powers in reverse.
        const L weight = real_exp(t_ * L(-rate)) * L(dimension() * (excess ? 2 : 1));
        sum_ = select(counts, mul_add(weight, character().re, sum_), sum_);
      }
    }
  }

  CHEXP_INLINE void advance(Z (&row)[N]) const {
    Z next = recurrence_[0] * row[N - 1];
    for_range(Fixed<N>(), 1, N,
              [&](int k) { next = mul_add(recurrence_[k], row[N - 1 - k], next); });
    for_index(Fixed<N>(), [&](int k) { row[k] = k + 1 < N ? row[(k + 1) % N] : next; });
  }

  // Half the Casimir. It grows with each gap between the powers.
  CHEXP_INLINE double decay_rate() const {
    int sum = 0;
    for_pairs(Fixed<N>(), [&](int j, int k) {
      sum += (powers_[k] - powers_[j]) * (powers_[k] - powers_[j]) - (k - j) * (k - j);
    });
    return sum * (0.25 / N);
  }

  CHEXP_INLINE double dimension() const {
    int above = 1, below = 1;
    for_pairs(Fixed<N>(), [&](int j, int k) { above *= powers_[k] - powers_[j], below *= k - j; });
    return above / below;
  }

  CHEXP_INLINE Z character() const {
    const auto minor = [&](int j, int k) {
      return mul_sub(rows_[2 % N][k], rows_[1][j], rows_[2 % N][j] * rows_[1][k]);
    };
    if constexpr (N == 2) {
      return rows_[1][0];
    } else if constexpr (N == 3) {
      return minor(0, 1);
    } else {
      static_assert(N == 4);
      const Z(&last)[N] = rows_[3];
      return mul_add(last[2], minor(0, 1), mul_sub(last[1], minor(0, 2), last[0] * minor(1, 2)));
    }
  }

  const L t_;
  const Mask<V> wanted_;
  Z recurrence_[N];  // h_m is the sum of recurrence_[k] h_{m - 1 - k}
  Z rows_[N][N];     // for each power m, the h from m - N + 1 to m
  int powers_[N] = {};
  L sum_ = L(0);
};

}  // namespace chexp::CHEXP_TARGET
