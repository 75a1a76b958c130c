// The `io` of a programmed kernel on the GPU, for one site; see kernels/lattice/paths.h. A vector
// is the first column of a matrix whose other columns are zero.
//
// The instructions come as arguments of the launch, so that nothing is copied and a graph can
// capture it. A longer program takes several launches, between which its slots stay in the
// workspace.
#pragma once

#include "cuda/arguments.h"
#include "cuda/entry.cuh"

namespace chexp::CHEXP_TARGET {

template <class S>
class ProgramSite {
 public:
  // The launch has at most one batch axis.
  CHEXP_INLINE ProgramSite(const Launch& launch, const Chunk& chunk, S n, int64_t index)
      : launch_(launch), chunk_(chunk), n_(n), in_chunk_(index - chunk.begin) {
    const bool one_parity = launch.has_one_parity();
    int64_t rest = index << one_parity;
    for_index(Fixed<max_lattice_axes>(), [&](int back) {
      const int mu = max_lattice_axes - 1 - back;
      x_[mu] = 0;
      if (mu >= launch.lattice_axes) return;
      const int64_t extent = launch.extents[axis(mu)], outer = rest / extent;
      x_[mu] = static_cast<int>(rest - outer * extent), rest = outer;
    });
    lattice_ = rest;
    // Extents are even, so the next site is in the same row.
    const int next = one_parity & ((launch.sites == Sites::odd) + x_[0] + x_[1] + x_[2] + x_[3]);
    for_index(Fixed<max_lattice_axes>(),
              [&](int mu) { x_[mu] += mu == launch.lattice_axes - 1 ? next : 0; });
  }

  CHEXP_INLINE Instructions instructions() const {
    return {chunk_.instructions, chunk_.instructions + chunk_.length};
  }

  template <class T>
  CHEXP_INLINE void read(Matrix<T, S>& matrix, const Source& source, int k, bool adjoint) const {
    const int columns = source.is_vector ? 1 : n_;
    const Entries<T> from = locate<T>(source.operand, source.block + k, columns, steps_of(source));
    const int64_t down = adjoint ? from.pitch : from.pitch * columns,
                  across = adjoint ? from.pitch * columns : from.pitch;
    fill(matrix, [&](int i, int j) {
      const T entry =
          (adjoint ? i : j) < columns ? from.first[i * down + j * across] : constant<T>(0);
      return T(entry.re, adjoint ? -entry.im : entry.im);
    });
  }

  template <class T>
  CHEXP_INLINE T number(const Source& source, int k) const {
    return *in_operand<T>(source.operand, source.block + k, steps_of(source));
  }

  template <class T>
  CHEXP_INLINE void open(Matrix<T, S>& sum, const Instruction& step) const {
    const int columns = step.makes_vectors() ? 1 : n_;
    const Entries<T> from = locate<T>(step.target_operand, step.target_block, columns, no_steps);
    fill(sum, [&](int i, int j) {
      const bool is_kept = step.accumulates && j < columns;
      return is_kept ? from.first[(i * columns + j) * from.pitch] : constant<T>(0);
    });
  }

  template <class T>
  CHEXP_INLINE void close(const Matrix<T, S>& sum, const Instruction& step) const {
    const int columns = step.makes_vectors() ? 1 : n_;
    const Entries<T> to = locate<T>(step.target_operand, step.target_block, columns, no_steps);
    share_entries(n_, [&](int i, int j) {
      if (j < columns) to.first[(i * columns + j) * to.pitch] = sum(i, j);
    });
  }

  template <class T>
  CHEXP_INLINE void put_number(const Instruction& step, int k, const T& value) const {
    T* const to = in_operand<T>(step.target_operand, step.target_block + k, no_steps);
    alone(n_, [&] { *to = step.accumulates ? *to + value : value; });
  }

 private:
  template <class T>
  struct Entries {
    T* first;
    int64_t pitch;
  };

  struct NoSteps {
    constexpr int operator()(int) const { return 0; }
  };
  static constexpr NoSteps no_steps{};

  static CHEXP_INLINE auto steps_of(const Source& source) {
    return [&source](int mu) -> int { return source.steps[mu]; };
  }

  CHEXP_INLINE int axis(int mu) const { return launch_.axes - launch_.lattice_axes + mu; }

  template <class T, class F>
  CHEXP_INLINE T* in_operand(int operand, int block, const F steps) const {
    const Operand& of = launch_.operands[operand];
    int64_t bytes = lattice_ * of.batch_strides[0] + block * of.block_stride;
    for_index(Fixed<max_lattice_axes>(), [&](int mu) {
      if (mu >= launch_.lattice_axes) return;
      const int extent = static_cast<int>(launch_.extents[axis(mu)]), x = x_[mu] + steps(mu);
      bytes += (x < 0 ? x + extent : x >= extent ? x - extent : x) * of.batch_strides[axis(mu)];
    });
    return reinterpret_cast<T*>(global(of.data + bytes));
  }

  // Neighbouring threads have their entries of a slot side by side.
  template <class T, class F>
  CHEXP_INLINE Entries<T> locate(int operand, int block, int columns, const F steps) const {
    if (operand < launch_.operand_count) {
      const int64_t pitch = launch_.operands[operand].pitch / sizeof(T);
      return {in_operand<T>(operand, block, steps), pitch};
    }
    const int64_t sites = chunk_.end - chunk_.begin;
    T* const slots = reinterpret_cast<T*>(global(chunk_.workspace));
    if constexpr (S::team)
      return {slots + (in_chunk_ * chunk_.slots * n_ + block * columns) * n_, 1};
    else
      return {slots + sites * block * columns * n_ + in_chunk_, sites};
  }

  const Launch& launch_;
  const Chunk& chunk_;
  const S n_;
  const int64_t in_chunk_;
  int64_t lattice_;
  int x_[max_lattice_axes];
};

}  // namespace chexp::CHEXP_TARGET
