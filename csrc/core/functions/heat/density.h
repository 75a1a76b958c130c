// The logarithm of the heat kernel K of SU(N), for N from 2 to 4 and in double precision. K is the
// density against the Haar measure with dK/dt = (1/2) sum d_a d_a K that starts at the identity.
//
// Valid for all angles and t > 0. The error of the value and of its gradient is what the rounding
// of the angles causes, or near the centre up to 1e-11 of their usual size.
#pragma once

#include "core/functions/heat/windings.h"

namespace chexp::CHEXP_TARGET {

constexpr int max_heat_kernel_size = 4;

// log of the volume of the group over (2 pi t)^(dimension / 2)
template <int N, class L>
CHEXP_INLINE L log_of_flat_peak(const L& t) {
  // sqrt(N) (2 pi)^((N - 1) / 2) / (1! ... (N - 1)!)
  constexpr double factor = N == 2   ? 3.5449077018110318
                            : N == 3 ? 5.4413980927026536
                                     : 2.6249349909537366;
  return mul_sub(L((N * N - 1) / 2.0), real_log(t * L(0.5)),
                 L(real_log(Undifferentiated<L>(factor))));
}

template <class L>
CHEXP_INLINE L log_one_plus(const L& x) {
  // The correction restores what the sum has rounded away, and has no derivative.
  const L sum = L(1) + x;
  return real_log(sum) + L(value_of((x - (sum - L(1))) / sum));
}

// The angles ascend, sum to zero and span at most 2 pi. L is a lane or its Dual.
template <class L, int N>
CHEXP_OUTLINE L heat_kernel_log_density(const L (&angles)[N], const L& time) {
  using V = Undifferentiated<L>;
  L square(0);
  for_index(Fixed<N>(), [&](int j) { square = mul_add(angles[j], angles[j], square); });
  const auto valid = value_of(square) < V(largest<V>) && value_of(time) > V(smallest<V>);
  const auto is_short = value_of(time) < V(longest_time_by_windings);
  const L t = min(time, L(1e4));  // by when every term has underflowed
  L result = L(not_a_number) * t;
  if (const auto wanted = valid && is_short; any(wanted)) {
    const L ratio = WindingSum<L, N>(angles, t).ratio(wanted);
    const L peak = mul_add(t, L(N * (N * N - 1) / 48.0), log_of_flat_peak<N>(t));
    const auto is_normal = value_of(ratio) > V(smallest<V>) && value_of(ratio) < V(largest<V>);
    result = select(wanted && is_normal, peak + real_log(ratio) - square / t, result);
  }
  if (const auto wanted = valid && !is_short; any(wanted)) {
    const L rest = CharacterSum<L, N>(angles, t, wanted).without_trivial_term();
    result = select(wanted, log_one_plus(rest), result);
  }
  return result;
}

}  // namespace chexp::CHEXP_TARGET
