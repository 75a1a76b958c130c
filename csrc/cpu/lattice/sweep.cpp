#include "cpu/lattice/sweep.h"

#include <algorithm>
#include <numeric>

#include "cpu/caches.h"
#include "cpu/lattice/front.h"
#include "cpu/threads.h"

namespace chexp {
namespace {

// Enough to even out the threads. Each piece starts cold.
constexpr int pieces_per_thread = 16;

LaneLayout layout_of(const Launch& launch, int width) {
  const int batch_axes = launch.axes - launch.lattice_axes;
  int64_t fields = 1;
  for (int axis = 0; axis < batch_axes; ++axis) fields *= launch.extents[axis];
  return {width,
          fields,
          launch.extents + batch_axes,
          launch.lattice_axes,
          launch.sites,
          launch.program != nullptr};
}

int64_t largest_divisor(int64_t number, int64_t most) {
  while (number % most) --most;
  return most > 1 ? most : number;
}

// Partial sums never run along the first axis, which the passes cut.
int last_axes_summed_by(const Launch& launch, int operand) {
  int axes = 0;
  for (int axis = launch.axes - 1; axes + 1 < launch.lattice_axes; --axis, ++axes) {
    if (launch.operands[operand].batch_strides[axis] && launch.extents[axis] > 1) break;
  }
  return axes;
}

}  // namespace

Sweep::Sweep(const Launch& work, int width, unsigned read_nearby, int reach, bool reads_behind)
    : launch(work),
      layout(layout_of(work, width)),
      neighbours(read_nearby),
      streamed(streamed_outputs(work)),
      looks_back(reads_behind),
      reach_(reach) {
  int64_t nearby_site_bytes = 0, window_site_bytes = 0;
  for (int k = 0; k < launch.operand_count; ++k) {
    const Operand& operand = launch.operands[k];
    site_bytes[k] = operand.blocks * operand.rows * operand.columns * operand.item_bytes * width;
    if (!(neighbours >> k & 1 && launch.has(k))) continue;
    nearby_site_bytes += site_bytes[k];
    if (!operand.in_lanes) windowed_ |= 1u << k, window_site_bytes += site_bytes[k];
  }
  const int64_t sites = layout.tiles * layout.tile_sites;
  const bool is_large = site_bytes[0] * sites > caches().second_level * thread_count();
  // In two dimensions the hardware follows the few rows by itself.
  prefetches = launch.lattice_axes > 2 && is_large;
  if (is_large && nearby_site_bytes > 0 && !launch.program)
    columns.emplace(layout, nearby_site_bytes, windowed_);
  const Program* const program = launch.program;
  int summed_axes = 0;
  for (int k = program ? program->first_output : max_operands; k < launch.operand_count; ++k) {
    if (program->by_lattice >> k & 1) summed_axes = last_axes_summed_by(launch, k);
  }
  for (int mu = 0; mu < max_lattice_axes; ++mu) {
    const int64_t length = layout.axes[mu].length;
    const int from_last = launch.lattice_axes - 1 - mu;
    const bool is_summed = from_last < summed_axes;
    const bool is_blocked = !columns && mu > 0 && from_last > 0 && !is_summed;
    block_[mu] = is_blocked ? largest_divisor(length, 4) : length;
    if (is_summed) summed_sites *= length;
  }
  if (windowed_) {
    if (!columns) plan_shared_window(window_site_bytes);
    const int64_t held = columns ? columns->window_sites()
                         : ring_ ? (2 * pinned_ + ring_) * layout.axes[0].stride
                                 : window_tiles_ * layout.tile_sites;
    for (int k = 0; k < launch.operand_count; ++k) {
      if (has_window(k)) window_starts_[k] = window_bytes_, window_bytes_ += held * site_bytes[k];
    }
  }

  int64_t count = 0;
  for (const LaneLayout::Axis& axis : layout.axes) count += axis.length + 2 * reach;
  places_.resize(count), crossings_.resize(2 * reach * max_lattice_axes);
  Place* table = places_.data();
  for (int mu = 0; mu < max_lattice_axes; ++mu) {
    find_places(mu, table + reach, crossings_.data() + 2 * reach * mu);
    table += layout.axes[mu].length + 2 * reach;
  }
}

void Sweep::plan_shared_window(int64_t bytes_per_site) {
  const LaneLayout::Axis& first = layout.axes[0];
  // A program's neighbours outgrow the second level anyway, and fewer passes leave threads less
  // idle.
  const int64_t bytes = launch.program ? caches().third_level / 2 : caches().second_level;
  const int64_t share = std::max(bytes / bytes_per_site, pieces_per_thread * summed_sites);
  const int64_t pass_sites = share * thread_count();
  window_tiles_ = std::clamp<int64_t>(pass_sites / layout.tile_sites, 1, layout.tiles);
  slab_ = std::max<int64_t>(pass_sites / first.stride, 1);
  // A ring should be much smaller than its field.
  if (slab_ < first.length / 2) slab_ = std::min(slab_, std::max<int64_t>(first.length / 16, 1));
  pinned_ = reach_ + (first.overlaps() ? first.cell : 0);
  // One slab is computed while the next is filled.
  const int64_t ring = 2 * (slab_ + reach_);
  ring_ = 2 * pinned_ + ring < first.length ? ring : 0;
}

int64_t Sweep::slot(int64_t slice) const {
  const int64_t tail = layout.axes[0].length - pinned_;
  if (!ring_ || slice < pinned_) return slice;
  return slice >= tail ? pinned_ + slice - tail : 2 * pinned_ + (slice - pinned_) % ring_;
}

void Sweep::find_places(int mu, Place* table, Crossing* crossings) {
  const LaneLayout::Axis& axis = layout.axes[mu];
  const int64_t window_stride = columns ? columns->window_stride(mu) : axis.stride;
  const auto place = [&](int64_t x) {
    return Place{{x * axis.stride, (mu == 0 ? slot(x) : x) * window_stride}, {}, 0, 0, false};
  };
  const auto wrapped = [&](int64_t x) { return (x % axis.extent + axis.extent) % axis.extent; };
  const int words = launch.operands[0].item_bytes / 2 / sizeof(int32_t);  // of a lane
  places[mu] = table;
  int64_t origins[max_lanes];
  for (int part = 0; part < axis.parts; ++part) origins[part] = axis.origin(part);
  for (int lane = 0; lane < layout.width; ++lane) origins_[lane][mu] = origins[axis.part(lane)];

  for (int64_t x = -reach_; x < axis.length + reach_; ++x) {
    if (axis.parts == 1) {
      table[x] = place(wrapped(x));
      table[x].is_margin = x < launch.margins[mu][0] || x >= axis.extent - launch.margins[mu][1];
    } else if (x >= 0 && x < axis.length) {
      table[x] = place(x);
      const int* const margins = launch.margins[mu];
      for (int lane = 0; lane < layout.width && (axis.overlaps() || margins[0] || margins[1]);
           ++lane) {
        const int part = axis.part(lane);
        const int64_t site = origins[part] + x;
        const bool is_margin = site < margins[0] || site >= axis.extent - margins[1];
        if (is_margin || (part + 1 < axis.parts && site >= origins[part + 1]))
          table[x].repeats |= 1u << lane;
      }
    } else {
      Crossing& crossing = *crossings++;
      crossing.one_site = true;
      for (int lane = 0; lane < layout.width; ++lane) {
        const int64_t target = wrapped(origins_[lane][mu] + x);
        // Of the blocks that hold it, the one in which it is nearest to the edge that is crossed.
        int part = x < 0 ? 0 : axis.parts - 1;
        while (target < origins[part] || target >= origins[part] + axis.length)
          part += x < 0 ? 1 : -1;
        const Place found = place(target - origins[part]);
        if (lane == 0) table[x] = found, std::fill_n(table[x].crossing, 2, &crossing);
        const int distance = (part - axis.part(lane)) * axis.lane_stride * words;
        std::fill_n(crossing.words + lane * words, words, distance);
        for (int k : {0, 1}) crossing.sites[k][lane] = found.site[k] - table[x].site[k];
        crossing.one_site &= crossing.sites[0][lane] == 0;
      }
    }
  }
  if (columns && columns->has_halo(mu)) add_halos(mu, table);
}

// Halos are filled as each lane sees them, so that no step into one crosses.
void Sweep::add_halos(int mu, Place* table) const {
  const LaneLayout::Axis& axis = layout.axes[mu];
  const int64_t stride = columns->window_stride(mu);
  for (int64_t x = -1; x <= axis.length; ++x) {
    Place& place = table[x];
    place.site[1] = (mu == 0 ? (x + 1) % Columns::window_slices : x) * stride;
    place.crossing[1] = nullptr;
    for (int lane = 0; lane < layout.width && (x < 0 || x == axis.length); ++lane) {
      const int64_t site = origins_[lane][mu] + x;
      if (site < 0 || site >= axis.extent) place.wraps |= 1u << lane;
    }
  }
}

char* Sweep::window_of(int operand, const Pass& pass) const {
  const int64_t origin = columns ? columns->window_origin(pass) : 0;
  return pass.window + window_starts_[operand] - origin * site_bytes[operand];
}

unsigned Sweep::find_offsets(int64_t tile, int64_t (*offsets)[max_lanes]) const {
  const int batch_axes = launch.axes - launch.lattice_axes;
  unsigned past_end = 0;
  for (int lane = 0; lane < layout.width; ++lane) {
    int64_t x[max_axes], field = layout.field(tile, lane);
    if (field >= layout.fields) past_end |= 1u << lane, field = layout.fields - 1;
    for (int axis = batch_axes - 1; axis > 0; field /= launch.extents[axis--]) {
      x[axis] = field % launch.extents[axis];
    }
    x[0] = field;
    std::copy_n(origins_[lane], launch.lattice_axes, x + batch_axes);
    for (int k = 0; k < launch.operand_count; ++k) {
      const int64_t* const strides = launch.operands[k].batch_strides;
      offsets[k][lane] = std::inner_product(x, x + launch.axes, strides, int64_t{0});
    }
  }
  return past_end;
}

void Sweep::run_columns(Worker worker, Interrupt* interrupt) const {
  struct Job {
    const Sweep& sweep;
    Worker worker;
    Interrupt* interrupt;
  } job{*this, worker, interrupt};
  const auto run_range = [](int64_t begin, int64_t end, void* context) {
    const Job& to_do = *static_cast<const Job*>(context);
    WindowMemory memory;
    char* const window = memory.take(to_do.sweep.window_bytes_);
    for (; begin < end; ++begin) {
      const Box column = (*to_do.sweep.columns)[begin];
      const Front front(to_do.sweep, column);
      const Pass pass{column, window, &front, /*computes=*/true, 0, 0};
      to_do.worker(to_do.sweep, pass, 0, pass.sites(), to_do.interrupt);
    }
  };
  parallel_for(columns->count(), /*grain=*/1, run_range, &job);
}

void Sweep::run(Worker worker, int64_t grain, Interrupt* interrupt) const {
  if (columns) return run_columns(worker, interrupt);
  WindowMemory memory;
  char* const window = memory.take(window_bytes_);
  struct Job {
    const Sweep& sweep;
    const Pass& pass;
    Worker worker;
    Interrupt* interrupt;
  };
  const auto run_pass = [&](int64_t tile, int64_t tiles, int64_t first, int64_t slices,
                            bool computes, int64_t ahead, int64_t until) {
    Pass pass{{tile, tiles, {first}, {slices}}, window, nullptr, computes, ahead, until};
    for (int mu = 1; mu < max_lattice_axes; ++mu) pass.count[mu] = layout.axes[mu].length;
    Job job{*this, pass, worker, interrupt};
    const auto run_range = [](int64_t begin, int64_t end, void* context) {
      const Job& to_do = *static_cast<const Job*>(context);
      const int64_t unit = to_do.sweep.summed_sites;
      to_do.worker(to_do.sweep, to_do.pass, begin * unit, end * unit, to_do.interrupt);
    };
    const int64_t sites = pass.sites();
    const int64_t least = pass.computes ? grain : 4 * grain;
    const int64_t piece = std::max(least, sites / (pieces_per_thread * thread_count()));
    parallel_for(sites / summed_sites, (piece + summed_sites - 1) / summed_sites, run_range, &job);
  };
  constexpr bool computes = true;
  const int64_t slices = layout.axes[0].length, tail = slices - pinned_;
  if (!window_tiles_) return run_pass(0, layout.tiles, 0, slices, computes, 0, 0);

  for (int64_t tile = 0; tile < layout.tiles; tile += window_tiles_) {
    const int64_t tiles = std::min(window_tiles_, layout.tiles - tile);
    const auto fill = [&](int64_t first, int64_t count) {
      run_pass(tile, tiles, first, count, !computes, 0, slices);
    };
    if (!ring_) {
      fill(0, slices);
      run_pass(tile, tiles, 0, slices, computes, 0, 0);
      continue;
    }
    fill(tail, pinned_);
    fill(0, slab_ + reach_);
    for (int64_t first = 0; first < slices; first += slab_) {
      run_pass(tile, 1, first, std::min(slab_, slices - first), computes, slab_ + reach_, tail);
    }
  }
}

Sweep::Cursor::Cursor(const Sweep& sweep, const Pass& pass, int64_t index)
    : site{pass.first_tile, {}}, last_axis_(sweep.launch.lattice_axes - 1) {
  std::copy_n(pass.first, max_lattice_axes, site.x);
  const auto block = [&](int mu) { return std::min(sweep.block_[mu], pass.count[mu]); };
  const auto add = [&](int axis, int64_t count, int64_t step) {
    if (count == 1) return;
    digits_[count_] = {index % count, count, step, axis};
    move(digits_[count_++], index % count);
    index /= count;
  };
  for (int mu = max_lattice_axes - 1; mu > 0; --mu) add(mu, block(mu), 1);
  add(0, pass.count[0], 1);
  for (int mu = max_lattice_axes - 1; mu > 0; --mu) {
    add(mu, pass.count[mu] / block(mu), block(mu));
  }
  add(tile_axis, pass.tiles, 1);
}

void Sweep::Cursor::move(const Digit& digit, int64_t steps) {
  (digit.axis == tile_axis ? site.tile : site.x[digit.axis]) += steps * digit.step;
}

// After the last site comes the first.
bool Sweep::Cursor::advance() {
  for (Digit* digit = digits_; digit < digits_ + count_; ++digit) {
    if (++digit->value < digit->count) return move(*digit, 1), digit->axis == last_axis_;
    digit->value = 0;
    move(*digit, 1 - digit->count);
  }
  return false;
}

}  // namespace chexp
