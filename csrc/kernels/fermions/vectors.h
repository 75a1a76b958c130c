// The vector arithmetic of a Krylov solver, in one pass over memory.
#pragma once

#include "core/fermions/spins.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (x, a, y, b, z, w) -> (v = x + a y + b z, the sums (Re <w, v>, Im <w, v>, <v, v>)), without what
// is left out. v may be any of the inputs.
//
// A batch entry is a run of a multiple of four entries, with its own a, b and sums. On the CPU they
// must be contiguous.
struct Combine : KernelTraits {
  static constexpr const char* name = "combine";
  static constexpr ScratchSize scratch_size{0, 0};
  static constexpr bool by_index = true, teams = false;
  static constexpr int max_size_on_gpu = 1;
  CHEXP_OPERANDS(in_x, in_a, in_y, in_b, in_z, in_w, out_vector, out_sums);

  template <class T, class IO>
  static CHEXP_INLINE void run(int64_t index, const IO& io) {
    using R = Real<T>;
    using Pair = typename IO::template PairOf<R>;
    const Launch& launch = io.launch;
    int64_t offsets[out_sums + 1] = {};
    CHEXP_ROLLED
    for (int axis = launch.axes - 1; axis >= 0; index /= launch.extents[axis--]) {
      const int64_t place = index % launch.extents[axis];
      for_index(Fixed<out_sums + 1>(),
                [&](int k) { offsets[k] += place * launch.operands[k].batch_strides[axis]; });
    }
    const auto run_of = [&](int k) { return io.template entries<T>(k, offsets[k]); };
    const auto x = run_of(in_x), y = run_of(in_y), z = run_of(in_z), w = run_of(in_w);
    const auto vector = run_of(out_vector);
    const bool has_y = launch.has(in_y), has_z = launch.has(in_z), has_w = launch.has(in_w);
    const bool stores = launch.has(out_vector), sums = launch.has(out_sums);
    const T a = has_y ? run_of(in_a)[0] : T(0), b = has_z ? run_of(in_b)[0] : T(0);
    const auto add = [](const T& factor, const Pair& term, const Pair& sum) {
      return mul_add(Pair(factor.re), term, sum) + times_i(factor.im, term);
    };

    // Two of each, as a sum must wait for its last term.
    Pair straight[2] = {}, crossed[2] = {}, squares[2] = {};
    const int length = static_cast<int>(launch.operands[in_x].columns);
    CHEXP_ROLLED
    for (int first = 0; first < length; first += 4) {
      for_index(Fixed<2>(), [&](int k) {
        const int place = first + 2 * k;
        Pair v = x.two(place);
        if (has_y) v = add(a, y.two(place), v);
        if (has_z) v = add(b, z.two(place), v);
        if (has_w) {
          const Pair other = w.two(place);
          straight[k] = mul_add(other, v, straight[k]);
          crossed[k] = mul_add(other.template shuffled<1, 0, 3, 2>(), v, crossed[k]);
        }
        squares[k] = mul_add(v, v, squares[k]);
        if (stores) vector.store_two(place, v);
      });
    }
    if (!sums) return;
    const auto totals = io.template entries<R>(out_sums, offsets[out_sums]);
    totals[0] = (straight[0] + straight[1]).total();
    totals[1] = ((crossed[0] + crossed[1]) * Pair(-1, 1, -1, 1)).total();
    totals[2] = (squares[0] + squares[1]).total();
  }
};

using Kernels = KernelList<Combine>;

}  // namespace chexp::CHEXP_TARGET
