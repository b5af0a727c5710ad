// Cholesky's factorisation, and what follows from it.
#pragma once

#include "matrix.hpp"

namespace {

// Writes L over the lower triangle of A, with each diagonal entry inverted. `pivot(p)` gets what
// elimination has left of a diagonal entry, and returns L_jj².
template <class Pivot>
inline void eliminate(Matrix& a, Pivot pivot) {
  for (int j = 0; j < a.rows; ++j) {
    Real left = a(j, j).real;
    for (int k = 0; k < j; ++k) left -= inner(a(j, k), a(j, k));
    const Real inverse = 1 / sqrt(pivot(left));
    a(j, j) = {inverse, Real{}};
    for (int i = j + 1; i < a.rows; ++i) {
      Complex entry = a(i, j);
      for (int k = 0; k < j; ++k) add_product(entry, -a(i, k), conj(a(j, k)));
      a(i, j) = inverse * entry;
    }
  }
}

// log det(I + E) for a semidefinite E, which gives way to the factor of I + E. The 1 is never
// added and taken away again, so the value keeps its relative accuracy where E is tiny.
inline Real factor_1p(Matrix& e) {
  LogSum log_det;
  eliminate(e, [&](Real excess) {
    log_det.add(excess = max(excess, 0));
    return 1 + excess;
  });
  return log_det.value();
}

// B becomes L^-1 B.
inline void whiten(const Matrix& lower, Matrix& b) {
  for (int i = 0; i < b.rows; ++i)
    for (int j = 0; j < b.columns; ++j) {
      Complex entry = b(i, j);
      for (int k = 0; k < i; ++k) add_product(entry, -lower(i, k), b(k, j));
      b(i, j) = lower(i, i).real * entry;
    }
}

// (L L^H)^-1.
inline Matrix inverse(const Matrix& lower) {
  Matrix white = identity(lower.rows);
  whiten(lower, white);
  return hermitian_product(adjoint(white), white);
}

}  // namespace
