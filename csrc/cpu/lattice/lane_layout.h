// How a batch of lattices is dealt out to the lanes of a vector.
//
// Each lane gets a block of one lattice, and all blocks have one shape. So the neighbours of the
// sites in a vector form a vector too, in the same lanes unless the step leaves the block. Where an
// extent does not divide, blocks overlap; past the end of the batch, lanes repeat the last lattice.
//
// A field "in lanes" is the array [tile][block's coordinates][mu][N][N][re, im][lane], where a tile
// is the lattices that share a vector. The layout changes no result, only the time.
#pragma once

#include "launch.h"

namespace chexp {

constexpr int max_lanes = 16;

struct LaneLayout {
  struct Axis {
    int64_t extent = 1, length = 1;  // of the lattice, and of a block
    int64_t stride = 1;              // in sites of a block
    int parts = 1, lane_stride = 1;
    int cell = 1;  // blocks start at its multiples

    int part(int lane) const { return lane / lane_stride % parts; }
    int64_t origin(int part) const {
      return parts == 1 ? 0 : (extent - length) / cell * part / (parts - 1) * cell;
    }
    bool overlaps() const { return length * parts > extent; }
  };

  int width, field_lanes = 1;
  int64_t fields, tiles = 0, tile_sites = 0;
  Axis axes[max_lattice_axes];

  // A program wants long rows, and other kernels short ones; no field in lanes passes between them.
  LaneLayout(int lanes, int64_t lattices, const int64_t* extents, int d, Sites sites,
             bool for_program);

  // May lie past the end of the batch.
  int64_t field(int64_t tile, int lane) const {
    return tile * field_lanes + lane / (width / field_lanes);
  }
};

}  // namespace chexp
