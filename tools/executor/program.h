// PTX as the executor holds it. Every operand, be it a register, a number, a label or the address
// of a variable, is a slot of 64 bits in the frame of its function.
#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace executor {

// What a GPU would get wrong or refuse, or what the executor does not know.
struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

constexpr int warp_size = 32;

// Unwritten memory and registers hold this byte: NaN as a float, and a wild address.
constexpr int poison = 0xff;

enum class Space { generic, global, shared, local, param };

// For the counts. Moves, sign changes and casts of addresses are folded away by ptxas.
enum Work { arithmetic, memory_access, integer_or_control, folded, kinds_of_work };

struct Thread;
struct Instruction;
using Handler = void (*)(Thread&, const Instruction&);

struct Instruction {
  Handler run = nullptr;
  int guard = -1;  // the slot of a predicate, which must equal `wanted`
  bool wanted = true;
  Work work = integer_or_control;
  Space space = Space::generic;
  // In the order of the text. {a, b} and (a, b) give one slot each, and [a+b] always two.
  std::vector<int> slots;
  std::string_view text;
  mutable bool reached = false;
};

struct Function {
  // A slot whose value is known only when the function is entered.
  struct Binding {
    enum Source { frame_memory, parameter, thread_index, block_index, block_size, grid_size };
    Source source;
    int slot;
    size_t position;  // in the frame's memory, or among the parameters
  };

  std::string_view name, text;
  std::vector<Instruction> code;  // empty until Module::function has decoded the text
  std::vector<uint64_t> initial_slots;
  std::vector<Binding> bindings;
  std::vector<size_t> parameter_bytes;  // the result comes first, if there is one
  size_t frame_bytes = 0, static_shared_bytes = 0, max_threads = 1024;
};

// The PTX of one translation unit.
class Module {
 public:
  explicit Module(std::string text);
  Module(const Module&) = delete;

  // Decodes the function and all that it calls. Null if there is none of that name.
  const Function* function(std::string_view name);

  std::map<std::string_view, std::vector<uint8_t>> tables;
  std::string_view dynamic_shared_name;

 private:
  const std::string text_;
  std::map<std::string_view, Function> functions_;
};

// Sets the handler, kind of work and space for an opcode such as "add.rn.f64". `first_width` is
// the number of slots of the first operand. Throws a Fault if any part of it is unknown.
void decode(Instruction& instruction, std::string_view opcode, size_t first_width);

}  // namespace executor
