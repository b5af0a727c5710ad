"""The replication bound of Mak, Morton and Wood on what a covariance loses to the true optimum.

The maximum of a sample average is biased upwards, so on fresh samples max f - f(Q) has a mean of
at least C - I(Q). Both terms share their samples, which cancels almost all of the noise.
"""

from itertools import islice

import numpy as np

from rician_opt.numerics.batches import Array
from rician_opt.numerics.streams import substream
from rician_opt.objectives.base import Evaluation, Objective
from rician_opt.objectives.ergodic import REPLICATES, Estimate
from rician_opt.objectives.sample_average import SampleAverageRate
from rician_opt.optimizers.ascent import ascend
from rician_opt.problems.problem import Problem
from rician_opt.runtime.parallel import thread_map

# A 95 % interval may miss 2.5 % on each side. The rest is kept for skew and for the stopping rule.
TAIL = 0.02
MAX_STEPS = 200


def margin(replicates: Array) -> float:
    """Student's allowance for the mean of independent replicates."""
    from scipy.special import stdtrit

    return float(stdtrit(len(replicates) - 1, 1 - TAIL) * Estimate.of(replicates, 0).stderr)


def loss_replicates(
    problem: Problem, q: Array, samples: int, seed: np.random.SeedSequence, slack: float
) -> Array:
    """Independent numbers whose mean is at least C - I(Q), from `samples` draws each."""

    def replicate(number: int) -> float:
        objective = SampleAverageRate(problem, samples, substream(seed, number))
        return headroom(objective, objective.evaluate(q), slack)

    return np.array(thread_map(replicate, range(REPLICATES)))


def headroom(objective: Objective, first: Evaluation, slack: float) -> float:
    """A bound on max f - f(Q), within about `slack`. Any value plus its gap is above max f."""
    ceiling = first.value + first.gap
    if first.gap > slack:
        for at in islice(ascend(objective, first), 1, MAX_STEPS + 1):
            ceiling = min(ceiling, at.value + at.gap)
            if at.gap <= max(slack, 0.02 * (at.value - first.value)):
                break
    return max(float(ceiling - first.value), 0.0)
