// The `io` of kernels/kernel.h for a U(1) field in two dimensions.
//
// A site has too little arithmetic there to pay for a sweep. So the lanes are successive sites of a
// row, and three rows are kept with their real and imaginary parts apart. A neighbour is then an
// unaligned load.
#pragma once

#include "cpu/memory.h"
#include "cpu/transpose.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// For a kernel that reads neighbours of its first operand alone, and stores links or real numbers.
template <class R>
class Strip {
  using V = Simd<R>;
  using Raw = typename V::Raw;
  using T = Complex<V>;
  static constexpr int width = V::width, planes = 4;

 public:
  // With the dimension as a constant, which unrolls the kernel's loops.
  struct : Launch {
    enum : int { lattice_axes = 2 };
  } const launch;

  static bool suits(const Launch& launch) {
    const int last = launch.axes - 1;
    if (launch.n != 1 || launch.lattice_axes != 2 || launch.sites != Sites::all) return false;
    bool fits = 2 * launch.extents[last] >= width;
    for (int mu : {0, 1}) fits &= launch.length_of_box(mu) == launch.extents[last - 1 + mu];
    for (int k = 0; k < launch.operand_count; ++k) {
      const Operand& x = launch.operands[k];
      if (!x.data) continue;
      if (k > 0 && k < launch.first_output) {
        fits &= !x.batch_strides[last] && !x.batch_strides[last - 1];
      } else {
        fits &= x.plain && !x.in_lanes && x.batch_strides[last] == x.blocks * x.item_bytes &&
                (x.blocks == 1 || x.block_stride == x.item_bytes);
      }
    }
    return fits;
  }

  CHEXP_INLINE Strip(const Launch& work, Scratch& scratch)
      : launch{work},
        scratch_(scratch),
        length_(work.extents[work.axes - 1]),
        pitch_((length_ / width + 3) * width) {
    R* const memory = static_cast<R*>(scratch.push(3 * planes * pitch_ * sizeof(R)));
    std::memset(memory, 0, 3 * planes * pitch_ * sizeof(R));
    for (int k = 0; k < 3; ++k) rows_[k] = memory + k * planes * pitch_ + width;
  }
  Strip(const Strip&) = delete;
  CHEXP_INLINE ~Strip() { scratch_.pop(); }

  // body() at the sites of these rows, which are counted through all lattices.
  template <class F>
  CHEXP_INLINE void run_rows(int64_t begin, int64_t end, const F& body) {
    const int64_t height = launch.extents[launch.axes - 2];
    for (int64_t row = begin, x = begin % height; row < end;
         ++row, x = x + 1 < height ? x + 1 : 0) {
      const bool is_first = row == begin || x == 0;
      if (is_first) locate(row);
      const int64_t down = launch.operands[0].batch_strides[launch.axes - 2];
      for (int steps = is_first ? -1 : 1; steps <= 1; ++steps) {
        const int64_t wrap = x + steps < 0 ? height : x + steps >= height ? -height : 0;
        take_row(bases_[0] + (steps + wrap) * down);
      }
      for (site_ = 0; site_ < length_; site_ += width) body();
      for (int k = 0; k < launch.operand_count; ++k)
        bases_[k] += launch.operands[k].batch_strides[launch.axes - 2];
    }
  }

  template <class S, int Legs>
  CHEXP_INLINE void load_link(int, Borrowed<T, S>& link, int block, const Hop<Legs>& hop) const {
    int steps[2] = {};
    for_index(Fixed<Legs>(), [&](int k) { steps[hop.legs[k].axis] += hop.legs[k].steps; });
    const R* const from = rows_[1 + steps[0]] + 2 * block * pitch_ + site_ + steps[1];
    Raw re, im;
    std::memcpy(&re, from, vector_bytes), std::memcpy(&im, from + pitch_, vector_bytes);
    link.spare.data[0] = {re, im}, link.data = link.spare.data;
  }

