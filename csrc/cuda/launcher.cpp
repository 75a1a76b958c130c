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

// Calls start(chunk) until the program has run at every site. Partial sums run along the first
// axes, so those that are apart belong to a stretch of successive sites.
template <class F>
void for_chunks(const Launch& launch, const Placement& placement, int64_t slot_bytes, int64_t most,
                const F& start) {
  const Program& program = *launch.program;
  if (program.slots)
    most = std::min(most, placement.workspace_bytes / (program.slots * slot_bytes));
  if (most < 1) throw std::invalid_argument("torch_chexp: too little workspace");
  int64_t volume = 1, stretch = 1;
  for (int axis = launch.axes - launch.lattice_axes; axis < launch.axes; ++axis) {
    volume *= launch.extents[axis], stretch *= launch.extents[axis];
    for (int k = program.first_output; k < launch.operand_count; ++k) {
      if (program.by_lattice >> k & 1 && !launch.operands[k].batch_strides[axis]) stretch = 1;
    }
  }
  const int64_t lattices = launch.count / volume;
  if (launch.has_one_parity()) volume /= 2, stretch /= 2;  // such a launch has no partial sums
  Chunk chunk{};
  chunk.slots = program.slots, chunk.by_lattice = program.by_lattice;
  chunk.workspace = placement.workspace;
  const int64_t together = std::max<int64_t>(most / stretch, 1);
  for (int64_t lattice = 0; lattice < lattices; lattice += together) {
    for (int64_t site = 0; site < volume; site += chunk.sites) {
      chunk.first_lattice = lattice, chunk.first_site = site;
      chunk.sites = std::min(most, stretch - site % stretch);
      chunk.end = chunk.sites * std::min(together, lattices - lattice);
      chunk.sums_have_begun = site >= stretch;
      for (int done = 0; done < program.length; done += chunk.length) {
        chunk.length = std::min(program.length - done, int{Chunk::capacity});
        std::copy_n(program.instructions().begin + done, chunk.length, chunk.instructions);
        start(chunk);
      }
    }
  }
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
  if (launch.n != n_ || launch.operands[0].item_bytes != kernel_.entry_bytes ||
      kernel_.programmed != bool(launch.program)) {
    throw std::invalid_argument("torch_chexp: the GPU kernel was compiled for other operands");
  }
  for (int k = 0; kernel_.on_lattice && k < launch.operand_count; ++k) {
    const Operand& operand = launch.operands[k];
    if (operand.data && operand.item_bytes == kernel_.entry_bytes && !operand.aligned)
      throw std::invalid_argument("torch_chexp: a lattice kernel was given a view");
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
  if (kernel_.programmed) return for_chunks(launch, placement, workspace_bytes(), most, start);
  if (workspace_bytes()) most = std::min(most, placement.workspace_bytes / workspace_bytes());
  if (most < 1) throw std::invalid_argument("torch_chexp: too little workspace");
  const int64_t entries = kernel_.one_parity ? launch.count / 2 : launch.count;
  for (Piece piece{0, 0, placement.workspace}; piece.end < entries; start(piece)) {
    piece.begin = piece.end, piece.end += std::min(entries - piece.end, most);
  }
}

}  // namespace chexp
