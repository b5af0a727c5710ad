"""Root finding for the general equations: Newton's method, and a climb in SNR where that stalls.

Each step solves its linear system by GMRES, which needs only products with the Jacobian. One
product costs a call of each of the law's maps, so the work is linear in the number of clusters.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import EPS, hermitian_part
from rician_opt.objectives.general import Equations, Scaled
from rician_opt.objectives.roots import LONGEST_STEP

NEWTON_ROUNDS = 30
ACCURACY = 1e-12
# Rounding leaves a residual of up to this much, times the total gain.
NOISE = 64 * EPS
MAX_PRODUCTS = 80
# The climb: its first stride in dB, and the most evaluations in a stage and stages in all.
STRIDE_DB, STAGE_ROUNDS, MAX_STAGES = 20.0, 15, 200


class Round(NamedTuple):
    equations: Equations
    done: bool  # the root is found


def krylov_rounds(scaled: Scaled, precoder: Array | None, start: Array | None) -> Iterator[Round]:
    """Evaluations up to the root, for Q = F F^H or, with no F, for the waterfilling of M."""
    point = scaled.start(precoder) if start is None else start
    for latest in _newton(scaled, precoder, point, NEWTON_ROUNDS):
        yield latest
        if latest.done:
            return
    yield _climb(scaled, precoder)


def final_round(rounds: Iterator[Round]) -> Round:
    return deque(rounds, maxlen=1).pop()


def _newton(scaled: Scaled, precoder: Array | None, point: Array, rounds: int) -> Iterator[Round]:
    """Every step is taken, under a cap that halves when a step turns back and has gained little."""
    cap, taken, previous = LONGEST_STEP, np.zeros_like(point), np.inf
    for _ in range(rounds):
        equations = Equations(scaled, point, precoder)
        size, slow = equations.size, equations.size > 0.5 * previous
        done = size <= ACCURACY or (slow and size <= NOISE * scaled.total_gain)
        yield Round(equations, done)
        if done:
            return
        step = _newton_step(equations)
        turned = slow and np.vdot(step, taken).real < 0
        cap = _length(taken) / 2 if turned else min(1.5 * cap, LONGEST_STEP)
        taken, previous = step * (cap / max(_length(step), cap)), size
        point = equations.moved(taken)


def _newton_step(equations: Equations) -> Array:
    """Solved loosely far from the root, and never more exactly than the root is wanted."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def as_step(vector: Array) -> Array:
        return vector.view(complex).reshape(equations.residual.shape)

    def product(vector: Array) -> Array:
        return vector - equations.follow(as_step(vector)).ravel().view(float)

    residual = equations.residual.ravel().view(float)
    solution, _ = gmres(
        LinearOperator((len(residual),) * 2, product, dtype=float),
        residual,
        rtol=np.clip(equations.size, 1e-6, 0.03),
        atol=0.3 * ACCURACY,
        restart=MAX_PRODUCTS,
        maxiter=1,
    )
    return hermitian_part(as_step(solution))


def _length(step: Array) -> float:
    """The logarithm of the largest factor by which a step changes an eigenvalue."""
    return float(np.abs(np.linalg.eigvalsh(step)).max())


def _climb(scaled: Scaled, precoder: Array | None) -> Round:
    """Follow the root up from an SNR at which it is easy, in strides that shrink on failure.

    The root moves continuously with the SNR, so a short enough stride starts close to it.
    """
    solved, point, stride, decibels = -np.inf, None, STRIDE_DB, -STRIDE_DB
    for _ in range(MAX_STAGES):
        stage = scaled._replace(snr=scaled.snr * 10 ** (decibels / 10))
        start = stage.start(precoder) if point is None else point
        latest = final_round(_newton(stage, precoder, start, STAGE_ROUNDS))
        if latest.done and decibels == 0:
            return latest
        if latest.done:
            solved, point, stride = decibels, latest.equations.point, min(2 * stride, STRIDE_DB / 2)
        elif point is not None:
            stride = (decibels - solved) / 4
        decibels = decibels - STRIDE_DB if point is None else min(solved + stride, 0)
    return Round(Equations(scaled, latest.equations.point, precoder), False)
