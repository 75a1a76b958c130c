// The `io` of kernels/fermions/spinor_kernel.h on a GPU.
//
// Python gives it spinors with their sites fastest. Links may lie so too. But a kernel reads each
// only twice, which does not pay for a copy, so in the user's layout they pass through a stage.
#pragma once

#include "cuda/site.cuh"

namespace chexp::CHEXP_TARGET {

// A spinor has no more entries than a matrix of size 4, or else of size N.
template <class T, int N>
using SpinorStage = Stage<T, (N < 4 ? 4 : N)>;

template <class T, class S>
class SpinorSite {
 public:
  using Quad = typename Entries<T>::Quad;
  const Launch& launch;

  // `together` says that all threads of the warp have a site, and can use the stage.
  CHEXP_INLINE SpinorSite(const Launch& work, S, int64_t index, SpinorStage<T, S::capacity>* stage,
                          bool together)
      : launch(work), stage_(stage), together_(together), last_(launch.axes - 1) {
    if (launch.lattice_axes == 4)
      locate<4>(index);
    else
      locate<2>(index);
  }

  CHEXP_INLINE int sources(int operand) const {
    return static_cast<int>(launch.operands[operand].blocks);
  }

  template <class U>
  CHEXP_INLINE Entries<U> entries(int operand, int block) const {
    return {in_block(here_[operand], operand, block), launch.operands[operand]};
  }

  template <class U, int D>
  CHEXP_INLINE Entries<U> entries(int operand, int block, Leg leg) const {
    return {moved<D>(in_block(here_[operand], operand, block), operand, leg),
            launch.operands[operand]};
  }

  // body(here, away): here(mu) is a link of the first operand, and away(mu, leg) one of the second.
  template <int D, class F>
  CHEXP_INLINE void with_links(int first, int second, const F& body) const {
    if constexpr (S::fixed) {
      if (is_staged(first) && is_staged(second)) {
        using Links = Shares<S::capacity * S::capacity>;
        const unsigned lane = fresh_lane();
        const Links own(*stage_, lane, here_[first], origin(first));
        return body([&](int mu) { return own.load(in_block(origin(first), first, mu)); },
                    [&](int mu, Leg leg) {
                      const Links there(*stage_, lane, moved<D>(here_[second], second, leg),
                                        origin(second));
                      return there.load(in_block(origin(second), second, mu));
                    });
      }
    }
    body([&](int mu) { return entries<T>(first, mu); },
         [&](int mu, Leg leg) { return entries<T, D>(second, mu, leg); });
  }

  template <int Count>
  CHEXP_INLINE void store(int operand, const WholeBlock<T, Count>& array, int block) const {
    if (is_staged(operand)) {
      const Shares<Count> shares(*stage_, fresh_lane(), here_[operand], origin(operand));
      return shares.store(in_block(origin(operand), operand, block), array);
    }
    const Entries<T> to = entries<T>(operand, block);
    for_index(Fixed<Count>(), [&](int k) { to[k] = array[k]; });
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int, int) const {
    const Operand& from = launch.operands[operand];
    if (from.is_number) return *reinterpret_cast<const U*>(from.number);
    return entries<U>(operand, 0)[0];
  }

  template <int D>
  CHEXP_INLINE bool wraps(Leg leg) const {
    return leg.steps && x_[D - 1 - leg.axis] == (leg.steps > 0 ? extent(D - 1 - leg.axis) - 1 : 0);
  }
  CHEXP_INLINE bool row_is_odd() const { return (x_[1] ^ x_[2] ^ x_[3]) & 1; }

  // The condition always holds. It keeps the assembler from starting all loads at once, and
  // spilling.
  template <class F>
  CHEXP_INLINE void in_turn(int mu, const F& body) const {
    if (afresh(launch.axes) > mu) body();
  }

 private:
  // The blocks of a warp's sites, as one run of entries of which each thread moves every 32nd.
  template <int Count>
  class Shares {
   public:
    CHEXP_INLINE Shares(SpinorStage<T, S::capacity>& stage, unsigned lane, Address block,
                        Address origin)
        : stage_(stage), lane_(lane) {
      const int start = static_cast<int>((block.bits - origin.bits) / sizeof(T)) - lane_ * Count;
      for_index(count, [&](int k) { starts_[k] = __shfl_sync(whole_warp, start, owner(k)); });
    }

