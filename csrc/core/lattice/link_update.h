// Moves a link along the group, U -> exp(i H) U for a traceless Hermitian H.
#pragma once

#include "core/functions/exponential.h"
#include "core/matrices/group.h"

namespace chexp::CHEXP_TARGET {

// result = exp(i h) link(). Overwrites h. The link is asked for only after the exponential, which
// needs most of a GPU thread's registers.
template <class T, class S, class L>
CHEXP_INLINE void move_link(Matrix<T, S>& result, Matrix<T, S>& h, const L& link) {
  if constexpr (is_number<S>) {
    result(0, 0) = link()(0, 0) * (Real<T>(1) + h(0, 0).re);  // h is zero or NaN
  } else {
    Matrix<T, S> f(h.n);
    Symmetric<T, S> unused(h.n);
    exponential<Exponent::unitary>(f, unused, SkipCache(), h);
    multiply(result, f, link());
  }
}

}  // namespace chexp::CHEXP_TARGET
