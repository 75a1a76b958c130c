// From the text of PTX to functions of decoded instructions.
#include <cctype>
#include <cstring>

#include "program.h"

namespace executor {
namespace {

using Token = std::string_view;

class Tokens {
 public:
  explicit Tokens(std::string_view text) : rest_(text) { take(); }

  Token peek() const { return next_; }
  bool accept(Token token) { return next_ == token && (take(), true); }
  void expect(Token token) {
    if (!accept(token)) throw Fault("cannot parse PTX at: " + std::string(next_.data(), 0, 80));
  }

  // A word, or one character of punctuation. Empty at the end.
  Token take() {
    while (!rest_.empty() && (std::isspace(rest_[0]) || rest_.starts_with("//"))) {
      rest_.remove_prefix(rest_[0] == '/' ? std::min(rest_.find('\n'), rest_.size()) : 1);
    }
    size_t length = 0;
    while (length < rest_.size() && is_in_word(rest_[length])) ++length;
    const Token taken = next_;
    next_ = rest_.substr(0, std::max<size_t>(length, 1));
    rest_.remove_prefix(next_.size());
    return taken;
  }

  // The last token taken is `end`.
  Token skip_past(Token end) {
    while (!next_.empty() && next_ != end) take();
    return take();
  }

 private:
  static bool is_in_word(char c) { return std::isalnum(c) || (c && std::strchr("_$%.-", c)); }
  std::string_view rest_;
  Token next_;
};

bool is_number(Token token) { return std::isdigit(token[0]) || token[0] == '-'; }

uint64_t number(Token token) {
  const bool float_bits = token.starts_with("0d") || token.starts_with("0f");
  return std::stoull(std::string(token.substr(float_bits ? 2 : 0)), nullptr, float_bits ? 16 : 0);
}

struct Variable {
  Token name;
  size_t bytes = 0, alignment = 0;
};

// Such as ".align 8 .b8 name[24]".
Variable variable(Tokens& tokens) {
  Variable found;
  while (tokens.peek().starts_with('.')) {
    const Token word = tokens.take();
    if (word == ".align") found.alignment = number(tokens.take());
    if (std::isdigit(word[2])) found.bytes = number(word.substr(2)) / 8;
  }
  if (!found.alignment) found.alignment = found.bytes;
  found.name = tokens.take();
  if (tokens.accept("[")) {
    found.bytes *= tokens.peek() == "]" ? 0 : number(tokens.take());
    tokens.expect("]");
  }
  return found;
}

// Makes room for `found` at the end of `used` bytes, and returns its place.
size_t append(size_t& used, const Variable& found) {
  const size_t place = (used + found.alignment - 1) / found.alignment * found.alignment;
  used = place + found.bytes;
  return place;
}

class FunctionParser {
  using Binding = Function::Binding;

 public:
  FunctionParser(Module& module, Function& function)
      : module_(module), function_(function), tokens_(function.text) {}

  void parse() {
    while (!tokens_.accept("{")) {
      const Token word = tokens_.take();
      if (word == ".maxntid") function_.max_threads = number(tokens_.take());
      if (word != ".param") continue;
      const Variable parameter = variable(tokens_);
      bind(parameter.name, Binding::parameter, function_.parameter_bytes.size());
      function_.parameter_bytes.push_back(parameter.bytes);
    }
    bind("%tid.x", Binding::thread_index);
    bind("%ctaid.x", Binding::block_index);
    bind("%ntid.x", Binding::block_size);
    bind("%nctaid.x", Binding::grid_size);
    declare("%ctaid.y", 0);
    block();
    if (!undefined_labels_.empty()) throw Fault("a label is not defined");
    // Dynamic shared memory follows the static.
    if (const auto found = scopes_[0].find(std::string(module_.dynamic_shared_name));
        found != scopes_[0].end()) {
      function_.initial_slots[found->second] = append(function_.static_shared_bytes, {"", 0, 16});
    }
  }

 private:
  void block() {
    scopes_.emplace_back();
    while (!tokens_.accept("}")) {
      const Token word = tokens_.take();
      if (word == "{") {
        block();
      } else if (word == ".reg") {
        registers();
      } else if (word == ".local" || word == ".param") {
        const Variable found = variable(tokens_);
        bind(found.name, Binding::frame_memory, append(function_.frame_bytes, found));
        tokens_.expect(";");
      } else if (word == ".shared") {
        const Variable found = variable(tokens_);
        declare(found.name, append(function_.static_shared_bytes, found));
        tokens_.expect(";");
      } else if (word == ".pragma") {
        tokens_.skip_past(";");
      } else if (tokens_.accept(":")) {
        function_.initial_slots[slot(word)] = function_.code.size();
        undefined_labels_.erase(word);
      } else {
        instruction(word);
      }
    }
    scopes_.pop_back();
  }

