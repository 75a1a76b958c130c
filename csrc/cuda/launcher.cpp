#include "cuda/launcher.h"

#include <algorithm>
#include <limits>
#include <string>

#include "cuda/arguments.h"

namespace chexp {
namespace {

void check(int status) {
  if (status) throw DriverFailure(std::to_string(status));
}

// A thread may have another device's context, or none yet. It gets that back.
class InContext {
 public:
  InContext(const Driver& driver, void* context) : driver_(driver) {
    void* current = nullptr;
    check(driver.current_context(&current));
    is_pushed_ = current != context;
    if (is_pushed_) check(driver.push_context(context));
  }
  InContext(const InContext&) = delete;
  ~InContext() {
    void* popped = nullptr;
    if (is_pushed_) driver_.pop_context(&popped);
  }

 private:
  const Driver& driver_;
  bool is_pushed_;
};

// At which the launch runs.
int64_t entries_of(const Launch& launch) {
  int64_t entries = launch.count;
  for (int mu = 0; mu < launch.lattice_axes; ++mu) {
    entries /= launch.extents[launch.axes - launch.lattice_axes + mu];
    entries *= std::max<int64_t>(launch.length_of_box(mu), 0);
  }
  return launch.has_one_parity() ? entries / 2 : entries;
}

}  // namespace

Launcher::Launcher(const Footprint& kernel, int n, const Driver& driver, void* context,
                   void* function)
    : kernel_(kernel),
      n_(n),
      plan_(kernel, n),
      driver_(driver),
      context_(context),
      function_(function) {}

int64_t Launcher::workspace_bytes() const {
  return kernel_.programmed ? n_ * n_ * kernel_.entry_bytes : plan_.workspace_bytes;
}

void Launcher::check_operands(const Launch& launch) const {
  if ((launch.n != n_ && !kernel_.by_index) ||
      launch.operands[0].item_bytes != kernel_.entry_bytes ||
      kernel_.programmed != bool(launch.program)) {
    throw std::invalid_argument("torch_chexp: the GPU kernel was compiled for other operands");
  }
  for (int k = 0; kernel_.on_lattice && k < launch.operand_count; ++k) {
    const Operand& x = launch.operands[k];
    if (!x.data || x.item_bytes != kernel_.entry_bytes) continue;
    if (!x.pitch || x.conjugate || x.negate || reinterpret_cast<uintptr_t>(x.data) % x.item_bytes)
      throw std::invalid_argument("torch_chexp: a lattice kernel was given a view");
    if (x.pitch / x.item_bytes > std::numeric_limits<int>::max())
      throw std::invalid_argument("torch_chexp: a field has over 2^31 sites; split the batch");
  }
}

void Launcher::run(const Launch& launch, const Placement& placement) const {
  check_operands(launch);
  const InContext in_context(driver_, context_);
  const auto start = [&](auto& part) {
    const auto blocks =
        static_cast<unsigned>((part.end - part.begin - 1) / plan_.entries_per_block + 1);
    void* arguments[] = {const_cast<Launch*>(&launch), &part};
    check(driver_.launch_kernel(function_, blocks, 1, 1, plan_.threads_per_block, 1, 1,
                                shared_bytes(), placement.stream, arguments, nullptr));
  };
  int64_t most = int64_t{std::numeric_limits<int>::max()} * plan_.entries_per_block;
  const int64_t each = workspace_bytes() * (launch.program ? launch.program->slots : 1);
  if (each) most = std::min(most, placement.workspace_bytes / each);
  if (most < 1) throw std::invalid_argument("torch_chexp: too little workspace");
  const int64_t entries = entries_of(launch);
  for (Piece piece{0, 0, placement.workspace}; piece.end < entries;) {
    piece.begin = piece.end, piece.end += std::min(entries - piece.end, most);
    if (!launch.program) {
      start(piece);
      continue;
    }
    const Program& program = *launch.program;
    Chunk chunk{piece, program.slots, 0, {}};
    for (int done = 0; done < program.length; done += chunk.length) {
      chunk.length = std::min(program.length - done, int{Chunk::capacity});
      std::copy_n(program.instructions().begin + done, chunk.length, chunk.instructions);
      start(chunk);
    }
  }
}

}  // namespace chexp
