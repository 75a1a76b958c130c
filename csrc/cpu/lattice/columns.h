// Cuts a large lattice into columns along its first axis, for stencils that reach one step.
//
// One thread takes a column, slice by slice. The slices that it needs at a time, with their halos,
// fit its own cache, so that each site comes from memory only once for each column that reads it.
#pragma once

#include "cpu/lattice/lane_layout.h"

namespace chexp {

// Sites of the blocks of some tiles.
struct Box {
  int64_t first_tile, tiles;
  int64_t first[max_lattice_axes], count[max_lattice_axes];

  int64_t slice_sites() const { return count[1] * count[2] * count[3]; }
  int64_t sites() const { return tiles * count[0] * slice_sites(); }
};

class Columns {
 public:
  // Three slices are read while the next is filled.
  static constexpr int window_slices = 4;

  // `site_bytes` are those that the stencil reads nearby. Filling a window costs more than reading
  // a field in lanes, so columns that need one are wider.
  Columns(const LaneLayout& layout, int64_t site_bytes, bool needs_window);

  // Otherwise such columns would be nearly all halo, and these are cut for the third.
  bool fits_second_level() const { return fits_second_level_; }
  int64_t count() const;
  Box operator[](int64_t index) const;

  // Along any other axis a column goes all the way round.
  bool has_halo(int mu) const { return mu == 0 || parts_[mu] > 1; }
  // In sites.
  int64_t window_stride(int mu) const;
  int64_t window_sites() const { return window_slices * window_stride(0); }
  // Where the window of a column begins, if its sites had their coordinates in the block.
  int64_t window_origin(const Box& column) const;

 private:
  int64_t width(int mu) const { return (layout_.axes[mu].length + parts_[mu] - 1) / parts_[mu]; }
  int64_t padded_width(int mu) const { return width(mu) + 2 * has_halo(mu); }
  double redundancy() const;
  bool narrow_to(int64_t window_sites, double most_redundancy);
  void share_among(int threads);

  const LaneLayout& layout_;
  int64_t parts_[max_lattice_axes];
  bool fits_second_level_;
};

}  // namespace chexp
