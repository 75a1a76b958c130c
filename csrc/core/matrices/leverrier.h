// The characteristic polynomial and the adjugate by the Faddeev-LeVerrier recurrence.
//
// It divides by integers only, so it serves singular matrices. It is not stable: c_i errs by about
// epsilon |A|^(N-i), which is why its callers run it in double-double or estimate the error.
#pragma once

#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

// c = the coefficients of det(x - A) below x^N.
// cofactors = the adjugate of -A, so A cofactors = -c_0.
template <class T, class S>
CHEXP_OUTLINE void leverrier(Vector<T, S>& c, Matrix<T, S>& cofactors, const Matrix<T, S>& a) {
  using V = Real<T>;
  const int n = a.n;
  Matrix<T, S> next(a.n);
  set_identity(cofactors);
  for (int k = 1;; ++k) {
    multiply(next, a, cofactors);
    assign(c, n - k, trace(next) * (V(-1) / V(k)));
    if (k == n) return;
    copy(cofactors, next);
    add_to_diagonal(cofactors, c[n - k]);
  }
}

}  // namespace chexp::CHEXP_TARGET
