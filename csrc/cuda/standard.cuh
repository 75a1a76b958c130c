// The parts of the C++ standard library that the kernels use, which NVRTC does not bring. It gets
// this file in place of each standard header.
#pragma once

using int16_t = short;
using int32_t = int;
using int64_t = long;
using uint8_t = unsigned char;
using uint32_t = unsigned;
using uint64_t = unsigned long;
static_assert(sizeof(int64_t) == 8);

namespace std {

template <class T, T Value>
struct integral_constant {
  static constexpr T value = Value;
  constexpr operator T() const { return Value; }
};
template <bool Value>
using bool_constant = integral_constant<bool, Value>;
using true_type = bool_constant<true>;
using false_type = bool_constant<false>;

namespace detail {

template <bool, class First, class Second>
struct Choice {
  using Type = First;
};
template <class First, class Second>
struct Choice<false, First, Second> {
  using Type = Second;
};

template <bool, class T>
struct Enabled {};
template <class T>
struct Enabled<true, T> {
  using Type = T;
};

template <class T>
struct Mutable {
  using Type = T;
};
template <class T>
struct Mutable<const T> {
  using Type = T;
};

template <class T>
struct Value : Mutable<T> {};
template <class T>
struct Value<T&> : Mutable<T> {};

}  // namespace detail

template <bool Condition, class First, class Second>
using conditional_t = typename detail::Choice<Condition, First, Second>::Type;
template <bool Condition, class T = void>
using enable_if_t = typename detail::Enabled<Condition, T>::Type;
template <class T>
using remove_const_t = typename detail::Mutable<T>::Type;
template <class T>
using decay_t = typename detail::Value<T>::Type;  // not for arrays or functions
template <class...>
using void_t = void;
template <class T>
T&& declval();

template <class A, class B>
constexpr bool is_same_v = false;
template <class A>
constexpr bool is_same_v<A, A> = true;
template <class T>
constexpr bool is_floating_point_v =
    is_same_v<remove_const_t<T>, float> || is_same_v<remove_const_t<T>, double>;
template <class Base, class Derived>
constexpr bool is_base_of_v = __is_base_of(Base, Derived);
template <class T>
constexpr bool is_copy_constructible_v = __is_constructible(T, const T&);
template <class T>
constexpr uint64_t extent_v = 0;
template <class T, uint64_t Count>
constexpr uint64_t extent_v<T[Count]> = Count;

template <class T, T... Items>
struct integer_sequence {};
template <class T, int Count, T... Items>
constexpr auto counting() {
  if constexpr (Count == 0)
    return integer_sequence<T, Items...>();
  else
    return counting<T, Count - 1, Count - 1, Items...>();
}
template <class T, int Count>
using make_integer_sequence = decltype(counting<T, Count>());

template <class T>
struct numeric_limits;
template <>
struct numeric_limits<float> {
  static constexpr int min_exponent = -125, max_exponent = 128;
  static constexpr float epsilon() { return 0x1p-23f; }
  static constexpr float min() { return 0x1p-126f; }
  static constexpr float max() { return 0x1.fffffep127f; }
};
template <>
struct numeric_limits<double> {
  static constexpr int min_exponent = -1021, max_exponent = 1024;
  static constexpr double epsilon() { return 0x1p-52; }
  static constexpr double min() { return 0x1p-1022; }
  static constexpr double max() { return 0x1.fffffffffffffp1023; }
  static constexpr double quiet_NaN() { return 0.0 / 0.0; }
  static double infinity() { return __longlong_as_double(0x7ffll << 52); }
};

// NVRTC declares these for float and for double.
using ::abs;
using ::cos;
using ::fma;
using ::ldexp;
using ::log;
using ::logb;
using ::pow;
using ::sin;
using ::sqrt;

}  // namespace std
