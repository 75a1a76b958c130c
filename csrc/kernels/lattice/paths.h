#pragma once

#include "core/matrices/combination.h"
#include "core/matrices/vectors.h"
#include "kernels/kernel.h"

namespace chexp::CHEXP_TARGET {

// Sums of products of matrices from nearby sites, as the launch's program says; see program.h.
// Its `io` has these calls:
//
//   io.instructions()
//   io.read(link, source, k, adjoint)      the matrix k blocks after the source, into a Link
//   io.number<T>(source, k)
//   io.open(sum, instruction)              makes a Target stand for the instruction's target
//   io.close(sum, instruction)
//   io.put_number(instruction, k, value)
//   io.put_numbers<T>(instruction, value)  on the CPU, value(k) for all k
//   io.vectors<T>(view, block, n)          on the CPU; the GPU reads a vector as a first column
struct PathSums : LatticeTraits {
  static constexpr const char* name = "path_sums";
  static constexpr ScratchSize scratch_size{3, 0};
  static constexpr bool programmed = true, fixes_one = true;

  template <class T, class S, class IO>
  static CHEXP_INLINE void run(S n, IO& io) {
    Link<T, S> left(n), right(n);
    Target<T, S> sum(n);
    const Instructions program = io.instructions();
    CHEXP_ROLLED
    for (const Instruction* next = program.begin; next != program.end;) {
      n.checkpoint();
      const Instruction& first = *next;
      if constexpr (!on_gpu) {
        if (first.right.is_vector) {
          next = with_vectors<T>(left, sum, next, program.end, io);
          continue;
        }
      }
      if (first.makes_numbers()) {
        put_overlaps<T>(left, right, *next++, io);
        continue;
      }
      io.open(sum, first);
      CHEXP_ROLLED
      do {
        if (next->operation == Operation::product)
          add_product(sum, left, right, *next, io);
        else
          add_linear<T>(sum, right, *next, io);
      } while (++next != program.end && next->continues && (on_gpu || !next->right.is_vector));
      io.close(sum, first);
    }
  }

 private:
  // Takes all the instructions on vectors that follow, as each is too short for a call of its own.
  template <class T, class L, class M, class IO>
  static CHEXP_OUTLINE const Instruction* with_vectors(L& link, M& sum, const Instruction* next,
                                                       const Instruction* end, IO& io) {
    for (; next != end && next->right.is_vector; ++next) vector_step<T>(link, sum, *next, io);
    return next;
  }

  template <class T, class L, class M, class IO>
  static CHEXP_INLINE void vector_step(L& link, M& sum, const Instruction& step, IO& io) {
    const auto n = link.n;
    n.pause();
    const auto vectors = [&](int view, int block) {
      return io.template vectors<T>(view, block, n);
    };
    const T* const right = vectors(step.right.view, step.right.block);
    if (step.makes_numbers()) {
      const HeldVector left(n, vectors(step.left.view, step.left.block));
      const Real<T> re(step.factor), im(step.right.adjoint ? -step.factor : step.factor);
      return io.template put_numbers<T>(step, [&](int k) {
        const T value = inner_product(n, right + k * n, left.data);
        return T(value.re * re, value.im * im);
      });
    }
    if (!step.makes_vectors()) {
      io.open(sum, step);
      const T* const left = vectors(step.left.view, step.left.block);
      return outer_product(n, sum.data, step.accumulates, left, right);
    }
    T* const to = vectors(step.target_operand, step.target_block);
    if (step.operation == Operation::product) {
      io.read(link, step.left, 0, /*adjoint=*/false);
      if (step.left.adjoint)
        return apply_to_vector<true>(n, to, step.accumulates, link.data, right);
      return apply_to_vector<false>(n, to, step.accumulates, link.data, right);
    }
    const bool is_mixed = step.operation == Operation::mixed;
    const T one = constant<T>(1);
    const Coefficients<T> w{is_mixed ? &io.template number<T>(step.left, 0) : &one, step.stride,
                            step.factor, step.left.adjoint ? -step.factor : step.factor};
    // The identity stands for zero here, with no terms.
    combine_vectors(n, to, step.accumulates, right,
                    step.operation == Operation::identity ? 0 : step.count, w);
  }

