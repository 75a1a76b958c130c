#include "cpu/lattice/front.h"

#include <algorithm>

namespace chexp {

Front::Front(const Sweep& sweep, const Box& column)
    : inner_sites_(column.slice_sites()), first_slices_(2 + sweep.looks_back) {
  const Launch& launch = sweep.launch;
  const int width = sweep.layout.width, batch_axes = launch.axes - launch.lattice_axes;
  int64_t first[max_lattice_axes], count[max_lattice_axes];
  for (int mu = 0; mu < max_lattice_axes; ++mu) {
    const bool after = sweep.columns->has_halo(mu), before = after && sweep.looks_back;
    first[mu] = column.first[mu] - before, count[mu] = before + column.count[mu] + after;
  }
  int windowed[max_operands], windows = 0;
  for (int k = 0; k < launch.operand_count; ++k) {
    if (sweep.has_window(k)) windowed[windows++] = k;
  }
  slices_.resize(count[0]), sites_.resize(count[1] * count[2] * count[3]);
  offsets_.resize((slices_.size() + sites_.size()) * windows * width);

  int64_t* offsets = offsets_.data();
  const auto add_axis = [&](Place& place, int mu, int64_t x) {
    const Sweep::Place& there = sweep.places[mu][x];
    place.in_lanes += there.site[0], place.in_window += there.site[1], place.offsets = offsets;
    const int64_t round = x < 0 ? sweep.layout.axes[mu].extent : -sweep.layout.axes[mu].extent;
    for (int w = 0; w < windows; ++w) {
      const int64_t stride = launch.operands[windowed[w]].batch_strides[batch_axes + mu];
      for (int lane = 0; lane < width; ++lane)
        offsets[w * width + lane] += (x + (there.wraps >> lane & 1) * round) * stride;
    }
  };
  int64_t blocks[max_operands][max_lanes];
  sweep.find_offsets(column.first_tile, blocks);
  for (int64_t x = 0; x < count[0]; ++x, offsets += windows * width) {
    slices_[x].in_lanes = column.first_tile * sweep.layout.tile_sites;
    for (int w = 0; w < windows; ++w) std::copy_n(blocks[windowed[w]], width, offsets + w * width);
    add_axis(slices_[x], 0, first[0] + x);
  }
  int64_t x[max_lattice_axes] = {};
  for (Place& site : sites_) {
    for (int mu = 1; mu < launch.lattice_axes; ++mu) add_axis(site, mu, first[mu] + x[mu]);
    offsets += windows * width;
    for (int mu = max_lattice_axes - 1; ++x[mu] == count[mu] && mu > 0; --mu) x[mu] = 0;
  }
}

}  // namespace chexp
