// The lane: one real number of each matrix that is being worked on. All of core/ is written against
// the operations below. This file gives them for float and double; cpu/simd.h gives them for
// vectors.
//
// A lane's bits never depend on its neighbours. `any` may skip work that no lane needs, but
// whatever is done for some lanes is kept from the others by `select`. Fused multiply-adds are
// explicit and the compiler's own contraction is off, so every instantiation of a formula rounds
// alike.
#pragma once

#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>

// On the CPU an OUTLINE function is compiled once, with all INLINE ones flattened into it. The GPU
// keeps its variables in registers only while no call takes their address. So there OUTLINE
// functions are inlined too, and only CALLED ones are called, which take numbers by value.
// A ROLLED loop is one that NVRTC would otherwise unroll for nothing.
#if defined(__CUDACC__)
#define CHEXP_INLINE __device__ __forceinline__
#define CHEXP_OUTLINE __device__ __forceinline__
#define CHEXP_CALLED __device__ __noinline__
#define CHEXP_ROLLED _Pragma("unroll 1")
#else
#define CHEXP_INLINE inline
#define CHEXP_OUTLINE __attribute__((noinline, flatten))
#define CHEXP_CALLED CHEXP_OUTLINE
#define CHEXP_ROLLED
#endif

// Each back end names its own namespace, so that the linker cannot merge code across targets.
namespace chexp::CHEXP_TARGET {

#if defined(__CUDACC__)
constexpr bool on_gpu = true;
#else
constexpr bool on_gpu = false;
#endif

template <class F>
CHEXP_OUTLINE auto outlined(const F& body) {
  return body();
}

// How a CALLED function takes a number.
template <class V>
using Argument = std::conditional_t<on_gpu, V, const V&>;

template <class V>
struct LaneTraits {
  using Scalar = typename V::Scalar;
  static constexpr int registers = V::registers;  // how many a block of a product may use
};

template <class R>
struct ScalarLaneTraits {
  using Scalar = R;
  static constexpr int registers = 0;
};
template <>
struct LaneTraits<float> : ScalarLaneTraits<float> {};
template <>
struct LaneTraits<double> : ScalarLaneTraits<double> {};

template <class V>
using Scalar = typename LaneTraits<V>::Scalar;

// 32 bits for each lane, with ^ and +.
template <class V, class = void>
struct WordOf {
  using Type = uint32_t;
};
template <class V>
struct WordOf<V, std::void_t<typename V::Word>> {
  using Type = typename V::Word;
};
template <class V>
using Word = typename WordOf<V>::Type;

template <class W>
struct Halves {
  W low, high;
};

template <class V>
using Mask = decltype(V() < V());

template <class V>
constexpr bool is_single = std::is_same_v<Scalar<V>, float>;
template <class V>
constexpr double epsilon = std::numeric_limits<Scalar<V>>::epsilon();
template <class V>
constexpr double largest = std::numeric_limits<Scalar<V>>::max();
template <class V>
constexpr double smallest = std::numeric_limits<Scalar<V>>::min();
constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();
constexpr double pi = 3.141592653589793238;

template <class R>
using IfScalar = std::enable_if_t<std::is_floating_point_v<R>, R>;

using std::abs;
using std::sqrt;

CHEXP_INLINE bool any(bool mask) { return mask; }

// The largest of all lanes, which hold small whole numbers.
template <class R, class = IfScalar<R>>
CHEXP_INLINE int greatest(R k) {
  return static_cast<int>(k);
}

template <class R>
CHEXP_INLINE IfScalar<R> select(bool mask, R a, R b) {
  return mask ? a : b;
}

// c + a b
template <class R>
CHEXP_INLINE IfScalar<R> mul_add(R a, R b, R c) {
  return std::fma(a, b, c);
}

// c - a b
template <class R>
CHEXP_INLINE IfScalar<R> mul_sub(R a, R b, R c) {
  return std::fma(-a, b, c);
}

// a b - product without rounding, where `product` is a b rounded.
template <class R>
CHEXP_INLINE IfScalar<R> product_error(R a, R b, R product) {
  return std::fma(a, b, -product);
}

// 2^k for a whole k in the range of normal numbers.
template <class R>
CHEXP_INLINE IfScalar<R> normal_power_of_two(R k) {
  return k == k ? std::ldexp(R(1), static_cast<int>(k)) : k;
}

// floor(log2 x) for normal x > 0; one beyond the range of normal numbers for anything else.
template <class R>
CHEXP_INLINE IfScalar<R> exponent(R x) {
  if (!(x <= R(largest<R>))) return R(std::numeric_limits<R>::max_exponent);
  return x < R(smallest<R>) ? R(std::numeric_limits<R>::min_exponent - 2) : std::logb(x);
}

CHEXP_INLINE Halves<uint32_t> wide_product(uint32_t a, uint32_t b) {
  const uint64_t product = uint64_t{a} * b;
  return {static_cast<uint32_t>(product), static_cast<uint32_t>(product >> 32)};
}

// The first `bits` of a word as a whole number of the first argument's type. At most 31 in a float.
template <class R>
CHEXP_INLINE IfScalar<R> leading_bits(R, uint32_t word, int bits) {
  return static_cast<R>(word >> (32 - bits));
}

// Lanes of double precision, which hold all or half of those of a V.
template <class V, class = void>
struct DoubleOf {
  using Type = double;
  static constexpr int parts = 1;
};
template <class V>
struct DoubleOf<V, std::void_t<typename V::Double>> {
  using Type = typename V::Double;
  static constexpr int parts = Type::width < V::width ? 2 : 1;
};

// That part of the lanes of `a`.
template <class R, class = IfScalar<R>>
CHEXP_INLINE double in_double(R a, int) {
  return a;
}

// `a` with that part of its lanes replaced.
template <class R>
CHEXP_INLINE IfScalar<R> from_double(R, double wide, int) {
  return static_cast<R>(wide);
}

// A scalar function on each lane in turn. Slow: for rare paths.
template <class F, class R>
CHEXP_INLINE IfScalar<R> each_lane(F function, R a, R b) {
  return function(a, b);
}

template <class V>
CHEXP_INLINE V max(const V& a, const V& b) {
  return select(a > b, a, b);
}

template <class V>
CHEXP_INLINE V min(const V& a, const V& b) {
  return select(a < b, a, b);
}

}  // namespace chexp::CHEXP_TARGET
