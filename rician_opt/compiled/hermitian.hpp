// The check of numerics/hermitian.py, for matrices that need no repair and no message.
#pragma once

#include "arrays.hpp"
#include "cholesky.hpp"

namespace {

// Makes the matrices exactly Hermitian, and says whether all are semidefinite within `roundoff`.
// It stops at the first that is not, or is not Hermitian within `asymmetry`, and leaves it as it
// is.
inline bool symmetrize_semidefinite(double* matrices, int n, Size count, double asymmetry,
                                    double roundoff) {
  for (Size first = 0; first < count; first += LANES) {
    Matrix a = load({matrices, n, n, 2 * n * n}, first, count);
    const auto skew = view(n, n, [&](Size i, Size j) { return a(i, j) - conj(a(j, i)); });
    const Real energy = inner(a, a), error = inner(skew, skew);
    if (anywhere(error > asymmetry * asymmetry * energy)) return false;
    if (anywhere(error > 0)) {
      a = matrix(n, n, [&](int i, int j) { return all(0.5) * (a(i, j) + conj(a(j, i))); });
      for (int lane = 0; lane < LANES && first + lane < count; ++lane)
        store(a, lane, matrices, first + lane);
    }

    const Real slack = roundoff * sqrt(energy) + 1e-300;
    Mask definite = ~Mask{};
    eliminate(a, [&](Real left) {
      definite &= left + slack > 0;
      return left + slack;
    });
    if (anywhere(~definite)) return false;
  }
  return true;
}

}  // namespace
