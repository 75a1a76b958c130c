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
    if constexpr (S::fixed)
      body(Fixed<S::capacity>());
    else if constexpr (!on_gpu)
      n == 2 ? body(Fixed<2>()) : n == 3 ? body(Fixed<3>()) : n == 4 ? body(Fixed<4>()) : void();
  }

  template <class V, int N, class IO>
  static CHEXP_INLINE void store(IO& io, int operand, const V (&values)[N]) {
    Vector<V, Fixed<N>> vector{Fixed<N>()};
    fill(vector, [&](int j) { return values[j]; });
    io.store(operand, vector);
  }
};

// (angles, t) -> any of log K, its gradient in the angles, which sums to zero, and its derivative
// in t
struct HeatKernel : HeatKernelTraits {
  static constexpr const char* name = "heat_kernel";
  CHEXP_OPERANDS(in_angles, in_t, out_log_density, out_slopes, out_rate);

  template <class V, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    with_size(n, [&](auto size) { at_size<V, decltype(size)::capacity>(io); });
  }

 private:
  template <class V, int N, class IO>
  static CHEXP_INLINE void at_size(IO& io) {
    const Launch& launch = io.launch;
    const V t = io.template entry<V>(in_t, 0, 0);
    V angles[N], slopes[N];
    for_index(Fixed<N>(),
              [&](int j) { angles[j] = io.template entry<V>(in_angles, 0, j), slopes[j] = V(0); });
    if (launch.has(out_log_density))
      io.store_entry(out_log_density, heat_kernel_log_density(angles, t));
    // The last angle's slope follows from the others, and its turn goes to the time.
    const int first = launch.has(out_slopes) ? 0 : N - 1, end = N - 1 + launch.has(out_rate);
    CHEXP_ROLLED
    for (int moved = first; moved < end; ++moved) {
      const bool is_time = moved == N - 1;
      Dual<V> moving[N];
      for_index(Fixed<N>(),
                [&](int j) { moving[j] = {angles[j], V(is_time ? 0 : (j == moved) - 1.0 / N)}; });
      const V change = heat_kernel_log_density(moving, Dual<V>(t, V(is_time ? 1 : 0))).change;
      if (is_time) {
        io.store_entry(out_rate, change);
      } else {
        for_index(Fixed<N - 1>(), [&](int j) { slopes[j] = j == moved ? change : slopes[j]; });
        slopes[N - 1] = slopes[N - 1] - change;
      }
    }
    if (launch.has(out_slopes)) store(io, out_slopes, slopes);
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
      store(io, out_angles, angles);
    });
  }
};

using Kernels = KernelList<HeatKernel, RandomHeatKernel>;

}  // namespace chexp::CHEXP_TARGET
