// The site term of clover fermions: a Hermitian block X[spin N + colour] for each chirality.
//
// An operator keeps it packed, as the real M = Re X + Im X, which halves what it reads. Then
//
//     X v = ((1 + i) M v + (1 - i) M^T v) / 2.
//
// M is stored as [colour, colour, chirality, spin, spin], so that two spin blocks fill a quad.
#pragma once

#include "core/fermions/spins.h"

namespace chexp::CHEXP_TARGET {

// Of X[s N + i, t N + j].
constexpr int block_place(int n, int s, int i, int t, int j) {
  return (s * n + i) * 2 * n + t * n + j;
}

// Where a spin block of M begins.
constexpr int packed_place(int n, int i, int j, int chirality) {
  return 4 * ((i * n + j) * 2 + chirality);
}

// sum += X psi
template <class Quad, class S, class Reals, class Entries>
CHEXP_INLINE void add_site_term(SpinorTile<Quad, S>& sum, const Reals& packed,
                                const Spinor<4, S, Entries>& psi) {
  using R = typename Quad::Scalar;
  const S n = psi.n;
  Quad held[tile_colours<S>] = {};
  if constexpr (S::fixed) for_index(n, [&](int j) { held[j] = psi.spins(j); });
  sum.colours.each([&](int k) {
    // Of M v and of M^T v. The latter's terms from off the diagonal have their spins exchanged.
    Quad direct = {}, transposed = {}, crossed = {};
    for_index(n, [&](int j) {
      const Quad v = S::fixed ? held[j] : psi.spins(j);
      const Quad m = packed.quad(packed_place(n, sum.colours[k], j, 0));
      const Quad t = packed.quad(packed_place(n, j, sum.colours[k], 0));
      direct = mul_add(m.template shuffled<0, 0, 3, 3>(), v, direct);
      direct =
          mul_add(m.template shuffled<1, 1, 2, 2>(), v.template shuffled<2, 3, 0, 1>(), direct);
      transposed = mul_add(t.template shuffled<0, 0, 3, 3>(), v, transposed);
      crossed = mul_add(t.template shuffled<1, 1, 2, 2>(), v, crossed);
    });
    transposed = transposed + crossed.template shuffled<2, 3, 0, 1>();
    sum.spins[k] = mul_add(Quad(R(0.5)), direct + transposed, sum.spins[k]) +
                   times_i(R(0.5), direct - transposed);
  });
}

// The entry of M for the entries x of X and `mirrored` of its transpose, if X is made Hermitian.
template <class R>
CHEXP_INLINE R packed_entry(const Complex<R>& x, const Complex<R>& mirrored) {
  return R(0.5) * ((x.re + mirrored.re) + (x.im - mirrored.im));
}

// The entry of X for those of M and its transpose. This map is the adjoint of the above.
template <class R>
CHEXP_INLINE Complex<R> unpacked_entry(R m, R mirrored) {
  return {R(0.5) * (m + mirrored), R(0.5) * (m - mirrored)};
}

// S = -(1/2) sum over mu < nu of gamma_mu gamma_nu F_mu,nu is [[z, x - i y], [x + i y, -z]] i / 2
// in each chirality. Its components are sums of two planes, which are counted as in clover.h.
struct CloverComponent {
  int plane, dual, dual_sign;
};

constexpr CloverComponent clover_component(int chirality, int k) {
  const int handed = chirality ? 1 : -1;
  if (k == 0) return {3, 2, handed};   // x
  if (k == 1) return {1, 4, -handed};  // y
  return {0, 5, handed};               // z
}

// The spin block of S for one pair of colours, from that entry of each plane.
template <class R>
CHEXP_INLINE void clover_block(Complex<R> (&block)[2][2], const Complex<R> (&planes)[6],
                               int chirality) {
  Complex<R> parts[3];
  for_index(Fixed<3>(), [&](int k) {
    const CloverComponent c = clover_component(chirality, k);
    parts[k] = times_i(planes[c.plane] * R(0.5) + planes[c.dual] * R(0.5 * c.dual_sign));
  });
  block[0][0] = parts[2], block[0][1] = parts[0] - times_i(parts[1]);
  block[1][1] = -parts[2], block[1][0] = parts[0] + times_i(parts[1]);
}

// planes += the adjoint of that map.
template <class R>
CHEXP_INLINE void add_clover_planes(Complex<R> (&planes)[6], const Complex<R> (&block)[2][2],
                                    int chirality) {
  const Complex<R> parts[3] = {block[0][1] + block[1][0], times_i(block[0][1] - block[1][0]),
                               block[0][0] - block[1][1]};
  for_index(Fixed<3>(), [&](int k) {
    const CloverComponent c = clover_component(chirality, k);
    planes[c.plane] = mul_sub(R(0.5), times_i(parts[k]), planes[c.plane]);
    planes[c.dual] = mul_sub(R(0.5 * c.dual_sign), times_i(parts[k]), planes[c.dual]);
  });
}

}  // namespace chexp::CHEXP_TARGET
