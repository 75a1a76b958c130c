#include "cpu/lattice/lane_layout.h"

#include <algorithm>
#include <cmath>

namespace chexp {
namespace {

void cut(LaneLayout::Axis& axis, int parts) {
  const int64_t unit = int64_t{axis.cell} * parts;
  axis.parts = parts, axis.length = (axis.extent + unit - 1) / unit * axis.cell;
}

// The time of a sweep, in sites.
double cost(const LaneLayout& layout, int d, bool for_program) {
  double factor = 1;
  for (const LaneLayout::Axis& axis : layout.axes) {
    // A step out of the block swaps lanes, or with an overlap gathers them one by one.
    if (axis.parts > 1) factor += (axis.overlaps() ? 0.8 : 0.15) / axis.length;
  }
  // A sweep keeps a few slices across the first axis in the cache. Small ones are better.
  const int64_t slice = layout.tile_sites / layout.axes[0].length;
  factor += 0.05 * std::max(0, std::ilogb(static_cast<double>(slice)) - 5);
  // A column that takes whole rows needs no halo along them.
  const int64_t row = layout.axes[d - 1].length;
  if (!for_program && d > 2 && slice > 64) factor += 0.04 * std::max(0, std::ilogb(row - 0.5));
  return factor * layout.tiles * layout.tile_sites;
}

// Tries every way to give `lanes` to the axes from `mu` on, and to the batch.
void search(LaneLayout& trial, int mu, int d, int lanes, bool for_program, LaneLayout& best,
            double& least) {
  if (mu < d) {
    for (int parts = 1; parts <= lanes; parts *= 2) {
      cut(trial.axes[mu], parts);
      search(trial, mu + 1, d, lanes / parts, for_program, best, least);
    }
    return;
  }
  trial.field_lanes = lanes, trial.tiles = (trial.fields + lanes - 1) / lanes, trial.tile_sites = 1;
  for (const LaneLayout::Axis& axis : trial.axes) trial.tile_sites *= axis.length;
  if (const double time = cost(trial, d, for_program); time <= least) best = trial, least = time;
}

}  // namespace

LaneLayout::LaneLayout(int lanes, int64_t lattices, const int64_t* extents, int d, Sites sites,
                       bool for_program)
    : width(lanes), fields(lattices) {
  for (int mu = 0; mu < d; ++mu) {
    axes[mu].extent = extents[mu], axes[mu].cell = sites == Sites::all ? 1 : 2;
  }
  LaneLayout trial = *this;
  double least = HUGE_VAL;
  search(trial, 0, d, width, for_program, *this, least);
  for (int mu = max_lattice_axes - 2; mu >= 0; --mu) {
    const Axis& inner = axes[mu + 1];
    axes[mu].stride = inner.stride * inner.length;
    axes[mu].lane_stride = inner.lane_stride * inner.parts;
  }
}

}  // namespace chexp
