"""The single checks that `verify` runs on one problem."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rician_opt.numerics.batches import Array, Batched, Mask
from rician_opt.numerics.linalg import EPS, adjoint, compose, factor, inner, trace
from rician_opt.objectives.approximant import Surrogate
from rician_opt.objectives.base import Evaluation
from rician_opt.objectives.canonical import rician_channel
from rician_opt.optimizers.conic import MAX_TX_REPEATED, solve_log_det
from rician_opt.problems import feasible
from rician_opt.problems.problem import Problem

FEASIBILITY_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Check:
    """One condition: it holds if `residual` ≤ `tolerance`.

    A check that is not `required` informs but does not decide. One that could not run has a NaN
    residual, and `detail` says why.
    """

    name: str
    residual: Batched
    tolerance: Batched
    detail: str
    required: bool = True

    @property
    def skipped(self) -> Mask:
        return self.residual != self.residual

    @property
    def passed(self) -> Mask:
        """Whether nothing was found against Q."""
        return (self.residual <= self.tolerance) | self.skipped


def feasibility(problem: Problem, q: Array) -> Iterator[Check]:
    details = {
        "hermitian": "‖Q - Q^H‖ / (2 power)",
        "semidefinite": "the most negative eigenvalue / power",
        "trace": "|tr Q / power - 1|",
    }
    for name, residual in feasible.violations(q, problem.power).items():
        yield Check(name, float(residual), FEASIBILITY_TOLERANCE, details[name])


def canonical_equations(problem: Problem, at: Evaluation) -> Check:
    """(δ, δ̃) put into f and f̃ as the paper prints them, apart from the solver's reduced form."""
    channel, n, noise = rician_channel(problem), problem.n_tx, 1 / problem.snr
    root = factor(n * at.covariance / problem.power)
    a, r, t = (
        channel.mean @ root / np.sqrt(n),
        channel.rx_corr,
        adjoint(root) @ channel.tx_corr @ root,
    )
    rx, tx = np.eye(problem.n_rx) + at.delta_tilde * r, np.eye(n) + at.delta * t
    f = trace(np.linalg.solve(noise * rx + a @ np.linalg.solve(tx, adjoint(a)), r)) / n
    f_tilde = trace(np.linalg.solve(noise * tx + adjoint(a) @ np.linalg.solve(rx, a), t)) / n
    # Each error is measured by how much it moves its matrix, so a root at zero is no trouble.
    pairs = ((f, at.delta, trace(t)), (f_tilde, at.delta_tilde, trace(r)))
    residual = max(abs(found - root) * size / (1 + root * size) for found, root, size in pairs)
    tolerance = 1e-8 + 100 * EPS * problem.total_gain
    return Check("canonical equations", float(residual), tolerance, "δ = f and δ̃ = f̃, relative")


def optimality(problem: Problem, at: Evaluation, tolerance: float) -> Iterator[Check]:
    """The KKT conditions with multiplier ν = tr(∇ Q) / power, and the worst Gateaux direction."""
    q, power = at.covariance, problem.power
    multiplier = inner(at.gradient, q) / power
    slopes, directions = np.linalg.eigh(at.gradient)
    # Turning Q's range by ε moves this residual by ε but the rate by only ε², hence the root.
    yield Check(
        "stationarity",
        float(np.linalg.norm(at.gradient @ q - multiplier * q)),
        float(np.sqrt(tolerance * power * slopes[-1])),
        "‖(∇ - ν I) Q‖: every stream in use has the same marginal rate",
    )
    yield Check(
        "complementary slackness",
        max(float(inner(compose(directions, np.maximum(multiplier - slopes, 0)), q)), 0.0),
        tolerance,
        "tr((ν I - ∇)₊ Q): no power where the marginal rate is lower",
    )
    yield Check("Gateaux", float(at.gap), tolerance, "the slope in the best feasible direction")


def conic_agreement(problem: Problem, at: Evaluation, tolerance: float) -> Check:
    if problem.n_tx > MAX_TX_REPEATED:
        return Check("cvxpy", np.nan, tolerance, f"too slow above {MAX_TX_REPEATED} antennas")
    surrogate = Surrogate(problem, at.delta, at.delta_tilde)
    found = solve_log_det(surrogate.gain, float(problem.power))
    if found.covariance is None:
        return Check("cvxpy", np.nan, tolerance, f"SCS gave no solution: {found.status}")
    lead = surrogate.evaluate(found.covariance).value - surrogate.evaluate(at.covariance).value
    detail = "what the conic program at Q's own (δ, δ̃) gains over Q"
    return Check("cvxpy", float(max(lead, 0)), tolerance, detail)
