// Independent multiply-adds on the widest vectors: the machine's peak rate.
#include <thread>
#include <vector>

namespace {

#if defined(__AVX512F__)
constexpr int lanes = 8;
#elif defined(__AVX__)
constexpr int lanes = 4;
#else
constexpr int lanes = 2;
#endif
using Vector = double __attribute__((vector_size(8 * lanes)));
constexpr int chains = 12, rounds = 4'000'000;

void spin() {
  volatile double seed = 0.5;
  const Vector factor = Vector{} + seed;
  Vector sums[chains];
  for (Vector& sum : sums) sum = Vector{} + seed;
  for (int round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
    for (Vector& sum : sums) sum = sum * factor + factor;
  }
  for (const Vector& sum : sums) {
    for (int lane = 0; lane < lanes; ++lane) seed = sum[lane];
  }
}

}  // namespace

// Returns the number of flops that it did.
extern "C" double multiply_add_flops(int threads) {
  std::vector<std::thread> others;
  for (int k = 1; k < threads; ++k) others.emplace_back(spin);
  spin();
  for (std::thread& thread : others) thread.join();
  return 2.0 * lanes * chains * rounds * threads;
}
