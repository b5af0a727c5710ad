// Colouring, log det(I + Z Z^H) and its gradient, with a sample in each lane, as in
// numerics/kernels.py.
#pragma once

#include "arrays.hpp"
#include "cholesky.hpp"

namespace {

// A matrix that all the lanes share.
using Shared = MatrixOf<ComplexOf<double>>;

inline Shared shared(const core::Stack& stack) {
  Shared a(stack.rows, stack.columns);
  for (int i = 0; i < a.size(); ++i) a[i] = {stack.data[2 * i], stack.data[2 * i + 1]};
  return a;
}

// The samples from `first` on. Lanes beyond the last hold zero.
inline void load(const core::Samples& samples, Size first, Matrix& x) {
  const Size left = samples.count - first;
  for (int i = 0; i < x.size(); ++i) {
    const double* from = samples.data + 2 * (i * samples.count + first);
    x[i] = load_complex(from, left);
    // Each entry has a row of its own, and the processor follows only so many rows unaided.
    for (int ahead = 16; left > 16 && ahead < 16 + 2 * LANES; ahead += 8)
      __builtin_prefetch(from + ahead);
  }
}

class Colour {
 public:
  Colour(const core::Samples& noise, const core::Colouring& colouring)
      : noise(noise),
        mean(shared(colouring.mean)),
        left(shared(colouring.left)),
        right(shared(colouring.right)),
        x(noise.rows, noise.columns),
        narrow(noise.rows, right.columns),
        h(left.rows, right.columns) {}

  // H for the samples from `first` on.
  const Matrix& operator()(Size first) {
    load(noise, first, x);
    if (!right.size()) return x;
    multiply(x, right, into(narrow));
    if (!left.size()) return narrow;
    multiply(left, narrow, [this](Size i, Size j, Complex entry) {
      h(i, j) = {entry.real + mean(i, j).real, entry.imag + mean(i, j).imag};
    });
    return h;
  }

 private:
  const core::Samples& noise;
  const Shared mean, left, right;
  Matrix x, narrow, h;
};

inline void colour(const core::Samples& noise, const core::Colouring& colouring, double* out) {
  Colour coloured(noise, colouring);
  for (Size first = 0; first < noise.count; first += LANES) {
    const Matrix& h = coloured(first);
    for (int i = 0; i < h.size(); ++i)
      store_complex(h[i], out + 2 * (i * noise.count + first), noise.count - first);
  }
}

// log det(I + Z Z^H) in nats for each coloured sample Z, worked out on the smaller side.
inline void log_dets(const core::Samples& noise, const core::Colouring& colouring, double* nats) {
  Colour coloured(noise, colouring);
  const int side = std::min(noise.rows, colouring.columns);
  Matrix gram(side, side);
  for (Size first = 0; first < noise.count; first += LANES) {
    const Matrix& z = coloured(first);
    if (z.rows == side) {
      multiply<Part::LOWER>(z, adjoint(z), into(gram));
    } else {
      multiply<Part::LOWER>(adjoint(z), z, into(gram));
    }
    store(factor_1p(gram), nats + first, noise.count - first);
  }
}

// With L L^H = I + H F F^H H^H and Y = L^-1 H, a sample's gradient is G = Y^H Y. Returns the sum of
// the log-determinants, and writes Σ G to `total`. If there is an `each`, of shape
// (n_tx, n_tx, count), it gets Re G + Im G for every sample.
inline double gradient_sum(const core::Samples& samples, const core::Stack& precoder, double* total,
                           double* each) {
  const Shared f = shared(precoder);
  const Size n = samples.columns, count = samples.count;
  Matrix h(samples.rows, n), z(samples.rows, f.columns), lower(samples.rows, samples.rows);
  Matrix sums = matrix(n, n, [](int, int) { return Complex{}; });
  Real nats{};
  for (Size first = 0; first < count; first += LANES) {
    load(samples, first, h);
    multiply(h, f, into(z));
    multiply<Part::LOWER>(z, adjoint(z), into(lower));
    nats += factor_1p(lower);
    whiten(lower, h);
    multiply<Part::LOWER>(adjoint(h), h, [&](Size i, Size j, Complex g) {
      sums(i, j) += g;
      if (!each) return;
      store(g.real + g.imag, each + (i * n + j) * count + first, count - first);
      store(g.real - g.imag, each + (j * n + i) * count + first, count - first);
    });
  }
  for (Size i = 0; i < n; ++i)
    for (Size j = 0; j < n; ++j) {
      const Complex entry = j <= i ? sums(i, j) : conj(sums(j, i));
      total[2 * (i * n + j)] = sum(entry.real);
      total[2 * (i * n + j) + 1] = i == j ? 0 : sum(entry.imag);
    }
  return sum(nats);
}

}  // namespace