  template <class U>
  CHEXP_INLINE U entry(int operand, int64_t row, int64_t column) const {
    const Operand& from = launch.operands[operand];
    const char* const place = bases_[operand] + row * from.row_stride + column * from.column_stride;
    return U(*reinterpret_cast<const R*>(place));
  }

  template <class U>
  CHEXP_INLINE U entry_behind(int operand, int, int64_t column) const {
    return entry<U>(operand, 0, column);
  }

  // The two links of a site must come in their order.
  template <class Array>
  CHEXP_INLINE void store(int operand, const Array& link, int block) {
    if (block == 0) return void(first_link_ = link.data[0]);
    constexpr auto lanes = std::make_integer_sequence<int, width>();
    const T &a = first_link_, &b = link.data[0];
    const Raw re[2] = {in_turn<0>(a.re.raw, b.re.raw, lanes),
                       in_turn<1>(a.re.raw, b.re.raw, lanes)};
    const Raw im[2] = {in_turn<0>(a.im.raw, b.im.raw, lanes),
                       in_turn<1>(a.im.raw, b.im.raw, lanes)};
    write<planes>(operand, [&](char* to) {
      store_successive<R>(to, {re[0], im[0]});
      store_successive<R>(to + 2 * vector_bytes, {re[1], im[1]});
    });
  }

  CHEXP_INLINE void store_entry(int operand, const V& value) const {
    write<1>(operand, [&](char* to) { std::memcpy(to, &value.raw, vector_bytes); });
  }

 private:
  CHEXP_OUTLINE void locate(int64_t row) {
    for (int k = 0; k < launch.operand_count; ++k) bases_[k] = launch.operands[k].data;
    for (int axis = launch.axes - 2; axis >= 0; row /= launch.extents[axis--]) {
      for (int k = 0; k < launch.operand_count; ++k)
        bases_[k] += row % launch.extents[axis] * launch.operands[k].batch_strides[axis];
    }
  }

  // It becomes the last of the three.
  CHEXP_INLINE void take_row(const char* from) {
    R* const row = rows_[0];
    rows_[0] = rows_[1], rows_[1] = rows_[2], rows_[2] = row;
    constexpr auto lanes = std::make_integer_sequence<int, width>();
    for (int64_t site = 0; site < length_; site += width) {
      const char* sites = from + site * planes * sizeof(R);
      char rest[planes * vector_bytes];
      if (site + width > length_) {
        std::memset(rest, 0, sizeof(rest));
        sites = static_cast<char*>(std::memcpy(rest, sites, (length_ - site) * planes * sizeof(R)));
      }
      const T a = load_successive<R>(sites), b = load_successive<R>(sites + 2 * vector_bytes);
      const Raw parts[planes] = {
          every_other<0>(a.re.raw, b.re.raw, lanes), every_other<0>(a.im.raw, b.im.raw, lanes),
          every_other<1>(a.re.raw, b.re.raw, lanes), every_other<1>(a.im.raw, b.im.raw, lanes)};
      for_index(Fixed<planes>(),
                [&](int k) { std::memcpy(row + k * pitch_ + site, &parts[k], vector_bytes); });
    }
    const R* const first = reinterpret_cast<const R*>(from);
    for_index(Fixed<planes>(), [&](int k) {
      row[k * pitch_ - 1] = first[(length_ - 1) * planes + k], row[k * pitch_ + length_] = first[k];
    });
  }

  // fill(place) makes `Numbers` for each lane, of which those past the row are dropped.
  template <int Numbers, class F>
  CHEXP_INLINE void write(int operand, const F& fill) const {
    char* const to = bases_[operand] + site_ * Numbers * sizeof(R);
    if (site_ + width <= length_) return fill(to);
    char rest[Numbers * vector_bytes];
    fill(rest);
    std::memcpy(to, rest, (length_ - site_) * Numbers * sizeof(R));
  }

  Scratch& scratch_;
  const int64_t length_, pitch_;
  R* rows_[3];
  char* bases_[max_operands];  // of this row
  int64_t site_ = 0;
  T first_link_{V(0)};
};

}  // namespace chexp::CHEXP_TARGET
