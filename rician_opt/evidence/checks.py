"""The single checks that `verify` runs on one problem."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rician_opt.channels import RicianChannel
from rician_opt.numerics.batches import Array, Batched, Mask
from rician_opt.numerics.linalg import (
    EPS,
    LN2,
    adjoint,
    compose,
    factor,
    hermitian_part,
    inner,
    log_det_1p,
    trace,
)
from rician_opt.objectives.base import Evaluation
from rician_opt.objectives.needs import gaussian_law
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
    """The root that the solver found, put into the equations in their plainest form."""
    if law := problem.channel.kronecker:
        residual, detail = _scalar_residual(law, problem, at), "δ = f and δ̃ = f̃, relative"
    else:
        residual, detail = _matrix_residual(problem, at), "M = Ψ̃ + A^H (I + Ψ)^-1 A, relative"
    return Check(
        "canonical equations", residual, float(1e-8 + 100 * EPS * problem.total_gain), detail
    )


def _matrix_residual(problem: Problem, at: Evaluation) -> float:
    """How much one plain round of the equations, from M back to M, moves the gradient."""
    law, q, noise = gaussian_law(problem), at.covariance, problem.noise_variance
    assert at.gain is not None
    a, identity, root = law.mean / np.sqrt(noise), np.eye(problem.n_rx), factor(q)

    def damped(x: Array, left: Array) -> Array:
        inside = np.eye(problem.n_tx) + adjoint(root) @ x @ root
        return hermitian_part(left @ np.linalg.solve(inside, adjoint(left)))

    s = identity + law.rx_map(damped(at.gain, root)) / noise
    direct = adjoint(a) @ np.linalg.solve(s, a)
    z = hermitian_part(np.linalg.inv(s + damped(at.gain - direct, a @ root)))
    change = law.tx_map(z) / noise + direct - at.gain
    side = np.linalg.inv(np.eye(problem.n_tx) + at.gain @ q)
    moved = np.linalg.norm(side @ change @ adjoint(side)) / LN2
    return float(moved / (np.linalg.norm(at.gradient) + 1e-300))


def _scalar_residual(channel: RicianChannel, problem: Problem, at: Evaluation) -> float:
    """(δ, δ̃) put into f and f̃ as the paper prints them, apart from the solver's reduced form."""
    n, noise = problem.n_tx, 1 / problem.snr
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
    return float(max(abs(found - root) * size / (1 + root * size) for found, root, size in pairs))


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
    assert at.gain is not None
    found = solve_log_det(at.gain, float(problem.power))
    if found.covariance is None:
        return Check("cvxpy", np.nan, tolerance, f"SCS gave no solution: {found.status}")
    roots = factor(np.array([found.covariance, at.covariance]))
    theirs, ours = log_det_1p(adjoint(roots) @ at.gain @ roots) / LN2
    detail = "what the conic program at Q's own M gains over Q"
    return Check("cvxpy", float(max(theirs - ours, 0)), tolerance, detail)
