// A field on the lattice, as seen from one site.
#pragma once

#include "core/matrices/array.h"

namespace chexp::CHEXP_TARGET {

struct Leg {
  int axis, steps;
};

// Where another site lies: some steps along each of a few different axes.
template <int Legs>
struct Hop {
  Leg legs[Legs];
};

constexpr Hop<1> same_site() { return {}; }

// The plane in which the loops of link mu reach out in direction nu.
struct Plane {
  int mu, nu;

  // The site x + along mu + across nu.
  constexpr Hop<2> at(int along, int across) const { return {{{mu, along}, {nu, across}}}; }
  constexpr Plane swapped() const { return {nu, mu}; }
};

// Planes are counted as (0, 1), (0, 2), ... (d - 2, d - 1).
constexpr int plane_count(int d) { return d * (d - 1) / 2; }

constexpr int plane_number(Plane plane, int d) {
  const int low = plane.mu < plane.nu ? plane.mu : plane.nu, high = plane.mu + plane.nu - low;
  return plane_count(d) - plane_count(d - low) + high - low - 1;
}

constexpr Plane plane_with_number(int number, int d) {
  int mu = 0;
  for (; number >= d - 1 - mu; ++mu) number -= d - 1 - mu;
  return {mu, mu + 1 + number};
}

// An operand with some matrices at each site. It is read through `io`; see kernels/kernel.h.
template <class IO>
class Field {
 public:
  CHEXP_INLINE Field(const IO& io, int operand) : io_(io), operand_(operand) {}

  CHEXP_INLINE int directions() const { return io_.launch.lattice_axes; }

  template <class L, int Legs>
  CHEXP_INLINE L& fetch(L& link, int which, const Hop<Legs>& hop) const {
    io_.load_link(operand_, link, which, hop);
    return link;
  }

 private:
  const IO& io_;
  const int operand_;
};

}  // namespace chexp::CHEXP_TARGET
