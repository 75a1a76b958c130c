// The `io` of kernels/kernel.h for a lattice on the CPU: one site in each lane's block. See
// lane_layout.h for the blocks, and sweep.h for where the neighbours come from.
#pragma once

#include "cpu/lattice/site_operands.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

template <class R>
class Stencil : public SiteOperands<R> {
 protected:
  using Base = SiteOperands<R>;
  using Base::bases_, Base::lanes_, Base::offsets_, Base::pass_, Base::places_, Base::sweep_;
  using V = Simd<R>;
  using Place = Sweep::Place;
  static constexpr int width = V::width;

 public:
  using Base::Base, Base::launch;

  // Says whether the kernel is to run here.
  // `along_row` promises that the site is one step along the last axis from the one before.
  CHEXP_OUTLINE bool move_to(const Site& site, bool along_row) {
    const int last = launch.lattice_axes - 1;
    this->move_operands(site, along_row);
    for (int mu = along_row ? last : 0; mu <= last; ++mu) find_steps(mu);
    if (this->row_is_margin_ || places_[last]->is_margin) return false;
    return pass_.computes && launch.sites != (this->is_odd_ ? Sites::even : Sites::odd);
  }

  CHEXP_INLINE void prepare(bool /*along_row*/) const {}

  template <class Array>
  CHEXP_INLINE void load(int operand, Array& array, int block) const {
    const Operand& from = launch.operands[operand];
    if (!from.in_lanes && !this->windows_[operand]) {
      return Moves<R>::read(from, bases_[operand] + block * from.block_stride, offsets_[operand],
                            array);
    }
    const auto* const entries = in_lanes(array, operand, block);
    for_entries(array, [&](int k) { array.data[k] = entries[k]; });
  }

