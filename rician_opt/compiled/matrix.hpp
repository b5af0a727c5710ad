// A small matrix with a problem or a sample in each lane, and its products.
#pragma once

#include "lanes.hpp"

namespace {

// Entries start with no value. A vector is a matrix of one column.
template <class Entry>
class MatrixOf {
 public:
  int rows = 0, columns = 0;

  MatrixOf() {}
  explicit MatrixOf(int rows, int columns = 1)
      : rows(rows), columns(columns), memory(::operator new(size() * sizeof(Entry) + ALIGNMENT)) {
    // By hand, since an aligned `new` takes several times as long as a plain one.
    const auto address = reinterpret_cast<std::uintptr_t>(memory);
    entries = reinterpret_cast<Entry*>(address + ALIGNMENT - address % ALIGNMENT);
  }
  MatrixOf(const MatrixOf& other) : MatrixOf(other.rows, other.columns) {
    for (int i = 0; i < size(); ++i) entries[i] = other[i];
  }
  MatrixOf(MatrixOf&& other) noexcept { swap(other); }
  MatrixOf& operator=(MatrixOf other) {
    swap(other);
    return *this;
  }
  ~MatrixOf() { ::operator delete(memory); }

  int size() const { return rows * columns; }
  Entry& operator[](Size i) const {
    assert(0 <= i && i < size());
    return entries[i];
  }
  Entry& operator()(Size i, Size j) const {
    assert(0 <= i && i < rows && 0 <= j && j < columns);
    return entries[i * columns + j];
  }

 private:
  static constexpr std::size_t ALIGNMENT = sizeof(Real);
  void* memory = nullptr;
  Entry* entries = nullptr;

  void swap(MatrixOf& other) {
    std::swap(rows, other.rows);
    std::swap(columns, other.columns);
    std::swap(memory, other.memory);
    std::swap(entries, other.entries);
  }
};
using Matrix = MatrixOf<Complex>;
using Vector = MatrixOf<Real>;

// A matrix whose entry (i, j) is worked out when it is read.
template <class Function>
struct View {
  int rows, columns;
  Function function;
  auto operator()(Size i, Size j) const { return function(i, j); }
};

template <class Function>
inline View<Function> view(int rows, int columns, Function function) {
  return {rows, columns, function};
}

template <class A>
inline auto adjoint(const A& a) {
  return view(a.columns, a.rows, [&a](Size i, Size j) { return conj(a(j, i)); });
}

template <class A>
inline auto first_columns(const A& a, int columns) {
  return view(a.rows, columns, [&a](Size i, Size j) { return a(i, j); });
}

template <class Function>
inline Matrix matrix(int rows, int columns, Function function) {
  Matrix a(rows, columns);
  for (int i = 0; i < rows; ++i)
    for (int j = 0; j < columns; ++j) a(i, j) = function(i, j);
  return a;
}

inline Matrix identity(int n) {
  return matrix(n, n, [](int i, int j) { return Complex{all(i == j), Real{}}; });
}

// diag(scales) A.
inline Matrix scale_rows(const Vector& scales, const Matrix& a) {
  return matrix(a.rows, a.columns, [&](int i, int j) { return scales[i] * a(i, j); });
}

enum class Part { WHOLE, LOWER };

// Gives each entry of A B, or of its lower triangle, to `take(i, j, entry)`. They are worked out
// in blocks of 2×2, which halves the loads and keeps eight sums under way at once.
template <Part PART = Part::WHOLE, class A, class B, class Take>
inline void multiply(const A& a, const B& b, Take take) {
  assert(a.columns == b.rows);
  const Size rows = a.rows, columns = b.columns, depth = a.columns;
  for (Size i = 0; i < rows; i += 2) {
    const Size below = i + (i + 1 < rows), end = PART == Part::LOWER ? below + 1 : columns;
    for (Size j = 0; j < end; j += 2) {
      const Size beside = j + (j + 1 < end);
      Complex c00{}, c01{}, c10{}, c11{};
      for (Size k = 0; k < depth; ++k) {
        add_product(c00, a(i, k), b(k, j));
        add_product(c01, a(i, k), b(k, beside));
        add_product(c10, a(below, k), b(k, j));
        add_product(c11, a(below, k), b(k, beside));
      }
      take(i, j, c00);
      if (beside > j && (PART == Part::WHOLE || beside <= i)) take(i, beside, c01);
      if (below > i) take(below, j, c10);
      if (below > i && beside > j) take(below, beside, c11);
    }
  }
}

// A `take` that writes the entries into C.
inline auto into(Matrix& c) {
  return [&c](Size i, Size j, Complex entry) { c(i, j) = entry; };
}

template <class A, class B>
Matrix product(const A& a, const B& b) {
  Matrix c(a.rows, b.columns);
  multiply(a, b, into(c));
  return c;
}

// A product that is known to be Hermitian, and is exactly so.
template <class A, class B>
Matrix hermitian_product(const A& a, const B& b) {
  Matrix c(a.rows, b.columns);
  multiply<Part::LOWER>(a, b, [&c](Size i, Size j, Complex entry) {
    if (i == j) entry.imag = Real{};
    c(j, i) = conj(entry);
    c(i, j) = entry;
  });
  return c;
}

// A += scale B.
inline void add(Matrix& a, Real scale, const Matrix& b) {
  for (int i = 0; i < a.size(); ++i) a[i] += scale * b[i];
}

inline void scale(Matrix& a, Real factor) {
  for (int i = 0; i < a.size(); ++i) a[i] = factor * a[i];
}

inline Real trace(const Matrix& a) {
  Real total{};
  for (int i = 0; i < a.rows; ++i) total += a(i, i).real;
  return total;
}

// Re tr(A^H B).
template <class A, class B>
inline Real inner(const A& a, const B& b) {
  Real total{};
  for (int i = 0; i < a.rows; ++i)
    for (int j = 0; j < a.columns; ++j) total += inner(a(i, j), b(i, j));
  return total;
}

}  // namespace
