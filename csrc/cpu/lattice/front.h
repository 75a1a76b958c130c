// The sites of a column and its halo, in the order in which a stencil first reads them. They are
// prefetched and then copied into the window, evenly while the slice two steps behind is computed.
#pragma once

#include <vector>

#include "cpu/lattice/sweep.h"

namespace chexp {

class Front {
 public:
  // Counts slices, and sites within a slice, with their halos.
  struct Position {
    int64_t slice = 0, site = 0;
    int64_t passed = 0;  // all sites so far, times those of a slice of the column
  };

  // Where some of those sites lie, or what a slice adds to that.
  struct Place {
    int64_t in_lanes, in_window;  // in sites
    const int64_t* offsets;       // in bytes, [operand with a window][lane]
  };

  Front(const Sweep& sweep, const Box& column);
  Front(const Front&) = delete;

  // Calls body(slice, site) with the Places of all that must be passed before the column's site of
  // that number is computed.
  template <class F>
  void advance(Position& at, int64_t number, const F& body) const {
    const int64_t sites = sites_.size(), slices = slices_.size();
    const int64_t goal = (first_slices_ * inner_sites_ + number) * sites;
    for (; at.passed < goal && at.slice < slices; at.passed += inner_sites_) {
      body(slices_[at.slice], sites_[at.site]);
      if (++at.site == sites) at.site = 0, ++at.slice;
    }
  }

 private:
  const int64_t inner_sites_;   // of a slice without its halo
  const int64_t first_slices_;  // which the first site reads
  std::vector<Place> slices_, sites_;
  std::vector<int64_t> offsets_;
};

}  // namespace chexp