  // Each leg is at most one step.
  template <class T, class S, int Legs>
  CHEXP_INLINE void load_link(int operand, Borrowed<T, S>& link, int block,
                              const Hop<Legs>& hop) const {
    int64_t bytes = 0;
    for_index(Fixed<Legs>(), [&](int k) {
      const Leg& leg = hop.legs[k];
      if (leg.steps) bytes += steps_[operand][leg.axis][leg.steps > 0];
    });
    const char* const found = reinterpret_cast<char*>(in_lanes<T>(link.n, operand, block)) + bytes;
    // The next site takes the same hop. The hardware follows larger matrices by itself.
    if constexpr (S::fixed && Base::outruns_third_level) {
      if (this->follows_hops_) prefetch(found, this->to_next_[operand], sizeof(link.spare.data));
    }
    link.data = reinterpret_cast<const T*>(found);
    if (__builtin_expect(bytes & crossing_marks, 0)) {
      link.data = link.spare.data;
      cross(reinterpret_cast<V*>(&link.spare.data[0]), found - (bytes & crossing_marks),
            Moves<R>::numbers_in(link.spare), operand, hop);
    }
  }

  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& array, int block) const {
    auto* const entries = in_lanes(array, operand, block);
    for_entries(array, [&](int k) { entries[k] = array.data[k]; });
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    const char* base = bases_[operand] + row * from.row_stride + column * from.column_stride;
    return Moves<R>::template entry<U>(from, base, offsets_[operand]);
  }

  template <class U>
  CHEXP_INLINE U entry_behind(int operand, int mu, int64_t column) const {
    const Operand& from = launch.operands[operand];
    const int64_t stride = from.batch_strides[launch.axes - launch.lattice_axes + mu];
    const char* base = bases_[operand] + column * from.column_stride - stride;
    if (stride && places_[mu] == sweep_.places[mu])
      return around_the_edge(base, operand, mu, stride);
    return Moves<R>::template entry<U>(from, base, offsets_[operand]);
  }

  CHEXP_INLINE Word<V> word(int operand, int half) const {
    return Moves<R>::word(launch.operands[operand], bases_[operand] + 4 * half, offsets_[operand]);
  }

  template <class U>
  CHEXP_INLINE void store_entry(int operand, const U& value, int column = 0) const {
    reinterpret_cast<U*>(lanes_[operand])[column] = value;
  }

 protected:
  template <class T, class S>
  CHEXP_INLINE T* in_lanes(S n, int operand, int block) const {
    return reinterpret_cast<T*>(lanes_[operand]) + block * n * n;
  }

  template <class Array>
  CHEXP_INLINE auto* in_lanes(const Array& array, int operand, int block) const {
    using T = std::decay_t<decltype(array.data[0])>;
    return reinterpret_cast<T*>(lanes_[operand]) + block * array.rows() * array.columns();
  }

  // An array has at most the entries of a matrix.
  template <class Array, class F>
  static CHEXP_INLINE void for_entries(const Array& array, const F& body) {
    share_flat(array.n, [&](int k) {
      if (k < array.rows() * array.columns()) body(k);
    });
  }

  // A step back from the first slice of a block, which wraps in the lanes where the lattice begins.
  CHEXP_OUTLINE V around_the_edge(const char* base, int operand, int mu, int64_t stride) const {
    int64_t offsets[width];
    for (int lane = 0; lane < width; ++lane) {
      const bool wraps = sweep_.origin(lane, mu) == 0;
      offsets[lane] = offsets_[operand][lane] + wraps * sweep_.layout.axes[mu].extent * stride;
    }
    return Moves<R>::gather(base, offsets);
  }

  template <int Legs, class F>
  CHEXP_INLINE void for_crossings(int operand, const Hop<Legs>& hop, const F& body) const {
    const int in_window = !launch.operands[operand].in_lanes;
    for_index(Fixed<Legs>(), [&](int k) {
      const Leg leg = hop.legs[k];
      if (const auto* crossing = places_[leg.axis][leg.steps].crossing[in_window]) body(*crossing);
    });
  }

  // Those of Sweep::Crossing, for all legs of a hop together.
  struct Reordering {
    Ints order;
    bool one_site;
  };
  static constexpr int words = sizeof(R) / sizeof(int32_t);

  template <int Legs>
  CHEXP_INLINE Reordering reordering_of(int operand, const Hop<Legs>& hop) const {
    Reordering result{{}, true};
    for_index(Fixed<width * words>(), [&](int k) { result.order[k] = k; });
    for_crossings(operand, hop, [&](const Sweep::Crossing& crossing) {
      Ints distances;
      std::memcpy(&distances, crossing.words, sizeof(Ints));
      result.order += distances, result.one_site &= crossing.one_site;
    });
    return result;
  }

  // Fetches a matrix from beyond the edge of the block, where other lanes hold it.
  template <class Count, int Legs>
  CHEXP_OUTLINE void cross(V* to, const char* from, Count count, int operand,
                           const Hop<Legs> hop) const {
    cross(to, from, count, operand, hop, reordering_of(operand, hop));
  }

  template <class Count, int Legs>
  CHEXP_INLINE void cross(V* __restrict to, const char* from, Count count, int operand,
                          const Hop<Legs>& hop, const Reordering& lanes) const {
    const Ints order = lanes.order;
    const auto move = [&](int k) { to[k] = reordered(reinterpret_cast<const V*>(from)[k], order); };
    // Entries are complex, so the count is even.
    if (lanes.one_site)
      return for_range(count, 0, count / 2, [&](int k) { move(2 * k), move(2 * k + 1); });
    const int in_window = !launch.operands[operand].in_lanes;
    int64_t offsets[width];
    for (int lane = 0; lane < width; ++lane) {
      offsets[lane] = order[lane * words] * sizeof(int32_t);
      for_crossings(operand, hop, [&](const Sweep::Crossing& crossing) {
        offsets[lane] += crossing.sites[in_window][lane] * sweep_.site_bytes[operand];
      });
    }
    for (int k = 0; k < count; ++k) to[k] = Moves<R>::gather(from + k * sizeof(V), offsets);
  }

  CHEXP_INLINE void find_steps(int mu) {
    if (launch.program || !pass_.computes) return;
    for (int k = 0; sweep_.neighbours >> k; ++k) {
      const int in_window = !launch.operands[k].in_lanes;
      for (const int forward : {0, 1}) {
        const Place &here = *places_[mu], &there = places_[mu][2 * forward - 1];
        const int64_t sites = there.site[in_window] - here.site[in_window];
        steps_[k][mu][forward] =
            sites * sweep_.site_bytes[k] + (there.crossing[in_window] != nullptr);
      }
    }
  }

  // The bytes to the next site either way, plus one if that crosses the edge of the block. The sum
  // for a hop then shows in its low bits whether any leg does.
  int64_t steps_[max_operands][max_lattice_axes][2];
  static constexpr int crossing_marks = 7;
};

}  // namespace chexp::CHEXP_TARGET
