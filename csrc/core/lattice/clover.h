// The clover field strength F_mu,nu = P(Q) / 4, where Q sums the four plaquettes around a site and
// P projects onto the algebra. Since P(A^H) = -P(A) for any matrix,
//
//     P(Q) = P(U_mu(x) D(x)^H + D(x - mu)^H U_mu(x - mu)),   D = staple above - staple below.
#pragma once

#include "core/lattice/staples.h"
#include "core/matrices/algebra.h"

namespace chexp::CHEXP_TARGET {

// In four dimensions: the plane of the other two directions, and the sign of all four.
constexpr int dual_plane(int number) { return 5 - number; }
constexpr int dual_sign(int number) { return number % 3 == 1 ? -1 : 1; }

// h = F / i
template <class T, class S, class F>
CHEXP_INLINE void clover(Matrix<T, S>& h, const F& links, Plane plane) {
  Matrix<T, S> difference(h.n);
  Link<T, S> link(h.n);
  staple_pair(difference, links, plane, /*sign=*/-1);
  multiply<adjoint_right>(h, links.fetch(link, plane.mu, same_site()), difference);
  staple_pair(difference, links, plane, /*sign=*/-1, /*shift=*/-1);
  multiply<adjoint_left | accumulate>(h, difference, links.fetch(link, plane.mu, plane.at(-1, 0)));
  scale(h, Real<T>(0.25));
  project_to_hermitian(h);
}

// result += the gradient in U_mu of Re <A, Q_mu,nu>, summed over sites, for an A in the algebra
// that is matrix `which` of its field. That is D with A put in at each corner of a staple in turn.
template <class T, class S, class F>
CHEXP_INLINE void add_clover_adjoint(Matrix<T, S>& result, const F& links, const F& algebra,
                                     int which, Plane plane) {
  const S n = result.n;
  Link<T, S> a(n);
  const auto corner = [&](int along, int across) -> const Link<T, S>& {
    return algebra.fetch(a, which, plane.at(along, across));
  };
  Matrix<T, S> middle(n);
  staple_pair(middle, links, plane, /*sign=*/-1);
  multiply<accumulate>(result, corner(0, 0), middle);
  multiply<accumulate>(result, middle, corner(1, 0));

  StapleSpace<T, S> fetched(n);
  auto staple = staple_of<T, S>(fetched, links, plane);
  Matrix<T, S> first_two(n);
  const auto insert = [&](Side side) {
    const auto& across = staple.across(side);
    multiply(middle, corner(0, side), across);
    multiply<accumulate>(middle, across, corner(1, side));
  };
  insert(above);
  multiply(first_two, staple.near(above), middle);
  multiply<adjoint_right | accumulate>(result, first_two, staple.far(above));
  insert(below);
  multiply<adjoint_left>(first_two, staple.near(below), middle);
  scale(first_two, Real<T>(-1));
  multiply<accumulate>(result, first_two, staple.far(below));
}

}  // namespace chexp::CHEXP_TARGET
