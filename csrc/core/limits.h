// Sizes that the mathematics and the back ends must agree on.
#pragma once

namespace chexp {

constexpr int max_lattice_axes = 4;
// Up to this N the exponential goes through Cayley-Hamilton coefficients, and caches r_ij.
constexpr int max_cayley_hamilton_size = 6;

}  // namespace chexp
