#pragma once

#include "core/matrices/decompositions/divided_differences.h"
#include "core/matrices/decompositions/jacobi.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (V, f(w)) -> V diag(f(w)) V^H
// (V, f(w), w, three derivatives of f there, G) -> (the gradient in the Hermitian matrix through
// the turn of its eigenvectors V, the gradient in f(w))
struct HermitianMap : SpectralTraits {
  static constexpr const char* name = "hermitian_map";
  static constexpr ScratchSize scratch_size{3, 5};
  static constexpr bool takes_real = true;
  static constexpr int max_fixed = 3, cost = 6;
  CHEXP_OPERANDS(in_vectors, in_images, in_values, in_slopes, in_curvatures, in_third, in_gradient,
                 out_matrix, out_image_gradient);

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    using V = Real<T>;
    Matrix<T, S> v(n), x(n);
    Vector<T, S> images(n);
    io.load(in_vectors, v);
    io.load(in_images, images);
    if (!io.launch.has(in_gradient)) {
      Matrix<T, S> weighted(n);
      fill(weighted, [&](int i, int j) { return v(i, j) * images[j]; });
      multiply<adjoint_right>(x, weighted, v);
      if constexpr (is_complex<T>) {
        auto is_real = V(1) > V(0);
        for_index(n, [&](int i) { is_real = is_real && images[i].im == V(0); });
        share_indices(n, [&](int i) { x(i, i).im = select(is_real, V(0), x(i, i).im); });
        share_pairs(n, [&](int i, int j) { x(j, i) = select(is_real, conj(x(i, j)), x(j, i)); });
      } else {
        mirror(x);
      }
      fill_where(!(nan_unless_finite(x) == V(0)), x, not_a_number);
      return io.store(out_matrix, x);
    }
    Vector<V, S> values(n);
    Vector<T, S> slopes(n), curvatures(n), third(n);
    io.load(in_values, values), io.load(in_slopes, slopes), io.load(in_curvatures, curvatures);
    io.load(in_third, third), io.load(in_gradient, x);
    to_eigenbasis(x, v);
    const auto node = [&](int k) {
      return Node<T>{values[k], images[k], slopes[k], curvatures[k], third[k]};
    };
    share_pairs(n, [&](int i, int j) {
      const T factor = divided_difference(node(i), node(j)) * V(0.5);
      x(i, j) = conj_mul_add(factor, x(i, j), conj_mul(x(j, i), factor));
      x(j, i) = conj(x(i, j));
    });
    share_indices(n, [&](int i) { images[i] = x(i, i), x(i, i) = constant<T>(0); });
    io.store(out_image_gradient, images);
    from_eigenbasis(x, v);
    io.store(out_matrix, x);
  }
};

using Kernels = KernelList<HermitianMap>;

}  // namespace chexp::CHEXP_TARGET
