"""The barrier interior-point Newton method of Vu and Paulraj, on Monte Carlo derivatives.

A Hermitian matrix A has the real coordinates Re A + Im A, which preserve inner products.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from rician_opt import (
    Evaluation,
    Objective,
    Optimizer,
    Problem,
    SampleAverageRate,
    UnsupportedProblemError,
)
from rician_opt.numerics import validation

MAX_TX = 32
BARRIER_REDUCTION = 20
MAX_BACKTRACKS = 40


@dataclass(frozen=True, kw_only=True)
class VuPaulraj(Optimizer):
    """Maximise the sample average of I(Q) + μ log det Q subject to the trace, as μ falls to zero.

    A law is drawn `samples` times from `seed`; a `SampledChannel` is taken whole.
    An iteration is one Newton step. `force` lifts the limit of 32 transmit antennas.
    """

    tolerance: float = 1e-6
    max_iterations: int = 200
    samples: int = 30_000
    seed: int = 0
    force: bool = False

    name: ClassVar[str] = "vu-paulraj"

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.count("samples", self.samples)
        validation.count("seed", self.seed, least=0)
        validation.switch("force", self.force)

    @classmethod
    def as_in_paper(cls, seed: int = 0) -> Self:
        """The setting that Dumont, Loubaton and Lasaulce compare with."""
        return cls(samples=30_000, max_iterations=10, seed=seed)

    def check(self, problem: Problem) -> None:
        if problem.n_tx > MAX_TX and not self.force:
            raise UnsupportedProblemError(
                f"vu-paulraj needs a Hessian with {problem.n_tx**4:,} entries for {problem.n_tx} "
                "transmit antennas. Use 'saa', which finds the same optimum, or set force=True"
            )

    def objective(self, problem: Problem) -> Objective:
        return SampleAverageRate(problem, self.samples, self.seed, sobol=False)

    def iterate(self, problem: Problem, objective: Objective) -> Iterator[Evaluation]:
        assert isinstance(objective, SampleAverageRate)
        at, hessian = expand(objective, problem.equal_power())
        if at.within(self.tolerance):
            yield at
        # On the central path the gap is under n μ, so μ need not fall far below the tolerance.
        share = 1 / (BARRIER_REDUCTION * problem.n_tx)
        least = share * max(self.tolerance, 1e-11) * min(float(at.value), 1)
        barrier = max(share * min(float(at.gap), float(at.value)), least)
        while True:
            step, growth, decrement = _newton_step(at, hessian, barrier)
            # Begin just inside the boundary, where Q + t step would turn singular.
            t = min(1.0, (1 - 1 / BARRIER_REDUCTION) / max(-growth.min(), 1e-9))
            for _ in range(MAX_BACKTRACKS):
                trial, hessian = expand(objective, at.covariance + t * step)
                rise = trial.value - at.value + barrier * np.log1p(t * growth).sum()
                if rise >= 0.01 * t * decrement - at.rounding_floor - 1e-14 * at.value:
                    break
                t /= 2
            else:
                return
            at = trial
            yield at
            if t == 1 and decrement < barrier:
                barrier = max(barrier / BARRIER_REDUCTION, least)


def expand(objective: SampleAverageRate, q: np.ndarray) -> tuple[Evaluation, np.ndarray]:
    """The objective at Q and its Hessian, -E tr(G A G B) in real coordinates, from one pass."""
    n = len(q)
    moment = np.zeros((n * n, n * n))

    def recorded() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        nonlocal moment
        for values, white in objective.terms(q):
            # Re + Im of Y^H Y, the gradient G of each sample.
            re, im = white.real, white.imag
            left, right = np.concatenate([re, im]), np.concatenate([re + im, im - re])
            g = np.einsum("kis,kjs->ijs", left, right).reshape(n * n, -1)
            moment += g @ g.T
            yield values, white

    at = objective.summarize(q, recorded())
    # In these coordinates G A G is (g^T a g + g a^T g + g a g^T - g^T a^T g^T) / 2.
    c = moment.reshape(n, n, n, n)
    terms = [np.einsum(f"{indices}->pqrs", c) for indices in ("rpsq", "psrq", "prqs", "spqr")]
    scale = 2 * np.log(2) * objective.samples * objective.problem.noise_variance**2
    return at, (terms[3] - sum(terms[:3])).reshape(n * n, n * n) / scale


def coordinates(matrices: np.ndarray) -> np.ndarray:
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def _hermitian(coordinate_matrices: np.ndarray) -> np.ndarray:
    return ((1 + 1j) * coordinate_matrices + (1 - 1j) * coordinate_matrices.mT) / 2


def _newton_step(
    at: Evaluation, hessian: np.ndarray, barrier: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The step Δ that keeps the trace, the eigenvalues of Q^-1 Δ, and the Newton decrement.

    With Δ = L A L^H and L L^H = Q, the barrier's Hessian is -μ I however near singular Q is.
    """
    n = len(at.covariance)
    lower = np.linalg.cholesky(at.covariance)
    basis = coordinates(lower @ _hermitian(np.eye(n * n).reshape(-1, n, n)) @ lower.conj().T)
    identity = np.eye(n).ravel()
    gradient, constraint = basis @ coordinates(at.gradient) + barrier * identity, basis @ identity
    curvature = barrier * np.eye(n * n) - basis @ hessian @ basis.T
    # The multiplier's share of the gradient goes first, so that the rest is not lost in it.
    gradient -= constraint * (constraint @ gradient) / (constraint @ constraint)
    free, normal = np.linalg.solve(curvature, np.column_stack([gradient, constraint])).T
    scaled = free - normal * (constraint @ free) / (constraint @ normal)
    step = _hermitian((scaled @ basis).reshape(n, n))
    return step, np.linalg.eigvalsh(_hermitian(scaled.reshape(n, n))), float(gradient @ scaled)
