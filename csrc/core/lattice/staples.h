// The staples at a site of a periodic gauge field U[*batch, *sites, mu, N, N], and their change.
//
// Link (x, mu) has two staples in each other direction nu:
//
//     above: U_nu(x) U_mu(x + nu) U_nu(x + mu)^H
//     below: U_nu(x - nu)^H U_mu(x - nu) U_nu(x - nu + mu)
//
// Links may be any matrices, and extents any size from 1.
#pragma once

#include "core/lattice/field.h"
#include "core/limits.h"
#include "core/matrices/product.h"

namespace chexp::CHEXP_TARGET {

enum Side { below = -1, above = 1 };

template <class T, class S>
struct LinkPair {
  Link<T, S> first, second;

  CHEXP_INLINE explicit LinkPair(S n) : first(n), second(n) {}
};

// Where a Staple fetches to. If that held the links itself, the CPU would keep all of it in memory.
// On a GPU it does hold them, which takes fewer registers, and needs only their size.
template <class T, class S>
using StapleSpace = std::conditional_t<on_gpu, S, LinkPair<T, S>>;

// The links of a staple, in the order above, for the link that starts `shift` steps along mu. A GPU
// thread has few registers, so each link is fetched only when it is needed.
template <class T, class S, class F>
class Staple {
 public:
  CHEXP_INLINE Staple(StapleSpace<T, S>& space, const F& field, Plane plane, int shift = 0)
      : field_(field), plane_(plane), shift_(shift), links_(space) {}

  // `across` stays valid until it is asked for again, `near` and `far` until either is.
  CHEXP_INLINE Link<T, S>& near(Side side) {
    return field_.fetch(links_.first, plane_.nu, plane_.at(shift_, side == above ? 0 : -1));
  }
  CHEXP_INLINE Link<T, S>& across(Side side) {
    return field_.fetch(links_.second, plane_.mu, plane_.at(shift_, side));
  }
  CHEXP_INLINE Link<T, S>& far(Side side) {
    return field_.fetch(links_.first, plane_.nu, plane_.at(shift_ + 1, side == above ? 0 : -1));
  }

  // The last two links above. With mu and nu swapped, that is the adjoint.
  CHEXP_INLINE void top(Matrix<T, S>& product) {
    multiply<adjoint_right>(product, across(above), far(above));
  }

  CHEXP_INLINE void whole_above(Matrix<T, S>& product) {
    Matrix<T, S> rest(product.n);
    top(rest);
    multiply(product, near(above), rest);
  }

  // sum += sign times the staple below.
  CHEXP_INLINE void add_below(Matrix<T, S>& sum, int sign = 1) {
    Matrix<T, S> corner(sum.n);
    multiply<adjoint_left>(corner, near(below), across(below));
    if (sign < 0) scale(corner, Real<T>(-1));
    multiply<accumulate>(sum, corner, far(below));
  }

