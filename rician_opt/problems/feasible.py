"""The feasible set {Q ⪰ 0, tr Q = power}: its centre, projection, waterfilling and gap."""

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array, Batched
from rician_opt.numerics.hermitian import hermitian, semidefinite
from rician_opt.numerics.linalg import adjoint, compose, inner, trace

# A mode this weak never gets power, and the square of its reciprocal is still finite.
LEAST_GAIN = 1e-150


def pour(floors: Array, power: Batched) -> tuple[Array, Array]:
    """Depths max(level - floor, 0) that sum to `power`, and the level. The floors must fall."""
    lowest = floors[..., -1:]
    # Measured from the lowest floor, the depths stay exact when the floors dwarf the power.
    heights = floors - lowest
    filled = np.add.accumulate(heights[..., ::-1], -1) + power
    level = np.minimum.reduce(filled / np.arange(1.0, floors.shape[-1] + 1), -1, keepdims=True)
    return np.maximum(level - heights, 0.0), level + lowest


def waterfill_modes(gains: Array, power: Batched = 1.0) -> tuple[Array, Array]:
    """The powers that maximise Σ log(1 + gain · power) for rising gains, and the water level."""
    return pour(1 / np.maximum(gains, LEAST_GAIN), power)


def waterfilling(gain: ArrayLike, power: ArrayLike = 1.0) -> Array:
    """argmax log det(I + gain Q) over Q ⪰ 0 with tr Q = power, exactly.

    `gain` is Hermitian and semidefinite, of shape (..., n_tx, n_tx): H^H H / noise_variance for
    a known channel H.
    """
    checked = semidefinite("gain", gain)
    budget = validation.real("power", power, positive=True)
    validation.broadcast({"gain": checked.shape[:-2], "power": budget.shape})
    return waterfill(checked, budget)


def waterfill(gain: Array, power: Batched) -> Array:
    """`waterfilling` for a matrix that needs no checks."""
    gains, modes = np.linalg.eigh(gain)
    return compose(modes, waterfill_modes(gains, np.asarray(power)[..., None])[0])


def project(matrix: ArrayLike, power: ArrayLike = 1.0) -> Array:
    """The Q ⪰ 0 with tr Q = power nearest to a Hermitian matrix, in the Frobenius norm."""
    values, vectors = np.linalg.eigh(hermitian("matrix", matrix))
    budget = validation.real("power", power, positive=True)
    return compose(vectors, pour(-values, budget[..., None])[0])


def equal_power(n_tx: int, power: Batched) -> Array:
    return np.asarray(power)[..., None, None] * np.eye(n_tx, dtype=complex) / n_tx


def gap(gradient: Array, covariance: Array, power: Batched) -> Array:
    """power λmax(∇) - tr(∇ Q): the steepest Gateaux derivative towards any feasible matrix.

    A concave function can rise no more than this above its value at Q.
    """
    steepest = np.linalg.eigvalsh(gradient)[..., -1]
    return np.maximum(power * steepest - inner(gradient, covariance), 0.0)


def violations(covariance: Array, power: Batched) -> dict[str, Array]:
    """How far a matrix is from each constraint, as a share of the power."""
    skew = 0.5 * (covariance - adjoint(covariance))
    least = np.linalg.eigvalsh(covariance - skew)[..., 0]
    return {
        "hermitian": np.sqrt(inner(skew, skew)) / power,
        "semidefinite": np.maximum(-least, 0.0) / power,
        "trace": np.abs(trace(covariance) / power - 1),
    }
