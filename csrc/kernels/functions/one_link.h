#pragma once

#include "core/functions/one_link.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

struct OneLinkTraits : KernelTraits {
  static constexpr bool single = false, teams = false;
  static constexpr int max_fixed = 0, max_fixed_on_gpu = 0, cost = 200;
  static constexpr int max_size_on_gpu = max_one_link_size;
  static constexpr double tolerance = 1e-9;
  // Where double-double is at its limit, the estimate was measured to exceed the error 250 times or
  // more.
  static constexpr double wide_precision = 0x1p-103, wide_tolerance = 50 * tolerance;

  // Sets to zero what is not finite or too large, so that it cannot lengthen the series of others.
  template <class T, class S>
  static CHEXP_INLINE Mask<Real<T>> admit(Matrix<T, S>& s) {
    using V = Real<T>;
    const auto admitted = norm_squared(s) <= V(max_one_link_source * max_one_link_source / s.n);
    fill_where(!admitted, s, 0);
    return admitted;
  }
};

// (S) -> (log Z, the mean of U), or NaN where they cannot be had within the tolerance
struct OneLink : OneLinkTraits {
  static constexpr const char* name = "one_link";
  static constexpr ScratchSize scratch_size{14, 28};
  CHEXP_OPERANDS(in_source, out_log_z, out_mean);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> s(n), mean(n);
    io.load(in_source, s);
    const auto admitted = admit(s);
    OneLinkResult<V> result = one_link(mean, s, epsilon<V>);
    auto accurate = result.error <= V(tolerance);
    if (any(!accurate)) {
      Matrix<Complex<DoubleDouble<V>>, S> wide(n), wide_mean(n);
      widen(wide, s);
      const OneLinkResult<V> again = one_link(wide_mean, wide, wide_precision);
      fill_flat(mean,
                [&](int k) { return select(accurate, mean.data[k], rounded(wide_mean.data[k])); });
      result.log_z = select(accurate, result.log_z, again.log_z);
      accurate = accurate || again.error <= V(wide_tolerance);
    }
    fill_where(!(admitted && accurate), mean, not_a_number);
    io.store_entry(out_log_z, select(admitted && accurate, result.log_z, V(not_a_number)));
    io.store(out_mean, mean);
  }
};

// The derivative of the mean along one direction, or for Order 2 along two: (S, E[, F]) -> it
template <int Order>
struct OneLinkDerivative : OneLinkTraits {
  static constexpr const char* name = Order == 1 ? "one_link_hessian" : "one_link_third";
  static constexpr ScratchSize scratch_size{3 + 24 * Order, 56 * Order};
  CHEXP_OPERANDS(in_source, in_direction, in_last_direction, out_derivative);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    using Wide = DoubleDouble<V>;
    using W = std::conditional_t<Order == 1, WideDual<Wide>, WideDual<WideDual<Wide>>>;
    Matrix<T, S> s(n), e(n), f(n);
    Matrix<Complex<W>, S> dual(n), mean(n);
    io.load(in_source, s);
    io.load(in_direction, e);
    io.load(Order == 1 ? in_direction : in_last_direction, f);
    const auto admitted = admit(s) && nan_unless_finite(e) + nan_unless_finite(f) == V(0);
    const auto seed = [](const V& at, const V& first, [[maybe_unused]] const V& second) {
      if constexpr (Order == 1)
        return W(Wide(at), Wide(first));
      else
        return W({Wide(at), Wide(first)}, WideDual<Wide>(second));
    };
    const auto derivative = [](const W& x) {
      if constexpr (Order == 1)
        return x.tangent.high;
      else
        return x.tangent.tangent.high;
    };
    fill(dual, [&](int i, int j) {
      return Complex<W>(seed(s(i, j).re, e(i, j).re, f(i, j).re),
                        seed(s(i, j).im, e(i, j).im, f(i, j).im));
    });
    const auto accurate = one_link(mean, dual, wide_precision).error <= V(wide_tolerance);
    fill(e, [&](int i, int j) { return T(derivative(mean(i, j).re), derivative(mean(i, j).im)); });
    fill_where(!(admitted && accurate), e, not_a_number);
    io.store(out_derivative, e);
  }
};

using Kernels = KernelList<OneLink, OneLinkDerivative<1>, OneLinkDerivative<2>>;

}  // namespace chexp::CHEXP_TARGET
