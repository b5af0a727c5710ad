// CN(0, 1) entries on Sobol points, as in numerics/sobol.py.
#pragma once

#include "lanes.hpp"

namespace {

// The inverse of the normal distribution function, for p at least 1e-11 from 0 and from 1. The
// coefficients are Wichura's (Applied Statistics 37, 1988, algorithm AS 241), good to 1e-16.
inline Real normal_quantile(Real p) {
  constexpr double CENTRE_ABOVE[] = {
      2.5090809287301227e+3, 3.3430575583588128e+4, 6.7265770927008701e+4, 4.5921953931549871e+4,
      1.3731693765509461e+4, 1.9715909503065514e+3, 1.3314166789178438e+2, 3.3871328727963666};
  constexpr double CENTRE_BELOW[] = {
      5.2264952788528546e+3, 2.8729085735721943e+4, 3.9307895800092711e+4, 2.1213794301586596e+4,
      5.3941960214247511e+3, 6.8718700749205791e+2, 4.2313330701600911e+1, 1};
  constexpr double TAIL_ABOVE[] = {
      7.7454501427834141e-4, 2.2723844989269185e-2, 2.4178072517745061e-1, 1.2704582524523684,
      3.6478483247632046,    5.7694972214606914,    4.6303378461565453,    1.4234371107496836};
  constexpr double TAIL_BELOW[] = {
      1.0507500716444168e-9, 5.4759380849953449e-4, 1.5198666563616457e-2, 1.4810397642748007e-1,
      6.8976733498510000e-1, 1.6763848301838038,    2.0531916266377588,    1};

  const Real q = p - 0.5, near = 0.180625 - q * q, far = sqrt(-log(min(p, 1 - p))) - 1.6;
  const Real tail = polynomial(far, TAIL_ABOVE);
  const Real above = near >= 0 ? q * polynomial(near, CENTRE_ABOVE) : q < 0 ? -tail : tail;
  return above / (near >= 0 ? polynomial(near, CENTRE_BELOW) : polynomial(far, TAIL_BELOW));
}

// Coordinate `dimension` of each point, at the centre of its cell, into every other double.
inline void coordinates(const core::Sequence& sequence, int dimension, double* out) {
  const std::uint32_t* directions = sequence.directions + dimension * sequence.bits;
  const Size gray = sequence.start ^ (sequence.start >> 1);
  std::uint32_t x = sequence.shifts[dimension];
  for (int bit = 0; bit < sequence.bits; ++bit) x ^= gray >> bit & 1 ? directions[bit] : 0;
  for (Size i = 0; i < sequence.count; ++i) {
    // One bit of the Gray code changes from a point to the next.
    if (i) x ^= directions[__builtin_ctzll(sequence.start + i)];
    out[2 * i] = (x + 0.5) * 0x1p-30;
  }
}

// Fills a complex array of shape (dimensions / 2, count).
inline void normals(const core::Sequence& sequence, double* noise) {
  const Size length = 2 * sequence.count;
  for (int dimension = 0; dimension < sequence.dimensions; dimension += 2, noise += length) {
    coordinates(sequence, dimension, noise);
    coordinates(sequence, dimension + 1, noise + 1);
    for (Size i = 0; i < length; i += LANES) {
      const Real p = load(noise + i, length - i);
      store(0.7071067811865476 * normal_quantile(p), noise + i, length - i);
    }
  }
}

}  // namespace
