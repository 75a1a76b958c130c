// What a spectral flow does with the angles of links.
#pragma once

#include "core/functions/angles.h"
#include "core/matrices/decompositions/jacobi.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (angles) -> their Haar log-density
// (angles, g) -> g times its gradient
struct HaarLogDensity : SpectralTraits {
  static constexpr const char* name = "haar_log_density";
  static constexpr ScratchSize scratch_size{0, 2};
  static constexpr bool takes_real = true, takes_complex = false;
  static constexpr int cost = 1;
  CHEXP_OPERANDS(in_angles, in_gradient, out_result);

  template <class V, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Vector<V, S> angles(n), gradient(n);
    io.load(in_angles, angles);
    if (!io.launch.has(in_gradient)) return io.store_entry(out_result, haar_log_density(angles));
    const V weight = io.template entry<V>(in_gradient, 0, 0);
    fill(gradient, [&](int k) { return haar_log_density_slope(angles, k) * weight; });
    io.store(out_result, gradient);
  }
};

// (V, angles) -> W = V diag(exp(i angles)) V^H
// (V, angles, images, their Jacobian, G) -> W, and the gradients in W and in the images that come
// from a gradient G in V diag(exp(i images)) V^H
struct SpectralMap : SpectralTraits {
  static constexpr const char* name = "spectral_map";
  static constexpr ScratchSize scratch_size{3, 3};
  static constexpr int max_fixed = 3, cost = 4;
  CHEXP_OPERANDS(in_vectors, in_angles, in_images, in_jacobian, in_gradient, out_matrix,
                 out_matrix_gradient, out_image_gradient);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> v(n), g(n);
    Vector<V, S> angles(n), images(n);
    io.load(in_vectors, v);
    io.load(in_angles, angles);
    from_angles(g, v, angles);
    io.store(out_matrix, g);
    if (!io.launch.has(in_gradient)) return;

    io.load(in_images, images);
    io.load(in_gradient, g);
    to_eigenbasis(g, v);
    {
      Vector<V, S> gradient(n);
      fill(gradient, [&](int j) { return conj_mul(called_phase<V>(images[j]), g(j, j)).im; });
      io.store(out_image_gradient, gradient);
    }
    times_divided_differences(
        g, angles, images, [&](int j, int k) { return io.template entry<V>(in_jacobian, j, k); });
    from_eigenbasis(g, v);
    io.store(out_matrix_gradient, g);
  }
};

using Kernels = KernelList<HaarLogDensity, SpectralMap>;

}  // namespace chexp::CHEXP_TARGET
