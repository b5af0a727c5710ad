"""The replication bound of Mak, Morton and Wood on what a covariance loses to the true optimum.

The maximum of a sample average is biased upwards, so on fresh samples max f - f(Q) has a mean of
at least C - I(Q). Both terms share their samples, which cancels almost all of the noise.
"""

from itertools import count, islice

import numpy as np

from rician_opt.numerics.batches import Array, Batched, Mask
from rician_opt.numerics.linalg import inner
from rician_opt.numerics.streams import substream
from rician_opt.objectives.base import Evaluation, Objective
from rician_opt.objectives.ergodic import REPLICATES, Estimate
from rician_opt.objectives.sample_average import SampleAverageRate, evaluate_each
from rician_opt.optimizers.ascent import ascend, natural_length
from rician_opt.problems.problem import Problem
from rician_opt.runtime.parallel import thread_map

# A 95 % interval may miss 2.5 % on each side. The rest is kept for skew and for the stopping rule.
TAIL = 0.02
MAX_STEPS = 200
# Replicates with up to this many entries of H take their first steps together.
SHORT_ENTRIES, SHARED_STEPS = 2**15, 12


def margin(replicates: Array) -> float:
    """Student's allowance for the mean of independent replicates."""
    from scipy.special import stdtrit

    return float(stdtrit(len(replicates) - 1, 1 - TAIL) * Estimate.of(replicates, 0).stderr)


def loss_replicates(
    problem: Problem, q: Array, samples: int, seed: np.random.SeedSequence, slack: float
) -> Array:
    """Independent numbers whose mean is at least C - I(Q), from `samples` draws each."""

    def average(number: int) -> SampleAverageRate:
        return SampleAverageRate(problem, samples, substream(seed, number))

    def replicate(number: int) -> float:
        objective = average(number)
        return headroom(objective, objective.evaluate(q), slack)

    losses, left = np.empty(REPLICATES), np.arange(REPLICATES)
    if problem.feasible.total and samples * problem.n_rx * problem.n_tx <= SHORT_ENTRIES:
        losses, left = _in_step(list(map(average, range(REPLICATES))), q, slack)
    losses[left] = thread_map(replicate, left.tolist())
    return losses


def headroom(objective: Objective, first: Evaluation, slack: float) -> float:
    """A bound on max f - f(Q), within about `slack`. Any value plus its gap is above max f."""
    ceiling = first.value + first.gap
    if first.gap > slack:
        for at in islice(ascend(objective, first), 1, MAX_STEPS + 1):
            ceiling = min(ceiling, at.value + at.gap)
            if _is_tight(at, first.value, slack):
                break
    return max(float(ceiling - first.value), 0.0)


def _is_tight(at: Evaluation, start: Batched, slack: float) -> Mask:
    return at.gap <= np.maximum(slack, 0.02 * (at.value - start))


def _in_step(objectives: list[SampleAverageRate], q: Array, slack: float) -> tuple[Array, Array]:
    """Each one's `headroom` after a few gradient steps, and the positions where it is not tight.

    A short pass costs less than the Python around it, and here all the objectives share that.
    """
    left, project = np.arange(len(objectives)), objectives[0].problem.feasible.project
    at = evaluate_each(objectives, np.broadcast_to(q, (len(left), *q.shape)))
    start, ceiling = np.asarray(at.value), np.asarray(at.value + at.gap)
    length = np.zeros(len(left))
    for step in count():
        loose = np.logical_not(_is_tight(at, start[left], slack))
        left, here, slope = left[loose], at.covariance[loose], at.gradient[loose]
        if step == SHARED_STEPS or not left.size:
            break
        length = np.where(length[loose] > 0, length[loose], natural_length(slope))
        there = project(here + length[:, None, None] * slope)
        at = evaluate_each([objectives[i] for i in left], there)
        ceiling[left] = np.minimum(ceiling[left], at.value + at.gap)
        # The length of Barzilai and Borwein, from the curvature that this step has met.
        move = there - here
        bend = inner(move, slope - at.gradient)
        length = np.divide(inner(move, move), bend, out=np.zeros(len(left)), where=bend > 0)
    return np.maximum(ceiling - start, 0.0), left
