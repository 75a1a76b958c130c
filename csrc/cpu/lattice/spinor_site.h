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
  using Quad = QuadOf<R>;
  const Launch& launch;

  CHEXP_INLINE SpinorSite(const Launch& work, const Rows& rows, int64_t first)
      : launch(work), cursor_(rows, first) {
    cursor_.describe(rows_[1]);
    for (int k = 0; k < operands; ++k) {
      const Operand& of = launch.operands[k];
      std::copy_n(of.batch_strides + launch.axes - launch.lattice_axes, launch.lattice_axes,
                  strides_[k]);
      along_[k] = of.batch_strides[launch.axes - 1];
      const auto is_same = [&](const Operand& other) { return other.data == of.data; };
      repeats_ |= std::any_of(launch.operands, launch.operands + k, is_same) << k;
    }
  }

  // body() at each site of the next row.
  template <class F>
  CHEXP_INLINE void run_row(const F& body) {
    const int last = launch.lattice_axes - 1;
    const int64_t length = launch.extents[launch.axes - 1], begin = launch.margins[last][0];
    const int64_t end = length - launch.margins[last][1];
    const int64_t sources = K::by_source ? launch.operands[0].blocks : 1;
    const Rows::Row &row = rows_[turn_ ^= 1], &next = rows_[turn_ ^ 1];
    cursor_.advance(), cursor_.describe(rows_[turn_ ^ 1]);
    is_odd_ = row.is_odd;
    for (int mu = 0; mu < last; ++mu) set_steps(mu, row.distances[mu][0], row.distances[mu][1]);
    for (int64_t source = 0; source < sources; ++source) {
      const bool is_last = source + 1 == sources;
      plan_prefetches(is_last ? next : row, is_last ? 0 : source + 1);
      for_index(Fixed<operands>(),
                [&](int k) { here_[k] = start(row, k, source) + begin * along_[k]; });
      for (int64_t x = begin; x < end; ++x) {
        if (__builtin_expect(x <= begin + 1 || x + 1 == length, 0))
          set_steps(last, x ? -1 : length - 1, x + 1 < length ? 1 : 1 - length);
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
    return {reinterpret_cast<U*>(start + steps_[operand][leg.axis][leg.steps + 1])};
  }

  template <int D, class F>
  CHEXP_INLINE void with_links(int first, int second, const F& body) const {
    body([&](int mu) { return entries<Complex<R>>(first, mu); },
         [&](int mu, Leg leg) { return entries<Complex<R>, D>(second, mu, leg); });
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int, int) const {
    const Operand& of = launch.operands[operand];
    return *reinterpret_cast<const U*>(of.is_number ? of.number : here_[operand]);
  }

  template <int D>
  CHEXP_INLINE bool wraps(Leg leg) const {
    return wraps_[leg.axis][leg.steps + 1];
  }
  CHEXP_INLINE bool row_is_odd() const { return is_odd_; }

  template <class F>
  CHEXP_INLINE void in_turn(int, const F& body) const {
    prefetcher_.step(), body();
  }

 private:
  static constexpr int operands = count_operands(K::operand_names);

  // The distances are in sites.
  CHEXP_INLINE void set_steps(int mu, int64_t back, int64_t ahead) {
    wraps_[mu][0] = back >= 0, wraps_[mu][2] = ahead <= 0;
    for_index(Fixed<operands>(), [&](int k) {
      if (!(K::neighbours >> k & 1)) return;
      steps_[k][mu][0] = back * strides_[k][mu], steps_[k][mu][2] = ahead * strides_[k][mu];
    });
  }

  CHEXP_INLINE char* start(const Rows::Row& row, int operand, int64_t source) const {
    const bool moves = K::by_source >> operand & 1;
    return row.starts[operand] + moves * source * launch.operands[operand].block_stride;
  }

  // What that row will be the first to read, for the turns of this one.
  CHEXP_INLINE void plan_prefetches(const Rows::Row& row, int64_t source) {
    const int64_t length = launch.extents[launch.axes - 1];
    prefetcher_.clear();
    for_index(Fixed<operands>(), [&](int k) {
      const bool has_sources = K::by_source >> k & 1, is_near = K::neighbours >> k & 1;
      if (!along_[k] || (source && !has_sources)) return;
      const char* const from = start(row, k, source);
      const int64_t bytes = length * along_[k];
      const bool looks_ahead = is_near && !(K::behind >> k & 1);
      if (!looks_ahead && !(repeats_ >> k & 1)) prefetcher_.add(from, bytes);
      for (int mu = 0; is_near && mu < launch.lattice_axes - 1; ++mu) {
        const int step = row.fresh[mu];
        if (step < 0 || (step && looks_ahead))
          prefetcher_.add(from + row.distances[mu][step > 0] * strides_[k][mu], bytes);
      }
    });
    prefetcher_.start(length * launch.lattice_axes);
  }

  Rows::Cursor cursor_;
  Rows::Row rows_[2];
  int turn_ = 0;
  unsigned repeats_ = 0;  // a bit for each operand that is an earlier one
  bool is_odd_, wraps_[max_lattice_axes][3] = {};
  char* here_[operands];
  int64_t strides_[operands][max_lattice_axes], along_[operands];
  int64_t steps_[operands][max_lattice_axes][3] = {};  // in bytes
  mutable RangePrefetcher prefetcher_;
};

}  // namespace chexp::CHEXP_TARGET
