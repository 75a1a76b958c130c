#include "cpu/lattice/rows.h"

#include <algorithm>
#include <stdexcept>

#include "cpu/caches.h"

namespace chexp {

Rows::Rows(const Launch& launch, unsigned neighbours)
    : launch_(launch), across_(launch.lattice_axes - 1) {
  if (across_ != 1 && across_ != 3) throw std::invalid_argument("torch_chexp: d is not 2 or 4");
  int64_t site_bytes = 0;
  for (int k = 0; k < launch.operand_count; ++k) {
    const Operand& x = launch.operands[k];
    if (!x.data) continue;
    if (!x.plain) throw std::invalid_argument("torch_chexp: a kernel on spinors was given a view");
    const auto is_same = [&](const Operand& other) { return other.data == x.data; };
    if (x.shared || std::any_of(launch.operands, launch.operands + k, is_same)) continue;
    // What is read at the next slice and the last passes through the cache twice in between.
    site_bytes += x.blocks * x.rows * x.columns * x.item_bytes * (1 + (neighbours >> k & 1));
  }
  for (int axis = 0; axis < launch.axes - launch.lattice_axes; ++axis)
    lattices_ *= launch.extents[axis];
  count_ = lattices_;
  for (int mu = 0; mu < across_; ++mu)
    count_ *= lengths_[mu] = std::max<int64_t>(launch.length_of_box(mu), 0);
  if (across_ == 1 || !neighbours) return;

  // Narrower columns would be mostly halo.
  constexpr int64_t least_width = 4;
  const int64_t row_bytes = site_bytes * launch.extents[launch.axes - 1];
  const auto width = [&](int mu) { return lengths_[mu] / parts_[mu]; };
  while (width(1) * width(2) * row_bytes > caches().second_level) {
    const int mu = width(1) >= width(2) ? 1 : 2;
    if (lengths_[mu] < least_width * (parts_[mu] + 1)) break;
    ++parts_[mu];
  }
}

Rows::Cursor::Cursor(const Rows& rows, int64_t index) : rows_(rows) {
  const int64_t* const lengths = rows.lengths_;
  const int64_t each = lengths[0] * lengths[1] * lengths[2];
  column_ = index / each * rows.parts_[1] * rows.parts_[2], index %= each;
  for (;; ++column_) {
    enter_column();
    const int64_t size = lengths[0] * (end_[1] - first_[1]) * (end_[2] - first_[2]);
    if (index < size) break;
    index -= size;
  }
  for (int mu = 2; mu >= 0; index /= end_[mu] - first_[mu], --mu)
    x_[mu] += index % (end_[mu] - first_[mu]);
}

void Rows::Cursor::enter_column() {
  const Launch& launch = rows_.launch_;
  int64_t rest = column_;
  for (int mu = 2; mu >= 0; rest /= rows_.parts_[mu--]) {
    const int64_t part = rest % rows_.parts_[mu],
                  margin = mu < rows_.across_ ? launch.margins[mu][0] : 0;
    x_[mu] = first_[mu] = margin + rows_.cut(mu, part), end_[mu] = margin + rows_.cut(mu, part + 1);
  }
  for (int k = 0; k < launch.operand_count; ++k) lattice_[k] = launch.operands[k].data;
  for (int axis = launch.axes - launch.lattice_axes - 1; axis >= 0;
       rest /= launch.extents[axis--]) {
    for (int k = 0; k < launch.operand_count; ++k)
      lattice_[k] += rest % launch.extents[axis] * launch.operands[k].batch_strides[axis];
  }
}

void Rows::Cursor::advance() {
  for (int mu = rows_.across_ - 1; mu >= 0; --mu) {
    if (++x_[mu] < end_[mu]) return;
    x_[mu] = first_[mu];
  }
  ++column_;
  enter_column();
}

void Rows::Cursor::describe(Row& row) const {
  const Launch& launch = rows_.launch_;
  const int first_axis = launch.axes - launch.lattice_axes;
  std::copy_n(lattice_, launch.operand_count, row.starts);
  row.is_odd = false;
  for (int mu = 0; mu < rows_.across_; ++mu) {
    const int64_t x = x_[mu], last = launch.extents[first_axis + mu] - 1;
    for (int k = 0; k < launch.operand_count; ++k)
      row.starts[k] += x * launch.operands[k].batch_strides[first_axis + mu];
    row.is_odd ^= x & 1;
    row.distances[mu][0] = x ? -1 : last, row.distances[mu][1] = x < last ? 1 : -last;
    const bool is_cut = rows_.parts_[mu] > 1;
    row.fresh[mu] = mu == 0 ? 1 : !is_cut ? 0 : x == first_[mu] ? -1 : x + 1 == end_[mu];
  }
}

}  // namespace chexp
