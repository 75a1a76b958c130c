#include "cpu/lattice/columns.h"

#include <algorithm>

#include "cpu/caches.h"
#include "cpu/threads.h"

namespace chexp {

Columns::Columns(const LaneLayout& layout, int64_t site_bytes, bool needs_window)
    : layout_(layout) {
  const double most_redundancy = needs_window ? 3.5 : 5;
  // The other operands pass through the cache too.
  fits_second_level_ = narrow_to(caches().second_level * 3 / 4 / site_bytes, most_redundancy);
  if (!fits_second_level_) narrow_to(caches().third_level / site_bytes, most_redundancy);
  share_among(thread_count());
}

// How often a site is read from memory.
double Columns::redundancy() const {
  double factor = 1;
  for (int mu = 0; mu < max_lattice_axes; ++mu) factor *= 1.0 * padded_width(mu) / width(mu);
  return factor;
}

// Says whether the window has become that small.
bool Columns::narrow_to(int64_t sites, double most_redundancy) {
  std::fill_n(parts_, max_lattice_axes, 1);
  while (window_sites() > sites) {
    int widest = 1;
    for (int mu = 2; mu < max_lattice_axes; ++mu) widest = width(mu) > width(widest) ? mu : widest;
    if (width(widest) < 4) return false;
    const int64_t before = window_sites();
    parts_[widest] *= 2;
    if (window_sites() >= before || redundancy() > most_redundancy)
      return parts_[widest] /= 2, false;
  }
  return true;
}

// Two columns for each thread. More even out the threads, at the price of more halos.
void Columns::share_among(int threads) {
  while (threads > 1 && count() < 8 * threads) {
    // A first cut across an axis brings both its halos.
    const auto merit = [&](int mu) { return width(mu) / (has_halo(mu) ? 1.0 : 2.0); };
    int best = 0;
    for (int mu = 1; mu < max_lattice_axes; ++mu) best = merit(mu) > merit(best) ? mu : best;
    const int least_merit = count() < 2 * threads ? 2 : count() % threads ? 4 : 32;
    if (merit(best) < least_merit) return;
    parts_[best] = std::min(2 * parts_[best], layout_.axes[best].length);
  }
}

int64_t Columns::count() const {
  int64_t columns = layout_.tiles;
  for (const int64_t parts : parts_) columns *= parts;
  return columns;
}

Box Columns::operator[](int64_t index) const {
  Box column{0, 1, {}, {}};
  for (int mu = max_lattice_axes - 1; mu >= 0; index /= parts_[mu--]) {
    const auto edge = [&](int64_t part) { return layout_.axes[mu].length * part / parts_[mu]; };
    column.first[mu] = edge(index % parts_[mu]);
    column.count[mu] = edge(index % parts_[mu] + 1) - column.first[mu];
  }
  column.first_tile = index;
  return column;
}

int64_t Columns::window_stride(int mu) const {
  return mu + 1 < max_lattice_axes ? padded_width(mu + 1) * window_stride(mu + 1) : 1;
}

int64_t Columns::window_origin(const Box& column) const {
  int64_t site = 0;
  for (int mu = 1; mu < max_lattice_axes; ++mu)
    site += (column.first[mu] - has_halo(mu)) * window_stride(mu);
  return site;
}

}  // namespace chexp
