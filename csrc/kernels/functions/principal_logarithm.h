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

  // result <- log a, or with Derivative the derivative along result. Otherwise the two are one.
  template <bool Derivative, class T, class S>
  static CHEXP_INLINE void compute(Matrix<T, S>& result, const Matrix<T, S>& a) {
    using V = Lane<T>;
    const S n = a.n;
    const auto in_general = [&](auto& into, const auto& source, int part, const Mask<V>& skipped) {
      Matrix<Complex<V>, S> wide(n);
      widen(wide, source, part);
      if constexpr (is_small<S>) {  // as the identity, those take no step
        fill(wide, [&](int i, int j) {
          return select(skipped, constant<Complex<V>>(i == j), wide(i, j));
        });
      }
      if constexpr (Derivative) {
        Matrix<Complex<V>, S> change(n);
        widen(change, into, part);
        logarithm_derivative(change, wide, rounding<T>);
        narrow(into, change, part);
      } else {
        principal_logarithm(wide, rounding<T>);
        narrow(into, wide, part);
      }
    };
    for_index(Bounded<2>{DoubleOf<Real<T>>::parts}, [&](int part) {
      if constexpr (is_small<S>) {
        Matrix<std::conditional_t<is_complex<T>, Complex<V>, V>, S> x(n), y(n), other(n);
        widen(x, a, part), widen(y, result, part);
        const auto done = small_logarithm<Derivative>(y, x);
        if (any(!done)) {
          copy(other, y);
          in_general(other, x, 0, done);
          copy_where(!done, y, other);
        }
        narrow(result, y, part);
      } else {
        in_general(result, a, part, V(0) > V(0));
      }
    });
    fill_where(!(nan_unless_finite(result) == Real<T>(0)), result, not_a_number);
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
    Matrix<T, S> a(n);
    io.load(in_a, a);
    compute<value_only>(a, a);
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
    const bool adjoint = io.launch.is_set(Option::adjoint);
    io.load(in_a, a);
    io.load(in_direction, e);
    if (adjoint) take_adjoint(e);
    compute<with_derivative>(e, a);
    if (adjoint) take_adjoint(e);
    io.store(out_derivative, e);
  }
};

using Kernels = KernelList<Logm, LogmDerivative>;

}  // namespace chexp::CHEXP_TARGET
