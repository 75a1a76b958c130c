// The exponential of a small traceless X in four or five matrix products (Sastre, Ibáñez and Defez,
// "Boosting the computation of the matrix exponential", 2019). Each s_k below is a linear
// combination of X, X^2, X^3 and Y, and g is a number:
//
//     Y = X^3 s_0,    W = s_1 s_2 + s_3,    exp X = (W + s_4 + g) W + s_5 + 1.
//
// That agrees with the series up to degree 21. The short scheme has X^2 for X^3, and agrees up to
// degree 15. What is left of the series is at most epsilon in the Frobenius norm, relative to the
// value or to the directions, for any X up to max_scaled_norm.
#pragma once

#include "core/functions/scaling.h"
#include "core/functions/scheme_coefficients.h"
#include "core/matrices/jet.h"

namespace chexp::CHEXP_TARGET {
namespace detail {

// The series to degree 4, for a tiny X. It adds X itself, and so is exact at zero.
constexpr NestedScheme plain_scheme = {{{1 / 6., 1 / 24.}, {}, {}, {}, {}, {1, 0.5, 0, 1}}, 0};

// The coefficients of each lane. One that is `halved` takes the long scheme at X / 2.
template <class V>
struct LaneScheme {
  Mask<V> is_plain, is_long, halved;

  // Of term K in s_Sum.
  template <int Sum, int K>
  CHEXP_INLINE V weight() const {
    constexpr double least = plain_scheme.sums[Sum][K], usual = short_scheme.sums[Sum][K];
    constexpr double longer = long_scheme.sums[Sum][K];
    constexpr int power = K == 3 ? 0 : K + 1 + (Sum == 0 ? 3 : 0);
    const V without_cube = select(is_plain, V(least), V(usual));
    if constexpr (is_single<V>) return without_cube;
    return select(is_long, select(halved, V(longer / (1 << power)), V(longer)), without_cube);
  }

  CHEXP_INLINE V constant() const {
    constexpr double usual = short_scheme.constant, longer = long_scheme.constant;
    return select(is_plain, V(0), select(is_long, V(longer), V(usual)));
  }
};

// s_Sum at one entry. A cube of weight zero changes no bit.
template <int Sum, class V>
struct NestedSum {
  const V first, second, third, of_y;

  CHEXP_INLINE explicit NestedSum(const LaneScheme<V>& scheme)
      : first(scheme.template weight<Sum, 0>()),
        second(scheme.template weight<Sum, 1>()),
        third(scheme.template weight<Sum, 2>()),
        of_y(scheme.template weight<Sum, 3>()) {}

  template <bool WithCube, class T>
  CHEXP_INLINE T operator()(std::bool_constant<WithCube>, const T& x, const T& square,
                            const T& cube, const T& y) const {
    T sum = Sum == 0 ? second * square : mul_add(second, square, Sum <= 2 ? y : of_y * y);
    if constexpr (WithCube) sum = mul_add(third, cube, sum);
    return Sum == 2 ? sum : mul_add(first, x, sum);
  }
};

template <int Order, class T, class S>
CHEXP_INLINE Mask<Real<T>> needs_long_scheme(const InPlace<T, S>& square, const Scaling<T>& plan) {
  using V = Real<T>;
  if constexpr (is_single<V>) return V(0) > V(0);
  constexpr double limit = short_scheme_limits[Order];
  const V size = norm_squared(square), squared = size * size;
  V growth = squared * squared * squared;
  for_index(Fixed<2>(), [&](int k) { growth = growth * (k < Order ? plan.norm_squared : size); });
  return growth > V(limit);
}

}  // namespace detail

// f = exp x. The derivatives in f may take the place of those in x, and its value is undefined
// unless `with_value`.
template <int Order, class T, class S>
CHEXP_OUTLINE void nested_exponential(const Jet<Order, T, S>& f, const Jet<Order, T, S>& x,
                                      const Scaling<T>& plan, bool with_value) {
  using V = Real<T>;
  const S n = x.n;
  // Once Y is known, these hold s_1, s_2, s_3 and s_4.
  const OwnJet<Order, T, S> square(n), cube(n), y(n), spare(n);
  multiply_jets(square, x, x);
  // An entry of a second derivative may begin at degree 5.
  constexpr double tiny = Order < 2 ? epsilon<V> : smallest<V>;
  const auto is_tiny = plan.norm_squared < V(tiny);
  const auto is_long = detail::needs_long_scheme<Order>(square[0], plan);
  detail::LaneScheme<V> scheme{is_tiny, is_long, /*halved=*/V(0) > V(0)};
  const bool with_cube = !is_single<V> && any(scheme.is_long);
  if (with_cube) {
    constexpr double limit = long_scheme_limits[Order];
    multiply_jets(cube, square, x);
    scheme.halved = scheme.is_long && norm_squared(cube[0]) > V(limit);
    if (any(!scheme.is_long)) copy_where(!scheme.is_long, cube, square);
  }
  // The CPU has too few registers to take both parts of a complex entry at once.
  using Lane = std::conditional_t<on_gpu, T, V>;
  constexpr int lanes = sizeof(T) / sizeof(Lane);
  const auto each_entry = [&](const auto& step) {
    const auto pass = [&](auto cubed) {
      x.for_parts([&](int p) {
        const auto at = [p](const auto& jet) { return reinterpret_cast<Lane*>(jet[p].data); };
        Lane *const a = at(x), *const b = at(square), *const c = at(cube);
        Lane *const d = at(y), *const e = at(spare), *const g = at(f);
        share_flat(n, [&](Index place) {
          for_index(Fixed<lanes>(), [&](int part) {
            const Index k = lanes * place + part;
            step(cubed, a[k], b[k], c[k], d[k], e[k], g[k]);
          });
        });
      });
    };
    if (with_cube)
      pass(std::true_type());
    else
      pass(std::false_type());
  };

  const detail::NestedSum<0, V> factor(scheme);
  each_entry([&](auto cubed, const Lane& a, const Lane& b, const Lane& c, const Lane& d, Lane& sum,
                 Lane&) { sum = factor(cubed, a, b, c, d); });
  multiply_jets(y, square.unless(with_cube, cube), spare);

  const detail::NestedSum<1, V> left(scheme);
  const detail::NestedSum<2, V> right(scheme);
  const detail::NestedSum<3, V> addend(scheme);
  const detail::NestedSum<4, V> gap(scheme);
  const detail::NestedSum<5, V> last(scheme);
  each_entry([&](auto cubed, const Lane& of_x, Lane& s1, Lane& s2, Lane& s3, Lane& s4, Lane& s5) {
    const Lane a = of_x, b = s1, c = cubed ? s2 : s1, d = s3;
    s1 = left(cubed, a, b, c, d), s2 = right(cubed, a, b, c, d), s3 = addend(cubed, a, b, c, d);
    s4 = gap(cubed, a, b, c, d), s5 = last(cubed, a, b, c, d);
  });
  multiply_jets<accumulate>(y, square, cube);

  x.for_parts([&](int p) {
    auto sum = spare[p];
    const T* w = y[p].data;
    fill_flat(sum, [&](int k) { return sum.data[k] + w[k]; });
  });
  auto factor_value = spare[0], value = f[0];
  add_to_diagonal(factor_value, scheme.constant());
  const bool squares = with_cube && any(scheme.halved);
  f.for_parts([&](int p) {
    if (p || with_value || squares) multiply_part<accumulate>(f[p], spare, y, p);
  });
  add_to_diagonal(value, V(1));
  if (squares) square_where(scheme.halved, f, y[0], /*shrink=*/1);
}

}  // namespace chexp::CHEXP_TARGET
