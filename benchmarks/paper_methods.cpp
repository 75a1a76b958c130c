// The four exponentials that the paper compares, one matrix at a time, as lattice codes write them.
// They share one matrix product, and N is known at compile time for all of them.
#include <algorithm>
#include <array>
#include <cmath>
#include <complex>
#include <cstdint>

namespace {

using Z = std::complex<double>;
constexpr double epsilon = 0x1p-53;

// Real and imaginary parts lie apart, so that the compiler can vectorise along rows.
template <int N>
struct Matrix {
  double re[N][N] = {}, im[N][N] = {};

  Z at(int i, int j) const { return {re[i][j], im[i][j]}; }
  void set(int i, int j, Z z) { re[i][j] = z.real(), im[i][j] = z.imag(); }

  static Matrix scalar(Z z) {
    Matrix a;
    for (int i = 0; i < N; ++i) a.set(i, i, z);
    return a;
  }
  template <class Factor>
  Matrix& add(Factor factor, const Matrix& b) {
    for (int i = 0; i < N; ++i) {
      for (int j = 0; j < N; ++j) set(i, j, at(i, j) + factor * b.at(i, j));
    }
    return *this;
  }
  Matrix scaled(double factor) const { return Matrix().add(factor, *this); }
  Matrix operator*(const Matrix& b) const {
    Matrix c;
    for (int i = 0; i < N; ++i) {
      for (int k = 0; k < N; ++k) {
        for (int j = 0; j < N; ++j) {
          c.re[i][j] += re[i][k] * b.re[k][j] - im[i][k] * b.im[k][j];
          c.im[i][j] += re[i][k] * b.im[k][j] + im[i][k] * b.re[k][j];
        }
      }
    }
    return c;
  }
  double norm_squared() const {
    double sum = 0;
    for (int i = 0; i < N; ++i) {
      for (int j = 0; j < N; ++j) sum += re[i][j] * re[i][j] + im[i][j] * im[i][j];
    }
    return sum;
  }
};

int halvings(double norm) { return norm > 1 ? static_cast<int>(std::ceil(std::log2(norm))) : 0; }

template <int N>
Matrix<N> squared(Matrix<N> f, int times) {
  while (times-- > 0) f = f * f;
  return f;
}

// With `direct` the scale goes into the series; otherwise the coefficients are squared.
template <int N>
Matrix<N> cayley_hamilton(const Matrix<N>& a, bool direct) {
  using Coefficients = std::array<Z, N>;
  const int k = halvings(std::sqrt(a.norm_squared()));
  Matrix<N> powers[N];
  Z traces[N + 1] = {}, c[N + 1];
  powers[0] = Matrix<N>::scalar(1), powers[1] = a.scaled(std::ldexp(1, -k));
  for (int n = 2; n < N; ++n) powers[n] = powers[n / 2] * powers[n - n / 2];
  for (int i = 0; i < N; ++i) {
    for (int n = 1; n < N; ++n) traces[n] += powers[n].at(i, i);
    for (int j = 0; j < N; ++j) traces[N] += powers[N / 2].at(i, j) * powers[N - N / 2].at(j, i);
  }
  c[N] = 1;
  for (int n = 1; n <= N; ++n) {
    for (int i = 1; i <= n; ++i) c[N - n] -= traces[i] * c[N - n + i];
    c[N - n] /= n;
  }
  const auto times_x = [&](Coefficients& h) {
    const Z carry = h[N - 1];
    for (int i = N - 1; i > 0; --i) h[i] = h[i - 1] - carry * c[i];
    h[0] = -carry * c[0];
  };

  const double stretch = direct ? std::ldexp(1, k) : 1;
  Coefficients power{1}, r{1};
  double weight = 1;
  for (int n = 1, unchanged = 0; unchanged < 3; ++n) {
    times_x(power);
    weight *= stretch / n;
    const Coefficients before = r;
    for (int i = 0; i < N; ++i) r[i] += weight * power[i];
    unchanged = r == before ? unchanged + 1 : 0;
  }
  for (int step = 0; step < (direct ? 0 : k); ++step) {
    Coefficients square{};
    for (int j = N - 1; j >= 0; --j) {
      times_x(square);
      for (int i = 0; i < N; ++i) square[i] += r[j] * r[i];
    }
    r = square;
  }
  Matrix<N> f = Matrix<N>::scalar(r[0]);
  for (int i = 1; i < N; ++i) f.add(r[i], powers[i]);
  return f;
}

template <int N>
Matrix<N> taylor(const Matrix<N>& a) {
  const int k = halvings(std::sqrt(a.norm_squared()));
  const Matrix<N> x = a.scaled(std::ldexp(1, -k));
  Matrix<N> power = x, f = Matrix<N>::scalar(1).add(1.0, x);
  double weight = 1;
  for (int n = 2; weight * weight * power.norm_squared() > N * epsilon * epsilon; ++n) {
    power = power * x;
    f.add(weight /= n, power);
  }
  return squared(f, k);
}

// The diagonal approximant of order 6 in four products, scaled to a column-sum norm of 1 / 2.
template <int N>
Matrix<N> pade(const Matrix<N>& a) {
  double norm = 0;
  for (int j = 0; j < N; ++j) {
    double sum = 0;
    for (int i = 0; i < N; ++i) sum += std::sqrt(std::norm(a.at(i, j)));
    norm = std::max(norm, sum);
  }
  const int k = halvings(2 * norm);
  const Matrix<N> x = a.scaled(std::ldexp(1, -k)), x2 = x * x, x4 = x2 * x2;
  Matrix<N> p =
      Matrix<N>::scalar(1).add(5.0 / 44, x2).add(1.0 / 792, x4).add(1.0 / 665280, x4 * x2);
  const Matrix<N> odd = x * Matrix<N>::scalar(0.5).add(1.0 / 66, x2).add(1.0 / 15840, x4);
  Matrix<N> q = Matrix<N>(p).add(-1.0, odd);
  p.add(1.0, odd);
  // q is diagonally dominant at this norm, so elimination needs no pivoting.
  const auto eliminate = [](Matrix<N>& m, int row, Z factor, int pivot, int from) {
    for (int j = from; j < N; ++j) m.set(row, j, m.at(row, j) - factor * m.at(pivot, j));
  };
  for (int pivot = 0; pivot < N; ++pivot) {
    const Z inverse = 1.0 / q.at(pivot, pivot);
    for (int j = 0; j < N; ++j)
      q.set(pivot, j, q.at(pivot, j) * inverse), p.set(pivot, j, p.at(pivot, j) * inverse);
    for (int row = pivot + 1; row < N; ++row) {
      eliminate(p, row, q.at(row, pivot), pivot, 0);
      eliminate(q, row, q.at(row, pivot), pivot, pivot + 1);
    }
  }
  for (int pivot = N - 1; pivot > 0; --pivot) {
    for (int row = 0; row < pivot; ++row) eliminate(p, row, q.at(row, pivot), pivot, 0);
  }
  return squared(p, k);
}

template <int N>
bool run(int method, int n, int64_t count, const Z* input, Z* output) {
  for (; n == N && count > 0; --count) {
    Matrix<N> a;
    for (int k = 0; k < N * N; ++k) a.set(k / N, k % N, *input++);
    a = method < 2 ? cayley_hamilton(a, method == 1) : method == 2 ? taylor(a) : pade(a);
    for (int k = 0; k < N * N; ++k) *output++ = a.at(k / N, k % N);
  }
  return n == N;
}

template <int... Sizes>
bool run_any(int method, int n, int64_t count, const Z* input, Z* output) {
  return (run<Sizes>(method, n, count, input, output) || ...);
}

}  // namespace

// Methods: 0 and 1 Cayley-Hamilton with squaring and with direct rescaling, 2 Taylor, 3 Pade.
extern "C" int exponentiate(int method, int n, int64_t count, const Z* input, Z* output) {
  return run_any<2, 3, 4, 5, 6, 7, 8, 9, 10, 15, 20>(method, n, count, input, output);
}
