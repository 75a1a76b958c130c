#pragma once

#include "core/matrices/elimination.h"
#include "core/matrices/equilibration.h"
#include "core/matrices/regularity.h"
#include "core/matrices/triangular.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (A) -> (the inverse, det A, log |det A|): the first, the second, or the last two. With the
// logarithm, the determinant is only its sign. The inverse is NaN if it overflows, or if rounding
// could make the matrix singular; with `well_conditioned`, if the rounding of the largest entry
// could. With `cofactors`, the adjoint of the adjugate takes its place.
struct Elimination : KernelTraits {
  static constexpr const char* name = "elimination";
  static constexpr ScratchSize scratch_size{2, 4};
  static constexpr bool takes_real = true;
  static constexpr int max_fixed = 3, max_fixed_on_gpu = 3, cost = 3;
  CHEXP_OPERANDS(in_a, out_matrix, out_determinant, out_logarithm);
  CHEXP_OPTIONS(cofactors, well_conditioned);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    const Launch& launch = io.launch;
    const Goal goal = !launch.has(out_matrix)            ? Goal::determinant
                      : launch.is_set(Option::cofactors) ? Goal::adjugate
                                                         : Goal::inverse;
    const bool logarithmic = launch.has(out_logarithm);
    Matrix<T, S> a(n), x(n);
    io.load(in_a, a);
    T number = constant<T>(0);
    V logarithm(0);
    if constexpr (is_small<S>) {
      const auto done = by_expansion(x, number, logarithm, a, goal, logarithmic);
      if (any(!done)) {
        Matrix<T, S> other(n);
        const Numbers<T> found = by_elimination(other, a, goal, logarithmic);
        number = select(done, number, found.number);
        logarithm = select(done, logarithm, found.logarithm);
        if (goal != Goal::determinant) copy_where(!done, x, other);
      }
    } else {
      const Numbers<T> found = by_elimination(x, a, goal, logarithmic);
      number = found.number, logarithm = found.logarithm;
    }
    if (logarithmic) io.store_entry(out_logarithm, logarithm);
    if (goal == Goal::determinant) return io.store_entry(out_determinant, number);
    if (launch.is_set(Option::well_conditioned))
      fill_where(!(condition_number(a, x) < V(0.5 / epsilon<V>)), x, not_a_number);
    io.store(out_matrix, x);
  }

 private:
  template <class T>
  struct Numbers {
    T number;
    Real<T> logarithm;
  };

  // Says in which lanes the results can be used.
  template <class T, class S>
  static CHEXP_INLINE Mask<Real<T>> by_expansion(Matrix<T, S>& x, T& number, Real<T>& logarithm,
                                                 const Matrix<T, S>& a, Goal goal,
                                                 bool logarithmic) {
    const T det = number = goal == Goal::determinant ? expanded_determinant(a) : adjugate(x, a);
    if (logarithmic) number = Scaled<T>(det).sign(), logarithm = Scaled<T>(det).log_abs();
    if (goal == Goal::adjugate) take_adjoint(x);
    if (goal == Goal::inverse) scale(x, conj(det) * (Real<T>(1) / abs_squared(det)));
    return expansion_is_accurate(a, det);
  }

  template <class T, class S>
  static CHEXP_OUTLINE Numbers<T> by_elimination(Matrix<T, S>& x, const Matrix<T, S>& a, Goal goal,
                                                 bool logarithmic) {
    using V = Real<T>;
    const V poison = nan_unless_finite(a);
    // Working on the adjoint makes A X - 1 the smaller residual, as it is in torch.
    copy(x, a);
    if (goal != Goal::determinant) take_adjoint(x);
    const auto is_lower = is_lower_triangular(x);
    transpose_where(is_lower, x);
    const Equilibration<T, S> scales(x);
    V power;
    auto det = eliminate<Scaled<T>>(x, goal, power);
    det.power = det.power + scales.total;
    if (goal != Goal::determinant) {
      scales.restore_inverse(x, goal == Goal::adjugate ? power + scales.total : power);
      transpose_where(is_lower, x);
    }
    auto valid = poison == V(0);
    if (goal == Goal::inverse) {
      take_adjoint(x);
      valid = valid && is_regular(a, x);
    }
    fill_where(!valid, x, not_a_number);
    if (!logarithmic) return {det.value() + both_parts<T>(poison), poison};
    return {det.sign() + both_parts<T>(poison), det.log_abs() + poison};
  }

  template <class T, class S>
  static CHEXP_INLINE Real<T> condition_number(Matrix<T, S>& a, const Matrix<T, S>& x) {
    using V = Real<T>;
    const V size = normal_power_of_two(scale_of(largest_part(a)));
    scale(a, V(1) / size);
    const V first = norm_squared(a);
    fill_flat(a, [&](int k) { return x.data[k] * size; });
    return sqrt(first * norm_squared(a));
  }
};

using Kernels = KernelList<Elimination>;

}  // namespace chexp::CHEXP_TARGET
