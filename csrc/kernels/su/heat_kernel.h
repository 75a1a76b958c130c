// The heat kernel of SU(N), in terms of the ascending angles of a matrix.
#pragma once

#include "core/functions/heat/sampling.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

struct HeatKernelTraits : KernelTraits {
  static constexpr ScratchSize scratch_size{0, 1};
  static constexpr bool takes_real = true, takes_complex = false, single = false;
  static constexpr int max_fixed = 0, max_size_on_gpu = max_heat_kernel_size, cost = 40;

  // body(the size, as a constant), for sizes from 2 on.
  template <class S, class F>
  static CHEXP_INLINE void with_size(S n, const F& body) {
    if constexpr (!on_gpu)
      n == 2 ? body(Fixed<2>()) : n == 3 ? body(Fixed<3>()) : n == 4 ? body(Fixed<4>()) : void();
    else if constexpr (!S::team)
      body(Fixed<S::capacity>());
  }

  template <class V, class S, int N, class IO>
  static CHEXP_INLINE void store(S n, IO& io, int operand, const V (&values)[N]) {
    Vector<V, S> vector(n);
    for_index(Fixed<N>(), [&](int j) { vector[j] = values[j]; });
    io.store(operand, vector);
  }

  // Stores part(the derivatives of log K), those in the angles and that in t, if they are wanted.
  template <class L, int N, class S, class IO, class F>
  static CHEXP_INLINE void store_gradient(S n, IO& io, int out_slopes, int out_rate,
                                          const L (&angles)[N], const L& t, const F& part) {
    using V = Undifferentiated<L>;
    V slopes[N];
    for_index(Fixed<N>(), [&](int j) { slopes[j] = V(0); });
    // The last angle's slope follows from the others, and its turn goes to the time.
    const int first = io.launch.has(out_slopes) ? 0 : N - 1, end = N - 1 + io.launch.has(out_rate);
    CHEXP_ROLLED
    for (int moved = first; moved < end; ++moved) {
      const bool is_time = moved == N - 1;
      Dual<L> moving[N];
      for_index(Fixed<N>(),
                [&](int j) { moving[j] = {angles[j], L(is_time ? 0 : (j == moved) - 1.0 / N)}; });
      const V change = part(heat_kernel_log_density(moving, Dual<L>(t, L(is_time ? 1 : 0))).change);
      if (is_time) {
        io.store_entry(out_rate, change);
      } else {
        for_index(Fixed<N - 1>(), [&](int j) { slopes[j] = j == moved ? change : slopes[j]; });
        slopes[N - 1] = slopes[N - 1] - change;
      }
    }
    if (io.launch.has(out_slopes)) store(n, io, out_slopes, slopes);
  }
};

// (angles, t) -> any of log K, its gradient in the angles, which sums to zero, and its derivative
// in t
struct HeatKernel : HeatKernelTraits {
  static constexpr const char* name = "heat_kernel";
  CHEXP_OPERANDS(in_angles, in_t, out_log_density, out_slopes, out_rate);

  template <class V, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    with_size(n, [&](auto size) {
      const V t = io.template entry<V>(in_t, 0, 0);
      V angles[decltype(size)::capacity];
      for_index(size, [&](int j) { angles[j] = io.template entry<V>(in_angles, 0, j); });
      if (io.launch.has(out_log_density))
        io.store_entry(out_log_density, heat_kernel_log_density(angles, t));
      store_gradient(n, io, out_slopes, out_rate, angles, t, [](const V& x) { return x; });
    });
  }
};

// (angles, t, a change of the angles and then of t) -> the changes of those derivatives
struct HeatKernelHessian : HeatKernelTraits {
  static constexpr const char* name = "heat_kernel_hessian";
  static constexpr bool teams = false;
  static constexpr int max_fixed_on_gpu = 0, cost = 200;
  CHEXP_OPERANDS(in_angles, in_t, in_change, out_slopes, out_rate);

  template <class V, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    with_size(n, [&](auto size) {
      constexpr int N = decltype(size)::capacity;
      const auto entry = [&](int operand, int j) { return io.template entry<V>(operand, 0, j); };
      V mean(0);
      for_index(size, [&](int j) { mean = mul_add(entry(in_change, j), V(1.0 / N), mean); });
      Dual<V> angles[N];
      for_index(size,
                [&](int j) { angles[j] = {entry(in_angles, j), entry(in_change, j) - mean}; });
      const Dual<V> t(entry(in_t, 0), entry(in_change, N));
      store_gradient(n, io, out_slopes, out_rate, angles, t, [](auto x) { return x.change; });
    });
  }
};

// (a tensor like the result, t, key, index of the element) -> random angles
struct RandomHeatKernel : HeatKernelTraits {
  static constexpr const char* name = "random_heat_kernel";
  static constexpr int cost = 200;
  CHEXP_OPERANDS(in_like, in_t, in_key, in_index, out_angles);

  template <class V, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    with_size(n, [&](auto size) {
      constexpr int N = decltype(size)::capacity;
      V angles[N];
      const Draws<V> draws(io, in_key, in_index);
      HeatKernelSampler<V, N>(io.template entry<V>(in_t, 0, 0), draws).draw(angles);
      store(n, io, out_angles, angles);
    });
  }
};

using Kernels = KernelList<HeatKernel, HeatKernelHessian, RandomHeatKernel>;

}  // namespace chexp::CHEXP_TARGET
