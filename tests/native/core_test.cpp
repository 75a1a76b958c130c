// Checks the kernels of every CPU target by exact identities. It needs neither Python nor torch, so
// it also runs under an emulator.
#include <complex>
#include <cstdio>
#include <limits>
#include <random>

#include "describe.h"
#include "registry.h"

namespace {

constexpr int64_t count = 21;
std::mt19937 engine(2404);
int passed = 0, failed = 0;

template <class R>
struct Batch {
  using Z = std::complex<R>;
  int64_t rows, columns;
  std::vector<Z> data = std::vector<Z>(count * rows * columns);

  Z& operator()(int64_t b, int64_t i, int64_t j) { return data[(b * rows + i) * columns + j]; }
  chexp::TensorView view() {
    return {reinterpret_cast<char*>(data.data()), sizeof(Z), 3,    {count, rows, columns},
            {rows * columns, columns, 1},         false,     false};
  }
  template <class F>
  Batch& fill(const F& entry) {
    for (size_t k = 0; k < data.size(); ++k)
      data[k] = Z(entry(k / (rows * columns), k / columns % rows, k % columns));
    return *this;
  }
};

template <class R>
struct Checks {
  using Z = std::complex<R>;
  std::string target;
  int n;

  Batch<R> square() const { return {n, n}; }

  void run(const char* kernel, const std::vector<chexp::TensorView>& operands,
           int option = 0) const {
    const auto dtype = sizeof(R) == 4 ? chexp::Dtype::complex64 : chexp::Dtype::complex128;
    const int own_axes = 2;
    const auto launch =
        chexp::describe(operands.data(), int(operands.size()), own_axes, /*lattice=*/{}, option);
    chexp::find_kernel(target, kernel).versions[int(dtype)].run(launch, {});
  }

  void expect(const char* what, const Batch<R>& result, const Batch<R>& expected) const {
    bool close = true;
    for (size_t k = 0; k < result.data.size(); ++k) {
      close = close &&
              std::abs(result.data[k] - expected.data[k]) < 100 * std::numeric_limits<R>::epsilon();
    }
    ++(close ? passed : failed);
    if (!close)
      std::printf("FAILED: %s on %s, N = %d, %zu bytes\n", what, target.c_str(), n, sizeof(R));
  }

  // f(A) for A = V diag(i t) V^H, with V the Fourier matrix and t traceless, spread over less than
  // 2 pi.
  template <class F>
  Batch<R> spectral(const std::vector<double>& angles, const F& f) const {
    return square().fill([&](int64_t b, int64_t i, int64_t j) {
      std::complex<double> sum = 0;
      for (int k = 0; k < n; ++k) {
        sum += std::polar(1.0 / n, 2 * M_PI * ((i - j) * k % n) / n) *
               f(std::complex(0.0, angles[b * n + k]));
      }
      return sum;
    });
  }

  void all() const {
    using C = std::complex<double>;
    std::vector<double> angles(count * n);
    for (int64_t b = 0; b < count; ++b) {
      double sum = 0;
      for (int k = 0; k < n; ++k)
        sum += angles[b * n + k] = std::uniform_real_distribution(-2.5, 2.5)(engine);
      for (int k = 0; k < n; ++k) angles[b * n + k] -= sum / n;
    }
    const auto of = [&](const auto& f) { return spectral(angles, f); };
    Batch<R> a = of([](C x) { return x; }), u = of([](C x) { return std::exp(x); });
    Batch<R> result = square(), cache{1, n * (n + 1) / 2},
             slope = of([](C x) { return x * std::exp(x); });
    Batch<R> tenth = of([](C x) { return x / 10.0; });
    const bool cached = n <= chexp::max_cayley_hamilton_size;
    for (const std::string name : {"expm", "expm_su"}) {
      run(name.c_str(), {a.view(), result.view(), cached ? cache.view() : chexp::TensorView{}});
      expect(name.c_str(), result, u);
      run((name + "_derivative").c_str(), {a.view(), cache.view(), a.view(), result.view()});
      expect("its derivative along A", result, slope);
      run((name + "_second_derivative").c_str(), {a.view(), tenth.view(), a.view(), result.view()});
      expect("its second derivative", result, of([](C x) { return x * x * std::exp(x) / 10.0; }));
    }
    run("logm_su", {u.view(), result.view()});
    expect("logm_su", result, a);
    run("expm_derivative_inverse", {a.view(), slope.view(), result.view()});
    expect("expm_derivative_inverse", result, a);

    Batch<R> stretched = of([](C x) { return std::exp(x) * (2.0 - x * x); });
    run("project_group", {stretched.view(), result.view()});
    expect("project_group", result, u);
    Batch<R> positive = of([](C x) { return 1.0 - x * x; });
    run("square_root", {positive.view(), result.view()}, 1);
    expect("inv_sqrtm", result, of([](C x) { return 1.0 / std::sqrt(1.0 - x * x); }));

    Batch<R> coefficients = Batch<R>{1, 40}.fill(
        [](int64_t, int64_t, int64_t k) { return 1 / std::tgamma(k + 1.0) / std::pow(4, k); });
    run("polynomials", {a.view(), coefficients.view(), result.view()});
    expect("polynomials", result, of([](C x) { return std::exp(x / 4.0); }));
    if constexpr (sizeof(R) == 8) {
      if (n == 2) one_link(u);
    }
  }

  // On SU(2), the source z U gives the mean I_2(4 z) / I_1(4 z) U^H.
  void one_link(Batch<R>& u) const {
    Batch<R> source =
        square().fill([&](int64_t b, int64_t i, int64_t j) { return 0.5 * u(b, i, j); });
    Batch<R> log_z{1, 1}, mean = square();
    run("one_link", {source.view(), log_z.view(), mean.view()});
    const double ratio = std::cyl_bessel_i(2, 2.0) / std::cyl_bessel_i(1, 2.0);
    expect("one_link", mean, square().fill([&](int64_t b, int64_t i, int64_t j) {
      return ratio * std::conj(u(b, j, i));
    }));
  }
};

}  // namespace

int main() {
  for (const std::string& target : chexp::cpu_targets()) {
    for (const int n : {2, 3, 4, 5, 6, 7, 12}) {
      Checks<float>{target, n}.all();
      Checks<double>{target, n}.all();
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0 || passed == 0;
}
