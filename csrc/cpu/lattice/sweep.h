// The plan for running a stencil over a lattice: where each neighbour lies, and the order of sites.
//
// A kernel reads neighbours from fields in lanes. An operand that comes in the user's layout is
// transposed into a window. On a large lattice each thread has its own, which moves along a column;
// see columns.h. Otherwise the threads share one, which holds a few whole tiles if they are small.
// A program may reach too far for columns, and takes a ring of whole slices across the first axis.
#pragma once

#include <optional>
#include <vector>

#include "cpu/interrupt.h"
#include "cpu/lattice/columns.h"
#include "cpu/memory.h"

namespace chexp {

// A site of the blocks of a tile.
struct Site {
  int64_t tile, x[max_lattice_axes];
};

class Front;

class Sweep {
 public:
  // A column, or sites on which threads may work in any order.
  struct Pass : Box {
    char* window;
    const Front* front;  // of a column
    bool computes;
    // Site x fills a shared window at x0 + ahead, if that is < until.
    int64_t fills_ahead, fills_until;
  };

  // How a step out of the block differs from lane to lane.
  struct Crossing {
    bool one_site;                // whether all lanes land in one site
    int32_t words[max_lanes];     // how far off in the vector each 32 bits of it come from
    int64_t sites[2][max_lanes];  // beyond those of the Place
  };

  // What a coordinate adds to the index of a site: in a whole field, and in a window.
  struct Place {
    int64_t site[2];
    const Crossing* crossing[2];  // null if the lanes stay as they are
    unsigned repeats;             // a bit for each lane that covers this in another's block
    unsigned wraps;               // and for each that finds it at the other end of the lattice
    bool is_margin;               // for all lanes
  };

  // Visits the sites of a pass in blocks that suit the cache.
  class Cursor {
   public:
    Cursor(const Sweep& sweep, const Pass& pass, int64_t index);
    bool advance();  // says whether that was a step along the last axis
    Site site;

   private:
    struct Digit {
      int64_t value, count, step;
      int axis;  // or `tile_axis`
    };
    static constexpr int tile_axis = -1;
    void move(const Digit& digit, int64_t steps);
    Digit digits_[2 * max_lattice_axes];
    int count_ = 0, last_axis_;
  };

  using Worker = void (*)(const Sweep&, const Pass&, int64_t begin, int64_t end, Interrupt*);

  // `read_nearby` has a bit for each operand that is read up to `reach` steps away along each axis.
  Sweep(const Launch& launch, int width, unsigned read_nearby, int reach, bool reads_behind = true);

  // Runs all passes, in pieces of at least `grain` sites, and of whole partial sums.
  void run(Worker worker, int64_t grain, Interrupt* interrupt) const;

  // The bytes from each operand's start to each lane's block. Returns a bit for each lane that is
  // past the end of the batch.
  unsigned find_offsets(int64_t tile, int64_t (*offsets)[max_lanes]) const;

  int64_t origin(int lane, int mu) const { return origins_[lane][mu]; }  // of its block

  bool has_window(int operand) const { return windowed_ >> operand & 1; }
  // Where the site would lie whose Places all add zero.
  char* window_of(int operand, const Pass& pass) const;

  const Launch& launch;
  const LaneLayout layout;
  const unsigned neighbours;  // the operands that are read nearby
  const unsigned streamed;    // and those that get streaming stores
  const bool looks_back;      // whether any step is in a negative direction
  std::optional<Columns> columns;
  const Place* places[max_lattice_axes];  // from -reach on
  int64_t site_bytes[max_operands] = {};  // in lanes
  int64_t summed_sites = 1;               // so many successive sites share a program's partial sums
  bool prefetches;                        // whether that gains more than it costs

 private:
  void plan_shared_window(int64_t bytes_per_site);
  void run_columns(Worker worker, Interrupt* interrupt) const;
  void find_places(int mu, Place* table, Crossing* crossings);
  void add_halos(int mu, Place* table) const;
  int64_t slot(int64_t slice) const;

  const int reach_;
  unsigned windowed_ = 0;
  int64_t window_starts_[max_operands] = {}, window_bytes_ = 0;
  int64_t window_tiles_ = 0;
  // A ring takes a slab of slices at a time. The first and last few stay, for the way round.
  int64_t slab_ = 0, pinned_ = 0, ring_ = 0;
  int64_t block_[max_lattice_axes], origins_[max_lanes][max_lattice_axes];
  std::vector<Place> places_;
  std::vector<Crossing> crossings_;
};

}  // namespace chexp
