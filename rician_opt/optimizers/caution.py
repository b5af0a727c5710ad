"""Whether the optimum of Ī may fall short of the true capacity, and by how much.

The expansion beyond Ī clears most channels without a draw. The rest are measured, where that is
cheap, by maximising a sample average from the same covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rician_opt.errors import UnsupportedProblemError
from rician_opt.numerics.batches import Array, gather
from rician_opt.numerics.streams import shared, substream
from rician_opt.objectives.approximant import approximant
from rician_opt.objectives.narrowed import vicinity
from rician_opt.objectives.statistics import expanded
from rician_opt.optimizers.improvement import improvement
from rician_opt.optimizers.result import NOTABLE, Caution, Status
from rician_opt.problems.problem import Problem, under_total_power
from rician_opt.runtime.parallel import in_turn, thread_map

# In bits: the measurement that is too near a notable loss to clear it.
NEAR = 0.008
# No loss of 0.01 bit was found under the first strain, and none of 0.02 under the second, which
# serves where nothing is measured. `make trust` repeats that.
MEASURED_STRAIN, UNMEASURED_STRAIN = 0.18, 0.3
# The expansion's work for one problem: about a second.
MAX_WORK = 3e9
# Cheap to measure: entries in H; antennas, with limits or users; and entries over a whole batch,
# where a problem counts as LEAST_ENTRIES or more for the Python around it.
MAX_ENTRIES, MAX_LIMITED_TX, BATCH_ENTRIES, LEAST_ENTRIES = 512, 16, 2**14, 32
SAMPLES, MAX_STEPS = (4096, 16384), 15


class _Losses(NamedTuple):
    """For each problem of a flat batch."""

    flagged: Array
    measured: Array  # NaN where it was not


@dataclass(eq=False)
class Pending:
    """The arguments of `caution`, kept until it is asked for."""

    problem: Problem
    covariance: Array
    status: Status | Array

    def __call__(self) -> Caution:
        return caution(self.problem, self.covariance, self.status)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A user's own law may not survive a pickle, so the answer then goes in its place."""
        modules = (getattr(law.code, "__module__", None) or "" for law in self.problem.laws)
        if all(module.startswith("rician_opt.") for module in modules):
            return Pending, (self.problem, self.covariance, self.status)
        return Caution, tuple(self())


def caution(problem: Problem, covariance: Array, status: Status | Array) -> Caution:
    """About those of the covariances that have converged to the optimum of Ī."""
    shape = problem.batch_shape
    chosen = np.flatnonzero(np.broadcast_to(status == Status.CONVERGED, shape))
    found = _losses(problem, covariance, chosen)
    flagged, measured = (own.reshape(shape) for own in found)
    return Caution.of(flagged, measured, problem.coordinates)


def _losses(problem: Problem, q: Array, chosen: Array) -> _Losses:
    strain, measured = np.zeros(problem.size), np.full(problem.size, np.nan)
    if chosen.size:
        index = chosen if problem.batch_shape else 0
        try:
            own = gather(q, 2, problem.batch_shape, index)
            strain[chosen] = expanded(problem.take(index), own, MAX_WORK)[3]
        except UnsupportedProblemError:
            strain[chosen] = np.nan
    strain *= sum(problem.term_weights)  # a loss is in the objective's units
    suspects = np.flatnonzero(~(strain <= MEASURED_STRAIN))
    simple = under_total_power(problem)
    cost = max(problem.n_rx * problem.n_tx, LEAST_ENTRIES) * (1 if simple else 16)
    worst = suspects[np.argsort(-strain[suspects], kind="stable")][: BATCH_ENTRIES // cost or 1]
    seed = substream(shared(0) if len(worst) > 1 else 0, "caution")

    def measure(i: int) -> float:
        return _measured(problem.take(i), gather(q, 2, problem.batch_shape, i), seed, simple)

    if simple or problem.n_tx <= MAX_LIMITED_TX:
        over: Callable[..., list[float]] = thread_map if cost > LEAST_ENTRIES else in_turn
        measured[worst] = over(measure, worst.tolist())
    flagged = np.where(np.isnan(measured), strain > UNMEASURED_STRAIN, measured >= NEAR)
    return _Losses(flagged, measured)


def _measured(problem: Problem, q: Array, seed: np.random.SeedSequence, simple: bool) -> float:
    wide = simple and problem.n_tx > MAX_LIMITED_TX
    around = vicinity(problem, q, approximant(problem).evaluate(q) if wide else None)
    if around.problem.n_rx * around.problem.n_tx > MAX_ENTRIES:
        return np.nan
    for samples in SAMPLES:
        _, trained, tested = improvement(around, samples, seed, NOTABLE / 10, MAX_STEPS)
        if trained < NEAR or trained - tested < NOTABLE:
            break
    return max((trained + tested) / 2, 0.0)
