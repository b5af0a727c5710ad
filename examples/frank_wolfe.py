"""A new optimizer in one short class. Try it with

rician-opt solve examples/scenario.toml --optimizer examples.frank_wolfe:FrankWolfe
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import rician_opt as ro


@dataclass(frozen=True, kw_only=True)
class FrankWolfe(ro.Optimizer):
    """Move a falling share of the power to the best single beam."""

    tolerance: float = 0.05

    def check(self, problem: ro.Problem) -> None:
        if problem.limits or len(problem.channels) > 1:
            raise ro.UnsupportedProblemError("FrankWolfe needs one user under a total power")

    def iterate(self, problem: ro.Problem, objective: ro.Objective) -> Iterator[ro.Evaluation]:
        q = problem.equal_power()
        for k in range(self.max_iterations):
            at = objective.evaluate(q)
            yield at
            beam = np.linalg.eigh(at.gradient)[1][:, -1]
            q = q + 2 / (k + 3) * (problem.power * np.outer(beam, beam.conj()) - q)
