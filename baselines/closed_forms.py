"""Rules that name a covariance without searching. Each is scored by the default objective."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from rician_opt import Notice, Objective, Optimizer, Problem, Status, waterfilling


class _Rule(Optimizer):
    @abstractmethod
    def covariance(self, problem: Problem) -> np.ndarray: ...

    def iterate(self, problem: Problem, objective: Objective) -> Iterator[np.ndarray | Notice]:
        yield self.covariance(problem)
        yield Notice("A fixed rule, not a search; the gap bounds its loss.", Status.CLOSED_FORM)


class Isotropic(_Rule):
    """Equal power on every antenna."""

    name: ClassVar[str] = "isotropic"

    def covariance(self, problem: Problem) -> np.ndarray:
        return problem.equal_power()


class Beamforming(_Rule):
    """All the power on the top eigenvector of E[H^H H], which is optimal as the SNR falls."""

    name: ClassVar[str] = "beamforming"

    def covariance(self, problem: Problem) -> np.ndarray:
        beam = np.linalg.eigh(problem.channel.gram())[1][:, -1]
        return problem.power * np.outer(beam, beam.conj())


class Jensen(_Rule):
    """Waterfilling on E[H^H H], which maximises Jensen's upper bound on the rate."""

    name: ClassVar[str] = "jensen"

    def covariance(self, problem: Problem) -> np.ndarray:
        return waterfilling(problem.channel.gram() / problem.noise_variance, problem.power)