    CHEXP_INLINE WholeBlock<T, Count> load(Address from) const {
      from = from.plus(int(lane_), int{sizeof(T)});
      WholeBlock<T, Count> block;
      for_index(count, [&](int k) { block[k] = in_memory(from, k); });
      __syncwarp();  // the last blocks have left
      for_index(count, [&](int k) { across(k) = block[k]; });
      __syncwarp();
      for_index(count, [&](int k) { block[k] = own(k); });
      return block;
    }

    CHEXP_INLINE void store(Address to, const WholeBlock<T, Count>& block) const {
      to = to.plus(int(lane_), int{sizeof(T)});
      __syncwarp();
      for_index(count, [&](int k) { own(k) = block[k]; });
      __syncwarp();
      for_index(count, [&](int k) { in_memory(to, k) = across(k); });
    }

   private:
    const Fixed<Count> count{};

    // (k warp_threads + lane) / Count, by one product that all k share.
    CHEXP_INLINE unsigned owner(int k) const {
      constexpr unsigned reciprocal = (1 << 16) / Count + 1;
      return (lane_ * reciprocal + k * warp_threads * reciprocal) >> 16;
    }
    CHEXP_INLINE T& own(int k) const { return (stage_.entries + lane_ * stage_pitch(Count))[k]; }
    CHEXP_INLINE T& across(int k) const {
      return (stage_.entries + (lane_ + (Count % 2 ? 0 : owner(k))))[k * warp_threads];
    }
    CHEXP_INLINE T& in_memory(Address first, int k) const {
      return first.plus(starts_[k], int{sizeof(T)}).template as<T>()[k * warp_threads];
    }

    SpinorStage<T, S::capacity>& stage_;
    const unsigned lane_;
    int starts_[Count];
  };

  static CHEXP_INLINE unsigned fresh_lane() { return afresh(threadIdx.x) & (warp_threads - 1); }

  // Lattice axes are counted back from the last.
  CHEXP_INLINE int extent(int back) const {
    return static_cast<int>((launch.extents + last_)[-back]);
  }
  CHEXP_INLINE int64_t stride(int operand, int back) const {
    return (launch.operands[operand].batch_strides + last_)[-back];
  }

  // Operands are named by constants, so only the offsets that a kernel uses are computed.
  template <int D>
  CHEXP_INLINE void locate(int64_t index) {
    const auto move = [&](int back, int64_t x) {
      for_index(Fixed<max_operands>(),
                [&](int k) { here_[k] = here_[k].plus(x, stride(k, back)); });
    };
    for_index(Fixed<max_operands>(), [&](int k) { here_[k] = origin(k); });
    unsigned lengths[D], sites = 1;
    for_index(Fixed<D>(), [&](int back) {
      const int* const margins = launch.margins[D - 1 - back];
      sites *= lengths[back] = extent(back) - margins[0] - margins[1];
    });
    unsigned site = static_cast<unsigned>(index);
    if (last_ >= D) {
      site = static_cast<unsigned>(index % sites), index /= sites;
      CHEXP_ROLLED
      for (int back = D; back <= last_; index /= (launch.extents + last_)[-back++])
        move(back, index % (launch.extents + last_)[-back]);
    }
    for_index(Fixed<D>(), [&](int back) {
      const unsigned outer = back == D - 1 ? 0 : site / lengths[back];
      x_[back] = site - outer * lengths[back] + launch.margins[D - 1 - back][0], site = outer;
      move(back, x_[back]);
    });
  }

  template <int D>
  CHEXP_INLINE Address moved(Address place, int operand, Leg leg) const {
    const int back = D - 1 - leg.axis;
    const int sites = wraps<D>(leg) ? leg.steps * (1 - extent(back)) : leg.steps;
    return place.plus(int64_t{sites}, stride(operand, back));
  }

  CHEXP_INLINE Address origin(int operand) const {
    return Address::of(launch.operands[operand].data);
  }
  CHEXP_INLINE Address in_block(Address place, int operand, int block) const {
    return {place.bits + block * launch.operands[operand].block_stride};
  }

  CHEXP_INLINE bool is_staged(int operand) const {
    return together_ && launch.operands[operand].compact;
  }

  SpinorStage<T, S::capacity>* const stage_;
  const bool together_;
  const int last_;
  Address here_[max_operands];
  int x_[max_lattice_axes] = {};
};

}  // namespace chexp::CHEXP_TARGET