 private:
  const F field_;
  const Plane plane_;
  const int shift_;
  std::conditional_t<on_gpu, LinkPair<T, S>, LinkPair<T, S>&> links_;
};

template <class T, class S, class F>
CHEXP_INLINE Staple<T, S, F> staple_of(StapleSpace<T, S>& space, const F& field, Plane plane,
                                       int shift = 0) {
  return {space, field, plane, shift};
}

// result = the staple above, plus or minus the one below.
template <class T, class S, class F>
CHEXP_INLINE void staple_pair(Matrix<T, S>& result, const F& links, Plane plane, int sign = 1,
                              int shift = 0) {
  StapleSpace<T, S> fetched(result.n);
  auto staple = staple_of<T, S>(fetched, links, plane, shift);
  staple.whole_above(result);
  staple.add_below(result, sign);
}

// sum += both staples, of which `pair` holds the one above and is overwritten. Each has the weight
// of its plaquette, or else both have common_weight(). Returns the first kind for the one above,
// or else 1.
template <class T, class S, class F, class W, class G>
CHEXP_INLINE Real<T> add_pair(Matrix<T, S>& sum, Matrix<T, S>& pair, Staple<T, S, F>& staple,
                              Plane plane, const W& weight, const G& common_weight) {
  Real<T> of_above(1), of_pair;
  if (weight.by_plaquette()) {
    of_above = weight.of_plaquette(plane, above), of_pair = weight.of_plaquette(plane, below);
    add_scaled(sum, of_above, pair);
    set_zero(pair);
  } else {
    of_pair = common_weight();
  }
  staple.add_below(pair);
  add_scaled(sum, of_pair, pair);
  return of_above;
}

// N - Re tr P, for the plaquette P that the staple above closes.
template <class T, class S, class F>
CHEXP_INLINE Real<T> plaquette_deficit(const Matrix<T, S>& staple_above, const F& links, int mu) {
  Link<T, S> link(staple_above.n);
  return Real<T>(static_cast<int>(link.n)) - dot(staple_above, links.fetch(link, mu, same_site()));
}

// body(plane) for nu < mu.
template <class F>
CHEXP_INLINE void for_planes(int d, const F& body) {
  CHEXP_ROLLED
  for (int mu = 1; mu < d; ++mu) {
    CHEXP_ROLLED
    for (int nu = 0; nu < mu; ++nu) body(Plane{mu, nu});
  }
}

// Builds a sum for each link of the site, and calls finish(mu, sum). in_plane(plane, for_links)
// does what the two links of a plane share, and then calls for_links(add), which calls
// add(sum, the link's own plane, whether that is the swapped one). The CPU goes plane by plane for
// that sharing. The GPU goes link by link, to hold only one sum. A weight that is_uniform() is
// applied here, to the whole sum, and others are left to in_plane.
template <class T, class S, class W, class F, class G>
CHEXP_INLINE void sum_over_planes(S n, int directions, const W& weight, const F& in_plane,
                                  const G& finish) {
  const Bounded<max_lattice_axes> d{directions};
  const auto weigh_and_finish = [&](int mu, Matrix<T, S>& sum) {
    if (weight.is_uniform() && weight.may_differ_from_one()) scale(sum, weight({0, 1}));
    finish(mu, sum);
  };
  if constexpr (on_gpu) {
    Matrix<T, S> sum(n);
    for_index(d, [&](int mu) {
      set_zero(sum);
      for_index(d, [&](int nu) {
        const Plane plane{mu, nu};
        if (nu != mu) in_plane(plane, [&](const auto& add) { add(sum, plane, /*swapped=*/false); });
      });
      weigh_and_finish(mu, sum);
    });
  } else {
    Several<Matrix<T, S>, max_lattice_axes> sums(n);
    for_index(d, [&](int mu) { set_zero(sums[mu]); });
    for_planes(d, [&](Plane plane) {
      in_plane(plane, [&](const auto& add) {
        for_index(Bounded<2>{2}, [&](bool swapped) {
          const Plane own = swapped ? plane.swapped() : plane;
          add(sums[own.mu], own, swapped);
        });
      });
    });
    for_index(d, [&](int mu) { weigh_and_finish(mu, sums[mu]); });
  }
}

// finish(mu, C_mu) for C_mu = sum_nu weight(mu, nu) (above + below). Returns the sum of
// plaquette_deficit over the planes, or without `with_deficit` zero. Without `with_planes` the
// sums are zero, for a caller that has kept them.
template <class T, class S, class F, class W, class G>
CHEXP_INLINE Real<T> staple_sums(S n, const F& links, const W& weight, bool with_deficit,
                                 const G& finish, bool with_planes = true) {
  Real<T> deficit(0);
  const auto in_plane = [&](Plane plane, const auto& for_links) {
    if (!with_planes) return;
    Matrix<T, S> top(n), pair(n);
    {
      StapleSpace<T, S> fetched(n);
      staple_of<T, S>(fetched, links, plane).top(top);
    }
    for_links([&](Matrix<T, S>& sum, Plane own, bool swapped) {
      StapleSpace<T, S> fetched(n);
      auto staple = staple_of<T, S>(fetched, links, own);
      const auto& near = staple.near(above);
      const bool closes = with_deficit && own.nu < own.mu;
      if (weight.is_uniform() && !closes) {
        if (swapped)
          multiply<accumulate | adjoint_right>(sum, near, top);
        else
          multiply<accumulate>(sum, near, top);
        return staple.add_below(sum);
      }
      if (swapped)
        multiply<adjoint_right>(pair, near, top);
      else
        multiply(pair, near, top);
      const Real<T> closed = closes ? plaquette_deficit(pair, links, own.mu) : Real<T>(0);
      const auto common_weight = [&] { return weight.is_uniform() ? Real<T>(1) : weight(own); };
      const Real<T> of_above = add_pair(sum, pair, staple, own, weight, common_weight);
      if (with_deficit) deficit = mul_add(of_above, closed, deficit);
    });
  };
  sum_over_planes<T>(n, links.directions(), weight, in_plane, finish);
  return deficit;
}

// finish(mu, the gradient of Re <G, C> in U_mu), for the sums C above.
//
// The staples of one plane are the gradient of its plaquettes, so their derivative is a Hessian and
// its own adjoint. The gradient is therefore their change along G, weighted as each link's staples
// were. A site only gathers, so no two threads write to one place.
template <class T, class S, class F, class W, class G>
CHEXP_INLINE void staple_sums_adjoint(S n, const F& links, const F& gradient, const W& weight,
                                      const G& finish) {
  const auto weighted = [&](Link<T, S>& change, Plane of) -> Link<T, S>& {
    if (!weight.is_uniform()) scale(change, weight(of));
    return change;
  };
  const auto in_plane = [&](Plane plane, const auto& for_links) {
    Matrix<T, S> top(n), change_top(n);
    {
      StapleSpace<T, S> of_u(n), of_g(n);
      auto u = staple_of<T, S>(of_u, links, plane), g = staple_of<T, S>(of_g, gradient, plane);
      const auto& across = u.across(above);
      multiply<adjoint_right>(change_top, across, weighted(g.far(above), plane.swapped()));
      const auto& far = u.far(above);
      multiply<adjoint_right | accumulate>(change_top, weighted(g.across(above), plane), far);
      multiply<adjoint_right>(top, across, far);
    }
    for_links([&](Matrix<T, S>& sum, Plane own, bool swapped) {
      StapleSpace<T, S> of_u(n), of_g(n);
      auto u = staple_of<T, S>(of_u, links, own), g = staple_of<T, S>(of_g, gradient, own);
      const auto add_above = [&](const Link<T, S>& near, const Matrix<T, S>& rest) {
        if (swapped)
          multiply<accumulate | adjoint_right>(sum, near, rest);
        else
          multiply<accumulate>(sum, near, rest);
      };
      add_above(u.near(above), change_top);
      add_above(weighted(g.near(above), own.swapped()), top);

      Matrix<T, S> corner(n), change(n);
      const auto& near = u.near(below);
      multiply<adjoint_left>(change, near, weighted(g.across(below), own));
      const auto& across = u.across(below);
      multiply<adjoint_left | accumulate>(change, weighted(g.near(below), own.swapped()), across);
      multiply<adjoint_left>(corner, near, across);
      multiply<accumulate>(sum, change, u.far(below));
      multiply<accumulate>(sum, corner, weighted(g.far(below), own.swapped()));
    });
  };
  sum_over_planes<T>(n, links.directions(), weight, in_plane, finish);
}

}  // namespace chexp::CHEXP_TARGET
