// The gradient of weights that mix channels: a matrix product whose inner index is long.
#pragma once

#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// (a[k, i, j], b[c, i, j]) -> sums[k C + c, p, q], the sum of a conj(b) over the i that leave the
// rest p and the j that leave the rest q, when divided by the last two extents of `sums`.
//
// A thread takes one (p, q) for a tile of k and c, so its additions have a fixed order. The last
// batch axis counts the threads, and all its strides are zero. Successive warps take the tiles of
// the same entries, which are then in the cache.
struct OverlapSums : KernelTraits {
  static constexpr const char* name = "overlap_sums";
  static constexpr ScratchSize scratch_size{0, 0};
  static constexpr bool by_index = true, teams = false;
  static constexpr int max_size_on_gpu = 1, tile = 4;
  CHEXP_OPERANDS(in_a, in_b, out_sums);

  template <class T, class IO>
  static CHEXP_INLINE void run(int64_t index, const IO& io) {
    const Operand *const operands = io.launch.operands, &a = operands[in_a], &b = operands[in_b];
    const Operand& sums = operands[out_sums];
    const int64_t across = (b.blocks + tile - 1) / tile;
    const int64_t tiles = (a.blocks + tile - 1) / tile * across, shares = sums.rows * sums.columns;
    const int64_t warps = (shares + warp_threads - 1) / warp_threads, warp = index / warp_threads;
    const int64_t share = warp / tiles % warps * warp_threads + index % warp_threads;
    if (share >= shares) return;
    const int64_t lattice = warp / tiles / warps, p = share / sums.columns,
                  q = share % sums.columns;
    const int64_t first_k = warp % tiles / across * tile, first_c = warp % tiles % across * tile;
    const auto place = [&](const Operand& of, int64_t block, int64_t i, int64_t j) {
      // A tile that reaches past the last channel repeats it.
      return lattice * of.batch_strides[0] +
             (block < of.blocks ? block : of.blocks - 1) * of.block_stride + i * of.row_stride +
             j * of.column_stride;
    };

    T sum[tile][tile] = {};
    CHEXP_ROLLED
    for (int64_t j = q; j < a.columns; j += sums.columns) {
      CHEXP_ROLLED
      for (int64_t i = p; i < a.rows; i += sums.rows) {
        T left[tile], right[tile];
        for_index(Fixed<tile>(), [&](int k) {
          left[k] = io.template at<T>(in_a, place(a, first_k + k, i, j));
          right[k] = io.template at<T>(in_b, place(b, first_c + k, i, j));
        });
        for_entries(Fixed<tile>(),
                    [&](int k, int c) { sum[k][c] = conj_mul_add(right[c], left[k], sum[k][c]); });
      }
    }
    for_entries(Fixed<tile>(), [&](int k, int c) {
      if (first_k + k >= a.blocks || first_c + c >= b.blocks) return;
      const int64_t block = (first_k + k) * b.blocks + first_c + c;
      io.template at<T>(out_sums, place(sums, block, p, q)) = sum[k][c];
    });
  }
};

using Kernels = KernelList<OverlapSums>;

}  // namespace chexp::CHEXP_TARGET
