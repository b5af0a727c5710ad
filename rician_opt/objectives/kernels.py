"""log det(I + Z Z^H) for many samples at once, by Cholesky. Samples lie along the last axis.

LAPACK spends most of its time on overhead when matrices are small, so those are eliminated
one row at a time, with every sample in each array operation.
"""

import numpy as np

from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import adjoint, log_det_1p, plus_identity

SMALL = 12


def log_dets(z: Array) -> Array:
    """log det(I + Z Z^H) in nats, worked out on the smaller side. `z` is (rows, columns, S)."""
    if z.shape[0] > z.shape[1]:
        z = z.transpose(1, 0, 2)
    if len(z) <= SMALL:
        return _eliminate(z)[0]
    stacked = _samples_first(z)
    return log_det_1p(stacked @ adjoint(stacked))


def whiten(z: Array, h: Array) -> tuple[Array, Array]:
    """log det(I + Z Z^H) and Y = L^-1 H, where L L^H = I + Z Z^H.

    With Z = H F, the gradient of the log-determinant in Q = F F^H is Y^H Y.
    """
    if len(z) > SMALL:
        stacked = _samples_first(z)
        gram = stacked @ adjoint(stacked)
        values = log_det_1p(gram)
        white = np.linalg.solve(np.linalg.cholesky(plus_identity(gram)), _samples_first(h))
        return values, white.transpose(1, 2, 0).copy()
    values, lower = _eliminate(z)
    white = h.copy()
    for j, row in enumerate(white):
        for k in range(j):
            row -= lower[j, k] * white[k]
        row *= lower[j, j]
    return values, white


def _eliminate(z: Array) -> tuple[Array, Array]:
    """The log-determinants, and the Cholesky factors with each diagonal entry inverted."""
    rows, columns, samples = z.shape
    lower = np.empty((rows, rows, samples), complex)
    excess = np.empty((rows, samples))
    for j in range(rows):
        column, pivot_row = lower[j:, j], z[j].conj()
        np.multiply(z[j:, 0], pivot_row[0], out=column)
        for k in range(1, columns):
            column += z[j:, k] * pivot_row[k]
        for k in range(j):
            column -= lower[j:, k] * lower[j, k].conj()
        excess[j] = np.maximum(column[0].real, 0)  # L_jj² - 1
        column[0] = 1 / np.sqrt(1 + excess[j])
        column[1:] *= column[0]
    return np.log1p(excess).sum(axis=0), lower


def _samples_first(a: Array) -> Array:
    return np.ascontiguousarray(a.transpose(2, 0, 1))
