// The logarithm of any matrix. All dtypes are computed in double precision, so that a matrix is
// refused only for the rounding of its own entries.
#pragma once

#include "core/functions/logm/principal.h"
#include "core/functions/logm/small.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

struct LogmTraits : KernelTraits {
  static constexpr bool takes_real = true;

  template <class T>
  using Lane = typename DoubleOf<Real<T>>::Type;

  // Of the entries. In double precision a few steps of arithmetic may have made them; in single
  // that would refuse matrices which are in common use.
  template <class T>
  static constexpr double rounding = epsilon<Real<T>> * (is_single<Real<T>> ? 0.5 : 4);

  // wide = one part of the lanes of a.
  template <class W, class T, class S>
  static CHEXP_INLINE void widen(Matrix<W, S>& wide, const Matrix<T, S>& a, int part) {
    fill_flat(wide, [&](int k) {
      if constexpr (is_complex<T>)
        return W(in_double(a.data[k].re, part), in_double(a.data[k].im, part));
      else
        return W(in_double(a.data[k], part));
    });
  }

  template <class T, class W, class S>
  static CHEXP_INLINE void narrow(Matrix<T, S>& a, const Matrix<W, S>& wide, int part) {
    fill_flat(a, [&](int k) {
      const Real<T> re = from_double(real(a.data[k]), real(wide.data[k]), part);
      if constexpr (is_complex<T>)
        return T(re, from_double(a.data[k].im, wide.data[k].im, part));
      else
        return re;
    });
  }

  // What is in the range of double precision may be beyond that of single.
  template <class T, class S>
  static CHEXP_INLINE void spread_overflow(Matrix<T, S>& a) {
    if constexpr (is_single<Real<T>>)
      fill_where(!(nan_unless_finite(a) == Real<T>(0)), a, not_a_number);
  }
};

// (A) -> log A
struct Logm : LogmTraits {
  static constexpr const char* name = "logm";
  static constexpr ScratchSize scratch_size{7, 6, /*adjoint=*/false, /*in_double=*/true};
  static constexpr int max_fixed_on_gpu = 3, cost = 20;
  CHEXP_OPERANDS(in_a, out_logarithm);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Lane<T>;
    Matrix<T, S> a(n);
    Matrix<Complex<V>, S> general(n);
    io.load(in_a, a);
    for_index(Bounded<2>{DoubleOf<Real<T>>::parts}, [&](int part) {
      if constexpr (is_small<S>) {
        Matrix<std::conditional_t<is_complex<T>, Complex<V>, V>, S> x(n);
        widen(x, a, part);
        const auto done = small_logarithm(x);
        if (any(!done)) {
          widen(general, x, 0);
          // As the identity, the others take no step.
          fill(general, [&](int i, int j) {
            return select(done, constant<Complex<V>>(i == j), general(i, j));
          });
          principal_logarithm(general, rounding<T>);
          fill_flat(x, [&](int k) {
            if constexpr (is_complex<T>)
              return select(done, x.data[k], general.data[k]);
            else
              return select(done, x.data[k], general.data[k].re);
          });
        }
        narrow(a, x, part);
      } else {
        widen(general, a, part);
        principal_logarithm(general, rounding<T>);
        narrow(a, general, part);
      }
    });
    spread_overflow(a);
    io.store(out_logarithm, a);
  }
};

// (A, E) -> the derivative along E, or with `adjoint` the adjoint of that map
struct LogmDerivative : LogmTraits {
  static constexpr const char* name = "logm_derivative";
  static constexpr ScratchSize scratch_size{13.5, 6, /*adjoint=*/false, /*in_double=*/true};
  static constexpr int max_fixed_on_gpu = 2, cost = 60;
  CHEXP_OPERANDS(in_a, in_direction, out_derivative);
  CHEXP_OPTIONS(adjoint);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Matrix<T, S> a(n), e(n);
    Matrix<Complex<Lane<T>>, S> wide_a(n), wide_e(n);
    const bool adjoint = io.launch.is_set(Option::adjoint);
    io.load(in_a, a);
    io.load(in_direction, e);
    if (adjoint) take_adjoint(e);
    for_index(Bounded<2>{DoubleOf<Real<T>>::parts}, [&](int part) {
      widen(wide_a, a, part), widen(wide_e, e, part);
      logarithm_derivative(wide_e, wide_a, rounding<T>);
      narrow(e, wide_e, part);
    });
    if (adjoint) take_adjoint(e);
    spread_overflow(e);
    io.store(out_derivative, e);
  }
};

using Kernels = KernelList<Logm, LogmDerivative>;

}  // namespace chexp::CHEXP_TARGET
