// What each instruction does, after NVIDIA's "Parallel Thread Execution ISA". Only the forms that
// NVRTC has been seen to emit are here; any other is a Fault.
#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>

#include "machine.h"

namespace executor {
namespace {

using std::string_view;
using u32 = uint32_t;
using u64 = uint64_t;
using In = const Instruction&;

// The parts of an opcode that are not yet accounted for.
struct Opcode {
  std::vector<string_view> parts;

  explicit Opcode(string_view text) {
    for (size_t start = 0, end; start <= text.size(); start = end + 1) {
      end = std::min(text.find('.', start), text.size());
      parts.push_back(text.substr(start, end - start));
    }
  }
  string_view take_first() {
    const string_view first = parts.empty() ? "" : parts.front();
    take(first);
    return first;
  }
  bool take(string_view part) {
    const auto found = std::find(parts.begin(), parts.end(), part);
    return found != parts.end() && (parts.erase(found), true);
  }
};

// choose(a value of the type that `name` stands for), or null.
template <class F>
Handler for_integer(string_view name, const F& choose) {
  if (name == "s8") return choose(int8_t());
  if (name == "s16") return choose(int16_t());
  if (name == "s32") return choose(int32_t());
  if (name == "s64") return choose(int64_t());
  if (name == "u8" || name == "b8") return choose(uint8_t());
  if (name == "u16" || name == "b16") return choose(uint16_t());
  if (name == "u32" || name == "b32") return choose(u32());
  return name == "u64" || name == "b64" ? choose(u64()) : nullptr;
}

template <class F>
Handler for_float(string_view name, const F& choose) {
  return name == "f32" ? choose(float()) : name == "f64" ? choose(double()) : nullptr;
}

template <class F>
Handler for_number(string_view name, const F& choose) {
  return name.starts_with('f') ? for_float(name, choose) : for_integer(name, choose);
}

// The handler that sets the first operand to a function of the others.
template <class F, class Result, class... Arguments>
Handler handler(Result (F::*)(Arguments...) const) {
  return [](Thread& t, In in) {
    [&]<size_t... K>(std::index_sequence<K...>) {
      t.set(in, 0, F()(t.get<Arguments>(in, K + 1)...));
    }(std::index_sequence_for<Arguments...>());
  };
}

template <class F>
Handler computes(F) {
  return handler(&F::operator());
}

// CUDA 12's ldexpf takes its factors from the approximate ex2, and relies on their being exact.
template <class T>
T power_of_two(T k) {
  if (k != std::trunc(k)) throw Fault("the error of ex2 is unknown but for whole numbers");
  const T power = std::exp2(k);
  return power < std::numeric_limits<T>::min() ? 0 : power;
}

template <class T>
Handler floating(string_view name, Opcode& op) {
  if (name == "neg") return computes([](T a) { return -a; });
  if (name == "abs") return computes([](T a) { return std::abs(a); });
  if (name == "min") return computes([](T a, T b) { return std::fmin(a, b); });
  if (name == "max") return computes([](T a, T b) { return std::fmax(a, b); });
  if (name == "copysign") return computes([](T a, T b) { return std::copysign(b, a); });
  // The library refines this approximation, so the exact value serves.
  if (name == "rcp" && op.take("approx"))
    return op.take("ftz"), computes([](T a) { return 1 / a; });
  if (name == "ex2" && op.take("approx") && op.take("ftz"))
    return computes([](T a) { return power_of_two(a); });
  op.take("rn");
  if (name == "add") return computes([](T a, T b) { return a + b; });
  if (name == "sub") return computes([](T a, T b) { return a - b; });
  if (name == "mul") return computes([](T a, T b) { return a * b; });
  if (name == "div") return computes([](T a, T b) { return a / b; });
  if (name == "fma") return computes([](T a, T b, T c) { return std::fma(a, b, c); });
  if (name == "rcp") return computes([](T a) { return 1 / a; });
  return name == "sqrt" ? computes([](T a) { return std::sqrt(a); }) : nullptr;
}

template <class T>
constexpr u32 width = 8 * sizeof(T);

template <class T>
T high_half(T a, T b) {
  using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
  return T(Wide(a) * b >> width<T>);
}

template <class T>
T divisor(T b) {
  return b ? b : throw Fault("division by zero");
}

// Each of four digits picks a byte of the pair, or with its top bit that byte's sign.
u32 permuted(u32 low, u32 high, u32 digits) {
  u32 result = 0;
  for (int k = 0; k < 4; ++k, digits >>= 4) {
    const uint8_t byte = (u64{high} << 32 | low) >> 8 * (digits & 7);
    result |= u32(digits & 8 ? (byte >> 7) * 0xff : byte) << 8 * k;
  }
  return result;
}

template <class T>
Handler integer(string_view name, Opcode& op) {
  using Long = std::conditional_t<std::is_signed_v<T>, int64_t, u64>;
  using Unsigned = std::make_unsigned_t<T>;
  if (name == "add") return computes([](T a, T b) { return T(u64(a) + b); });
  if (name == "sub") return computes([](T a, T b) { return T(u64(a) - b); });
  if (name == "mul" && op.take("lo")) return computes([](T a, T b) { return T(u64(a) * b); });
  if (name == "mul" && op.take("hi")) return computes([](T a, T b) { return high_half(a, b); });
  if (name == "mul" && op.take("wide")) return computes([](T a, T b) { return Long(a) * b; });
  if (name == "mad" && op.take("lo"))
    return computes([](T a, T b, T c) { return T(u64(a) * b + c); });
  if (name == "mad" && op.take("wide"))
    return computes([](T a, T b, u64 c) { return u64(Long(a) * b) + c; });
  if (name == "div") return computes([](T a, T b) { return T(a / divisor(b)); });
  if (name == "rem") return computes([](T a, T b) { return T(a % divisor(b)); });
  if (name == "neg") return computes([](T a) { return T(-u64(a)); });
  if (name == "abs") return computes([](T a) { return std::max(a, T(-u64(a))); });
  if (name == "min") return computes([](T a, T b) { return std::min(a, b); });
  if (name == "max") return computes([](T a, T b) { return std::max(a, b); });
  if (name == "shl") return computes([](T a, u32 k) { return T(k < width<T> ? u64(a) << k : 0); });
  if (name == "shr")
    return computes([](T a, u32 k) { return T(k < width<T> ? a >> k : a >> (width<T> - 1) >> 1); });
  if (name == "shf" && op.take("l") && op.take("wrap"))
    return computes(
        [](u32 low, u32 high, u32 k) { return u32((u64{high} << 32 | low) << k % 32 >> 32); });
  if (name == "prmt" && width<T> == 32)
    return computes([](u32 a, u32 b, u32 c) { return permuted(a, b, c); });
  if (name == "clz") return computes([](T a) { return std::countl_zero(Unsigned(a)); });
  if (name == "bfi") {
    return computes([](T a, T b, uint8_t start, uint8_t length) {
      const u64 field = (length < 64 ? (u64{1} << length) - 1 : ~u64{0}) << start % 64;
      return start < width<T> ? T((b & ~field) | (u64(a) << start & field)) : b;
    });
  }
  if (name == "bfe" && std::is_unsigned_v<T>) {
    return computes([](T a, uint8_t start, uint8_t length) {
      const u64 field = length < 64 ? (u64{1} << length) - 1 : ~u64{0};
      return T(start < width<T> ? a >> start & field : 0);
    });
  }
  return nullptr;
}

Handler logical(string_view name) {
  if (name == "and") return computes([](u64 a, u64 b) { return a & b; });
  if (name == "or") return computes([](u64 a, u64 b) { return a | b; });
  if (name == "xor") return computes([](u64 a, u64 b) { return a ^ b; });
  return name == "not" ? computes([](u64 a) { return ~a; }) : nullptr;
}

// Multi-word arithmetic on 32 bits: add, sub, mad.lo and mad.hi, with a carry in or out.
enum class Carried { add, sub, low, high };

template <Carried What, bool CarryIn, bool CarryOut>
void carried(Thread& t, In in) {
  const u64 a = t.get<u32>(in, 1), b = t.get<u32>(in, 2), carry = CarryIn && t.carry;
  u64 result = What == Carried::sub ? a - b - carry : a + b + carry;
  if (What == Carried::low) result = u32(a * b) + carry + t.get<u32>(in, 3);
  if (What == Carried::high) result = (a * b >> 32) + carry + t.get<u32>(in, 3);
  t.set(in, 0, u32(result));
  if (CarryOut) t.carry = result >> 32 & 1;
}

template <bool CarryIn, bool CarryOut>
Handler carried(string_view name, Opcode& op) {
  if (name.starts_with("add")) return carried<Carried::add, CarryIn, CarryOut>;
  if (name.starts_with("sub")) return carried<Carried::sub, CarryIn, CarryOut>;
  if (op.take("lo")) return carried<Carried::low, CarryIn, CarryOut>;
  return op.take("hi") ? carried<Carried::high, CarryIn, CarryOut> : nullptr;
}

// A comparison of floats is false if one is NaN; with the suffix "u" it is true.
template <class T>
Handler comparison(string_view how) {
  if (how == "eq") return computes([](T a, T b) { return a == b; });
  if (how == "ne") return computes([](T a, T b) { return a < b || a > b; });
  if (how == "lt") return computes([](T a, T b) { return a < b; });
  if (how == "le") return computes([](T a, T b) { return a <= b; });
  if (how == "gt") return computes([](T a, T b) { return a > b; });
  if (how == "ge") return computes([](T a, T b) { return a >= b; });
  if (how == "equ") return computes([](T a, T b) { return !(a < b || a > b); });
  if (how == "neu") return computes([](T a, T b) { return a != b; });
  if (how == "ltu") return computes([](T a, T b) { return !(a >= b); });
  if (how == "leu") return computes([](T a, T b) { return !(a > b); });
  if (how == "gtu") return computes([](T a, T b) { return !(a <= b); });
  if (how == "geu") return computes([](T a, T b) { return !(a < b); });
  if (how == "num") return computes([](T a, T b) { return a == a && b == b; });
  return how == "nan" ? computes([](T a, T b) { return a != a || b != b; }) : nullptr;
}

// A whole float as type To. Integers saturate, and NaN becomes 0 or only the top bit.
template <class To, class From>
To saturated(From whole) {
  using Limits = std::numeric_limits<To>;
  if constexpr (std::is_integral_v<To>) {
    if (whole != whole)
      return sizeof(From) < 8 && sizeof(To) < 8 ? 0 : To(u64{1} << (width<To> - 1));
    if (whole >= From(Limits::max())) return Limits::max();
    if (whole <= From(Limits::min())) return Limits::min();
  }
  return To(whole);
}

template <class To, class From>
Handler conversion(Opcode& op) {
  if constexpr (std::is_floating_point_v<From>) {
    if (op.take("rni")) return computes([](From a) { return saturated<To>(std::rint(a)); });
    if (op.take("rzi")) return computes([](From a) { return saturated<To>(std::trunc(a)); });
  }
  op.take("rn");
  return computes([](From a) { return To(a); });
}

// mov between one register and two of half its width, the low half first.
template <class Half>
Handler halves(bool unpack) {
  if (!unpack) return computes([](Half low, Half high) { return low | u64{high} << width<Half>; });
  return [](Thread& t, In in) {
    const u64 whole = t.get<u64>(in, 2);
    t.set(in, 0, Half(whole)), t.set(in, 1, Half(whole >> width<Half>));
  };
}

template <class T>
void load(Thread& t, In in) {
  const int count = in.slots.size() - 2;
  const u64 address = t.get<u64>(in, count) + t.get<u64>(in, count + 1);
  auto* from = static_cast<T*>(t.machine->access(t, in.space, address, count * sizeof(T), false));
  for (int k = 0; k < count; ++k) t.set(in, k, from[k]);
}

template <class T>
void store(Thread& t, In in) {
  const int count = in.slots.size() - 2;
  const u64 address = t.get<u64>(in, 0) + t.get<u64>(in, 1);
  auto* to = static_cast<T*>(t.machine->access(t, in.space, address, count * sizeof(T), true));
  for (int k = 0; k < count; ++k) to[k] = t.get<T>(in, k + 2);
}

Space take_space(Opcode& op) {
  return op.take("global")   ? Space::global
         : op.take("shared") ? Space::shared
         : op.take("local")  ? Space::local
         : op.take("param")  ? Space::param
                             : Space::generic;
}

// Only shared memory has addresses of its own; all others are the host's.
Handler address_cast(Opcode& op) {
  const bool to_space = op.take("to");
  if (take_space(op) != Space::shared) return computes([](u64 a) { return a; });
  if (to_space)
    return [](Thread& t, In in) { t.set(in, 0, t.get<u64>(in, 1) - t.machine->shared.start); };
  return [](Thread& t, In in) { t.set(in, 0, t.get<u32>(in, 1) + t.machine->shared.start); };
}

void call(Thread& t, In in) {
  std::vector<u64> parameters;
  for (size_t k = 1; k < in.slots.size(); ++k) parameters.push_back(t.get<u64>(in, k));
  t.enter(*reinterpret_cast<const Function*>(t.get<u64>(in, 0)), parameters);
}

void branch(Thread& t, In in) {
  t.next = t.frames.back().function->code.data() + t.get<u64>(in, 0);
}

void block_barrier(Thread& t, In) {
  t.wait(Thread::at_barrier, ~Threads{0} >> (max_block_threads - t.machine->block_size));
}

void warp_barrier(Thread& t, In in) { t.wait(Thread::at_barrier, t.in_warp(t.get<u32>(in, 0))); }

// result[|in range], value, lane, segments, mask
void shuffle(Thread& t, In in) {
  const int last = in.slots.size() - 1;
  if (t.get<u32>(in, last - 1) != warp_size - 1) throw Fault("unknown segments of a shuffle");
  t.offered = t.get<u32>(in, last - 3);
  t.source = (t.index & -warp_size) + t.get<u32>(in, last - 2) % warp_size;
  t.wait(Thread::at_shuffle, t.in_warp(t.get<u32>(in, last)));
  if (!(t.partners >> t.source & 1)) throw Fault("shuffle from a thread outside the mask");
  if (last == 5) t.set(in, 1, true);
}

Handler control(string_view name, Opcode& op) {
  if (name == "bra") return op.take("uni"), branch;
  if (name == "call") return op.take("uni"), call;
  if (name == "ret") return [](Thread& t, In) { t.leave(); };
  if (name == "trap") return [](Thread&, In) { throw Fault("trap"); };
  if (name == "bar" && op.take("sync")) return op.take("warp") ? warp_barrier : block_barrier;
  if (name == "shfl" && op.take("sync") && op.take("idx") && op.take("b32")) return shuffle;
  return nullptr;
}

Handler choose(Instruction& in, Opcode& op, size_t first_width) {
  const string_view name = op.take_first();
  if (const Handler found = control(name, op)) return found;
  if (op.parts.empty()) return nullptr;
  const string_view type = op.parts.back();
  op.parts.pop_back();

  if (name == "ld" || name == "st") {
    in.work = memory_access, in.space = take_space(op);
    op.take("nc"), op.take("volatile"), op.take("v2"), op.take("v4");
    return for_number(type, [&]<class T>(T) { return name == "ld" ? load<T> : store<T>; });
  }
  if (name == "mov" || name == "cvta") {
    in.work = folded;
    if (name == "cvta") return address_cast(op);
    if (in.slots.size() == 2) return computes([](u64 a) { return a; });
    if (in.slots.size() != 3) return nullptr;
    return type == "b64" ? halves<u32>(first_width == 2) : halves<uint16_t>(first_width == 2);
  }
  if (name == "selp") return computes([](u64 a, u64 b, bool first) { return first ? a : b; });
  if (name == "setp" && in.slots.size() == 3) {
    return for_number(type, [&]<class T>(T) { return comparison<T>(op.take_first()); });
  }
  if (name == "cvt" && !op.parts.empty()) {
    const string_view to = op.parts.back();
    op.parts.pop_back();
    return for_number(to, [&]<class To>(To) {
      return for_number(type, [&]<class From>(From) { return conversion<To, From>(op); });
    });
  }
  if (type.starts_with('f')) {
    const bool is_control = name == "abs" || name == "min" || name == "max" || name == "copysign";
    in.work = name == "neg" ? folded : is_control ? integer_or_control : arithmetic;
    return for_float(type, [&]<class T>(T) { return floating<T>(name, op); });
  }
  if (type == "u32") {
    const bool carry_in = name == "addc" || name == "subc" || name == "madc";
    const bool carry_out = op.take("cc");
    if (carry_in) return carry_out ? carried<true, true>(name, op) : carried<true, false>(name, op);
    if (carry_out) return carried<false, true>(name, op);
  }
  if (const Handler found = logical(name)) return found;
  return for_integer(type, [&]<class T>(T) { return integer<T>(name, op); });
}

}  // namespace

void decode(Instruction& instruction, string_view opcode, size_t first_width) {
  Opcode op(opcode);
  instruction.run = choose(instruction, op, first_width);
  if (!instruction.run || !op.parts.empty()) {
    throw Fault("unknown instruction `" + std::string(instruction.text) + "`");
  }
}

}  // namespace executor