  template <class M, class L, class IO>
  static CHEXP_INLINE void add_product(M& sum, L& left, L& right, const Instruction& step, IO& io) {
    const bool of_left = step.left.adjoint, of_right = step.right.adjoint;
    // The GPU takes an adjoint as it loads, and the CPU in the product.
    io.read(left, step.left, 0, on_gpu ? of_left : of_left && of_right);
    io.read(right, step.right, 0, on_gpu && of_right);
    if constexpr (on_gpu) {
      multiply<accumulate>(sum, left, right);
    } else if (step.accumulates) {
      multiply_as<accumulate>(sum, left, of_left, right, of_right);
    } else {
      multiply_as<plain>(sum, left, of_left, right, of_right);
    }
  }

  template <int Flags, class M, class L>
  static CHEXP_INLINE void multiply_as(M& sum, const L& left, bool of_left, const L& right,
                                       bool of_right) {
    if (of_right)
      multiply<Flags | adjoint_right>(sum, left, right);
    else if (of_left)
      multiply<Flags | adjoint_left>(sum, left, right);
    else
      multiply<Flags>(sum, left, right);
  }

  template <class T, class M, class L, class IO>
  static CHEXP_INLINE void add_linear(M& sum, L& term, const Instruction& step, IO& io) {
    const auto n = sum.n;
    const Real<T> factor(step.factor);
    if constexpr (!on_gpu) {
      if (step.operation == Operation::mixed && !step.right.adjoint && n > 1) {
        io.read(term, step.right, 0, /*adjoint=*/false);
        const Coefficients<T> w{&io.template number<T>(step.left, 0), step.stride, step.factor,
                                step.left.adjoint ? -step.factor : step.factor};
        return combine(sum.data, step.accumulates, term.data, n * n, step.count, w);
      }
      if (step.operation == Operation::scaled) {
        io.read(term, step.right, 0, step.right.adjoint);
        T* const to = sum.data;
        const T* const from = term.data;
        if (!step.accumulates) return share_flat(n, [&](int e) { to[e] = factor * from[e]; });
        return share_flat(n, [&](int e) { to[e] = mul_add(factor, from[e], to[e]); });
      }
    }
    if (!on_gpu && !step.accumulates) share_flat(n, [&](int k) { sum.data[k] = constant<T>(0); });
    if (step.operation == Operation::identity) {
      return share_indices(n, [&](int i) { sum.data[i * n + i] = sum.data[i * n + i] + factor; });
    }
    for_index(Bounded<0>{step.count}, [&](int k) {
      io.read(term, step.right, k, step.right.adjoint);
      T weight(factor);
      if (step.operation == Operation::mixed) {
        weight = io.template number<T>(step.left, k * step.stride) * factor;
        if (step.left.adjoint) weight = conj(weight);
      }
      share_flat(n, [&](int e) { sum.data[e] = mul_add(weight, term.data[e], sum.data[e]); });
    });
  }

  template <class T, class L, class IO>
  static CHEXP_INLINE void put_overlaps(L& left, L& right, const Instruction& step, IO& io) {
    const auto n = left.n;
    io.read(left, step.left, 0, step.left.adjoint);
    const Real<T> factor(step.factor);
    int done = 0;
    if constexpr (!on_gpu) {
      constexpr Fixed<4> together{};
      const bool as_stored = step.operation == Operation::overlaps && !step.right.adjoint;
      for (; as_stored && done + together <= step.count; done += together) {
        T values[together.capacity];
        io.read(right, step.right, done, /*adjoint=*/false);
        overlaps(values, n, right.data, left.data);
        for_index(together, [&](int k) { io.put_number(step, done + k, values[k] * factor); });
      }
    }
    for_range(Bounded<0>{step.count}, done, step.count, [&](int k) {
      io.read(right, step.right, k, step.right.adjoint);
      T value = overlap<T>(right, left);
      if (step.operation == Operation::deficits) value = -value + Real<T>(static_cast<int>(n));
      io.put_number(step, k, value * factor);
    });
  }
};

using Kernels = KernelList<PathSums>;

}  // namespace chexp::CHEXP_TARGET
