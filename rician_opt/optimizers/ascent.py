"""Projected gradient ascent on any concave objective, with Anderson acceleration.

At the optimum the gradient is a multiple of the identity on the active streams, and the curvature
is near its square but for a few directions. So a plain gradient step is well scaled already, and
mixing the last few steps removes the rest. The projection opens and closes streams freely, so the
rank is not tied to the start's.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import EPS, LN2, hermitian_part, inner
from rician_opt.objectives.base import Evaluation, Objective
from rician_opt.problems.problem import Problem

MIXED_STEPS = 4
# A step may lose ground, as long as it beats the worst of this many recent values.
MEMORY = 8
MAX_BACKTRACKS = 30


def ascend(objective: Objective, start: Evaluation) -> Iterator[Evaluation]:
    """The iterates from `start`, that one included, until no step gains."""
    problem, at = objective.problem, start
    recent, past = deque([at.value], maxlen=MEMORY), deque([at], maxlen=MIXED_STEPS)
    yield at
    length = _natural_length(at)
    while True:
        direction = _mixed_step(problem, past)
        if direction is None:
            past = deque([at], maxlen=MIXED_STEPS)
            direction = problem.project(at.covariance + length * at.gradient) - at.covariance
        if not direction.any():
            return
        slope = inner(at.gradient, direction)
        rounding = at.rounding_floor + 8 * EPS * np.abs(at.value)
        for _ in range(MAX_BACKTRACKS):
            trial = objective.evaluate(at.covariance + direction)
            if trial.value >= min(recent) + 1e-4 * slope - rounding:
                break
            direction, slope = direction / 3, slope / 3
        else:
            return
        # The length of Barzilai and Borwein, for when mixing gives no ascent.
        bend = inner(direction, at.gradient - trial.gradient)
        at, natural = trial, _natural_length(trial)
        length = float(inner(direction, direction) / bend) if bend > 0 else 10 * length
        length = np.clip(length, 1e-6 * natural, 1e6 * natural)
        recent.append(at.value)
        past.append(at)
        yield at


def _mixed_step(problem: Problem, past: Sequence[Evaluation]) -> Array | None:
    """Towards the mixture of past gradient steps whose residuals most nearly cancel, if uphill."""
    if len(past) < 2:
        return None
    at, length = past[-1], _natural_length(past[-1])
    targets = np.array([each.covariance + length * each.gradient for each in past])
    moves = problem.project(targets) - [each.covariance for each in past]
    residuals = moves.reshape(len(past), -1).view(float)
    weights = np.linalg.lstsq((residuals[-1] - residuals[:-1]).T, residuals[-1], rcond=1e-8)[0]
    mixture = targets[-1] + np.tensordot(weights, targets[:-1] - targets[-1], 1)
    direction = problem.project(hermitian_part(mixture)) - at.covariance
    return direction if inner(at.gradient, direction) > 0 else None


def _natural_length(at: Evaluation) -> float:
    """The inverse curvature that a deterministic channel with this gradient would have."""
    return 1 / (LN2 * np.linalg.eigvalsh(at.gradient)[-1] ** 2)
