// The `io` of kernels/fermions/spinor_kernel.h on the CPU, which goes along a row of sites.
#pragma once

#include "cpu/lattice/pair.h"
#include "cpu/lattice/rows.h"
#include "cpu/prefetcher.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class K, class R>
class SpinorSite {
 public:
  using Pair = SimdPair<R>;
  const Launch& launch;

  CHEXP_INLINE SpinorSite(const Launch& work, const Rows& rows, int64_t first)
      : launch(work), cursor_(rows, first) {
    cursor_.describe(next_);
    for (int k = 0; k < operands; ++k) {
      const Operand& of = launch.operands[k];
      std::copy_n(of.batch_strides + launch.axes - launch.lattice_axes, launch.lattice_axes,
                  strides_[k]);
      along_[k] = of.batch_strides[launch.axes - 1];
    }
  }

  // body() at each site of the next row.
  template <class F>
  CHEXP_INLINE void run_row(const F& body) {
    const int last = launch.lattice_axes - 1;
    const int64_t length = launch.extents[launch.axes - 1], begin = launch.margins[last][0];
    const int64_t end = length - launch.margins[last][1];
    const int64_t sources = K::by_source ? launch.operands[0].blocks : 1;
    row_ = next_;
    cursor_.advance(), cursor_.describe(next_);
    for (int64_t source = 0; source < sources; ++source) {
      plan_prefetches(source + 1 < sources ? row_ : next_, source + 1 < sources ? source + 1 : 0);
      for_index(Fixed<operands>(), [&](int k) { here_[k] = start(row_, k, source) + begin * along_[k]; });
      row_.distances[last][1] = 0;
      for (int64_t x = begin; x < end; ++x) {
        row_.distances[last][0] = x ? -1 : length - 1;
        row_.distances[last][2] = x + 1 < length ? 1 : 1 - length;
        body();
        for_index(Fixed<operands>(), [&](int k) { here_[k] += along_[k]; });
      }
    }
  }

  CHEXP_INLINE int sources(int operand) const {
    return K::by_source ? 1 : static_cast<int>(launch.operands[operand].blocks);
  }

  template <class U>
  CHEXP_INLINE Entries<U> entries(int operand, int block) const {
    return {reinterpret_cast<U*>(here_[operand] + block * launch.operands[operand].block_stride)};
  }

  template <class U, int D>
  CHEXP_INLINE Entries<U> entries(int operand, int block, Leg leg) const {
    char* const start = reinterpret_cast<char*>(entries<U>(operand, block).data);
    return {reinterpret_cast<U*>(start + distance(leg) * strides_[operand][leg.axis])};
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int, int) const {
    const Operand& of = launch.operands[operand];
    return *reinterpret_cast<const U*>(of.is_number ? of.number : here_[operand]);
  }

  template <int D>
  CHEXP_INLINE bool wraps(Leg leg) const {
    return distance(leg) != leg.steps;
  }
  CHEXP_INLINE bool row_is_odd() const { return row_.is_odd; }

  CHEXP_INLINE void pause(int, int) const {
    const char* const* const first = next_chunk_;
    for (int k = 0; k < chunks_per_pause_; ++k)
      prefetch(reinterpret_cast<uintptr_t>(first[k]), chunk_bytes);
    next_chunk_ = first + chunks_per_pause_;
  }

 private:
  static constexpr int operands = count_operands(K::operand_names);
  static constexpr int chunk_bytes = 4 * line_bytes, most_chunks = 1024;

  CHEXP_INLINE int64_t distance(Leg leg) const { return row_.distances[leg.axis][leg.steps + 1]; }

  CHEXP_INLINE char* start(const Rows::Row& row, int operand, int64_t source) const {
    const bool moves = K::by_source >> operand & 1;
    return row.starts[operand] + moves * source * launch.operands[operand].block_stride;
  }

  // Lists what that row will be the first to read, for the pauses of this one.
  CHEXP_OUTLINE void plan_prefetches(const Rows::Row& row, int64_t source) {
    const int d = launch.lattice_axes;
    const int64_t length = launch.extents[launch.axes - 1];
    const char** end = chunks_;
    const auto add = [&](const char* from, int64_t bytes) {
      bytes = std::min(bytes, (chunks_ + most_chunks / 2 - end) * chunk_bytes);
      for (int64_t k = 0; k < bytes; k += chunk_bytes) *end++ = from + k;
    };
    for (int k = 0; k < operands; ++k) {
      const Operand& of = launch.operands[k];
      const bool has_sources = K::by_source >> k & 1;
      if (!of.data || !along_[k] || (source && !has_sources)) continue;
      if (k && of.data == launch.operands[k-1].data) continue;
      const char* const from = start(row, k, source);
      if (k && has_sources && of.data == launch.operands[0].data) continue;
      if (!(has_sources && K::neighbours >> k & 1)) { add(from, length * along_[k]); continue; }
      for (int mu = 0; mu < d - 1; ++mu) {
        if (row.fresh[mu]) add(from + row.distances[mu][row.fresh[mu] + 1] * strides_[k][mu], length * along_[k]);
      }
    }
    const int64_t pauses = length * d, count = end - chunks_;
    chunks_per_pause_ = pauses > most_chunks / 2 ? 0 : static_cast<int>((count + pauses - 1) / pauses);
    if (off) chunks_per_pause_ = 0;
    std::fill(end, std::max(end, chunks_ + chunks_per_pause_ * pauses), reinterpret_cast<const char*>(chunks_));
    next_chunk_ = chunks_;
  }

  bool off = getenv("NOPF");
  Rows::Cursor cursor_;
  Rows::Row row_, next_;
  char* here_[operands];
  int64_t strides_[operands][max_lattice_axes], along_[operands];
  const char* chunks_[most_chunks];
  mutable const char* const* next_chunk_;
  int chunks_per_pause_;
};

}  // namespace chexp::CHEXP_TARGET
