// The order in which a kernel on spinors takes the rows of a lattice, which run along its last
// axis.
//
// In four dimensions the lattice is cut into columns along its first axis. A column is taken slice
// by slice, and is so narrow that a site's neighbours are still in the cache from their own turn.
#pragma once

#include "launch.h"

namespace chexp {

class Rows {
 public:
  // `neighbours` has a bit for each operand that is also read one step away.
  Rows(const Launch& launch, unsigned neighbours);

  int64_t count() const { return count_; }

  struct Row {
    char* starts[max_operands];
    // To the row before and the one after, in sites.
    int64_t distances[max_lattice_axes - 1][2];
    // Those of its neighbours that no earlier row of this column has read, as -1, 0 or 1 steps.
    int fresh[max_lattice_axes - 1];
    bool is_odd;
  };

  class Cursor {
   public:
    Cursor(const Rows& rows, int64_t index);

    void describe(Row& row) const;
    void advance();  // past the last row, it starts again

   private:
    void enter_column();

    const Rows& rows_;
    int64_t column_;
    int64_t first_[max_lattice_axes - 1], end_[max_lattice_axes - 1], x_[max_lattice_axes - 1];
    char* lattice_[max_operands];
  };

 private:
  int64_t cut(int mu, int64_t part) const { return lengths_[mu] * part / parts_[mu]; }

  const Launch& launch_;
  const int across_;  // the number of axes before the last
  int64_t lengths_[max_lattice_axes - 1] = {1, 1, 1}, parts_[max_lattice_axes - 1] = {1, 1, 1};
  int64_t lattices_ = 1, count_;
};

}  // namespace chexp