  // Such as ".b32 a, b;" or ".f64 %fd<20>;".
  void registers() {
    tokens_.take();
    do {
      const std::string name(tokens_.take());
      if (tokens_.accept("<")) {
        for (size_t k = number(tokens_.take()); k-- > 0;) declare(name + std::to_string(k));
        tokens_.expect(">");
      } else {
        declare(name);
      }
    } while (tokens_.accept(","));
    tokens_.expect(";");
  }

  void instruction(Token first) {
    Instruction result;
    Token opcode = first;
    if (first == "@") {
      result.wanted = !tokens_.accept("!");
      result.guard = slot(tokens_.take());
      opcode = tokens_.take();
    }
    size_t first_width = 0;
    while (tokens_.peek() != ";") {
      operand(result.slots, opcode.starts_with("call"));
      if (!first_width) first_width = result.slots.size();
      if (tokens_.peek() != ";") tokens_.expect(",");
    }
    result.text = {first.data(), tokens_.take().data()};
    decode(result, opcode, first_width);
    function_.code.push_back(std::move(result));
  }

  void operand(std::vector<int>& slots, bool of_call) {
    const Token word = tokens_.take();
    if (word == "[") {
      slots.push_back(slot(tokens_.take()));
      slots.push_back(slot(tokens_.accept("+") ? tokens_.take() : "0"));
      tokens_.expect("]");
    } else if (word == "{" || word == "(") {
      while (!tokens_.accept(word == "{" ? "}" : ")")) {
        slots.push_back(slot(tokens_.take()));
        tokens_.accept(",");
      }
    } else if (of_call) {
      slots.insert(slots.begin(), slot(word));  // the callee, then its result and arguments
    } else {
      slots.push_back(slot(word));
      if (tokens_.accept("|")) slots.push_back(slot(tokens_.take()));
    }
  }

  int slot(Token name) {
    const std::string key(name);
    for (auto scope = scopes_.rbegin(); scope != scopes_.rend(); ++scope) {
      if (const auto found = scope->find(key); found != scope->end()) return found->second;
    }
    function_.initial_slots.push_back(constant(name));
    return scopes_[0][key] = function_.initial_slots.size() - 1;
  }

  uint64_t constant(Token name) {
    if (is_number(name)) return number(name);
    if (name.starts_with('$')) return undefined_labels_[name];
    if (name == "_" || name == module_.dynamic_shared_name) return 0;
    if (const auto table = module_.tables.find(name); table != module_.tables.end()) {
      return reinterpret_cast<uint64_t>(table->second.data());
    }
    if (const Function* callee = module_.function(name)) return reinterpret_cast<uint64_t>(callee);
    throw Fault("unknown name " + std::string(name));
  }

  int declare(Token name, uint64_t value = poison * 0x0101010101010101ull) {
    function_.initial_slots.push_back(value);
    return scopes_.back()[std::string(name)] = function_.initial_slots.size() - 1;
  }

  void bind(Token name, Binding::Source source, size_t position = 0) {
    function_.bindings.push_back({source, declare(name), position});
  }

  Module& module_;
  Function& function_;
  Tokens tokens_;
  std::vector<std::map<std::string, int>> scopes_{1};
  std::map<Token, uint64_t> undefined_labels_;
};

// Finds the name and the extent of a function, whose text is empty if this only declares it.
Function outline(Tokens& tokens) {
  Function function;
  const char* start = tokens.peek().data();
  if (tokens.peek() == "(") tokens.skip_past(")");
  function.name = tokens.take();
  for (int depth = 0; !tokens.peek().empty();) {
    const Token word = tokens.take();
    depth += (word == "{") - (word == "}");
    if (depth == 0 && word == "}") function.text = {start, word.data() + 1};
    if (depth == 0 && (word == "}" || word == ";")) break;
  }
  return function;
}

}  // namespace

Module::Module(std::string text) : text_(std::move(text)) {
  for (Tokens tokens(text_); !tokens.peek().empty();) {
    const Token word = tokens.take();
    if (word == ".entry" || word == ".func") {
      const Function function = outline(tokens);
      if (!function.text.empty()) functions_[function.name] = function;
    } else if (word == ".extern" && tokens.accept(".shared")) {
      dynamic_shared_name = variable(tokens).name;
    } else if (word == ".global") {
      const Variable found = variable(tokens);
      std::vector<uint8_t> bytes;
      for (Token item = tokens.take(); item != ";"; item = tokens.take()) {
        if (is_number(item)) bytes.push_back(number(item));
      }
      bytes.resize(found.bytes);
      tables[found.name] = bytes;
    }
  }
}

const Function* Module::function(std::string_view name) {
  const auto found = functions_.find(name);
  if (found == functions_.end()) return nullptr;
  if (found->second.code.empty()) {
    Function decoded = found->second;  // a copy, so that a failure leaves nothing half done
    FunctionParser(*this, decoded).parse();
    found->second = std::move(decoded);
  }
  return &found->second;
}

}  // namespace executor
