"""The log-det program through cvxpy: a reference that shares no waterfilling."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from rician_opt.errors import InputError, UnsupportedProblemError, unknown
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import compose, hermitian_part, spectrum, trace
from rician_opt.objectives.approximant import Surrogate, approximant
from rician_opt.objectives.base import Objective
from rician_opt.objectives.needs import gaussian_law, kronecker_law
from rician_opt.optimizers.base import Notice, Optimizer, Step
from rician_opt.optimizers.line_search import best_on_segment
from rician_opt.optimizers.result import Status
from rician_opt.problems.problem import Problem

# The most transmit antennas that take about a minute or less: for one program, and for Ī.
MAX_TX_ONCE, MAX_TX_REPEATED = 32, 16
# Steps in a row that may fail to lower the gap before the solver's accuracy is blamed.
PATIENCE = 6


class ConicSolution(NamedTuple):
    covariance: Array | None
    status: str  # cvxpy's own word
    repair: float  # how far Q had to move to be feasible, as a share of the power


@dataclass(frozen=True, kw_only=True)
class ConicLogDet(Optimizer):
    """Maximise log det(I + G Q̃ G) with a conic solver.

    With `kappa` and `kappa_tilde` that is one program, and the objective is V. Without them, the
    program at the current (δ, δ̃) gives the direction of a line search on Ī, which cannot cycle.
    `accuracy` is SCS's eps. `force` lifts the limit on the size.
    """

    tolerance: float = 1e-6
    max_iterations: int = 200
    kappa: float | None = None
    kappa_tilde: float | None = None
    solver: str = "SCS"
    accuracy: float = 1e-9
    force: bool = False

    name: ClassVar[str] = "cvxpy"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.kappa is None) != (self.kappa_tilde is None):
            raise InputError("give both of kappa and kappa_tilde, or neither")
        for name, value in (("kappa", self.kappa), ("kappa_tilde", self.kappa_tilde)):
            if value is not None:
                validation.non_negative(name, validation.number(name, value))
        validation.number("accuracy", self.accuracy, positive=True)
        validation.switch("force", self.force)
        if self.solver != "SCS":
            import cvxpy

            if str(self.solver).upper() not in (installed := cvxpy.installed_solvers()):
                raise unknown("solver", self.solver, [name.lower() for name in installed])

    def check(self, problem: Problem) -> None:
        (gaussian_law if self.kappa is None else kronecker_law)(problem)
        most = MAX_TX_REPEATED if self.kappa is None else MAX_TX_ONCE
        # SCS's time grows as about n⁴, and a small program still takes as long as one with n = 6.
        work = problem.size * max(problem.n_tx, 6) ** 4
        if (problem.n_tx > most or work > 4 * most**4) and not self.force:
            batch = f" in each of {problem.size} problems" if problem.batch_shape else ""
            raise UnsupportedProblemError(
                f"cvxpy would take many minutes on {problem.n_tx} transmit antennas{batch}. "
                "Use 'newton', which finds the same optimum, or insist with force=True"
            )

    def objective(self, problem: Problem) -> Objective:
        if self.kappa is None or self.kappa_tilde is None:
            return approximant(problem)
        return Surrogate(problem, self.kappa, self.kappa_tilde)

    def iterate(self, problem: Problem, objective: Objective) -> Iterator[Step]:
        at = objective.evaluate(problem.equal_power())
        held = self.kappa is not None
        gaps: list[float] = []
        while True:
            assert at.gain is not None
            found = solve_log_det(at.gain, float(problem.power), self.solver.upper(), self.accuracy)
            if found.covariance is None:
                yield Notice(f"{self.solver} gave no solution: {found.status}.", Status.FAILED)
                return
            yield from self._remarks(found)
            if held:
                at = objective.evaluate(found.covariance)
            else:
                at = best_on_segment(objective, at, found.covariance)
            yield at
            gaps.append(float(at.gap))
            if held or np.argmin(gaps) < len(gaps) - PATIENCE:
                yield Notice(
                    f"The accuracy of {self.solver} leaves the gap above the tolerance. "
                    "Use 'newton', or a smaller accuracy.",
                    Status.STALLED,
                )

    def _remarks(self, found: ConicSolution) -> Iterator[Notice]:
        if found.status != "optimal":
            yield Notice(f"{self.solver} reported {found.status}.")
        if found.repair > 1e-15:
            bound = 10.0 ** np.ceil(np.log10(max(found.repair, 1e-6)))
            yield Notice(
                f"{self.solver} returned a slightly infeasible Q; it was repaired by a change of "
                f"less than {bound:.0e} of the power."
            )


def solve_log_det(
    gain: Array, power: float, solver: str = "SCS", accuracy: float = 1e-9
) -> ConicSolution:
    """argmax log det(I + G Q G) over Q ⪰ 0 with tr Q = power, where G² = gain."""
    import cvxpy as cp

    n = len(gain)
    if n == 1:  # the constraints leave one point, and cvxpy no Hermitian variable
        return ConicSolution(np.full((1, 1), power, complex), "optimal", 0.0)
    # S (I + G Q G) S with S = (I + G²/n)^(-1/2) has the same maximiser, and is near the identity
    # at any SNR. The weight keeps the gradient near one where the SNR is low.
    gains, modes = spectrum(power * gain)
    shrink = 1 / (1 + gains / n)
    base, root = compose(modes, shrink), compose(modes, np.sqrt(gains * shrink))
    weight = 1 / min(max(gains[-1], 1e-6), 1)

    q = cp.Variable((n, n), hermitian=True)
    objective = cp.Maximize(weight * cp.log_det(base + root @ q @ root))
    program = cp.Problem(objective, [q >> 0, cp.real(cp.trace(q)) == 1])
    options = {"eps_abs": accuracy, "eps_rel": accuracy} if solver == "SCS" else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says the same, and is reported
            program.solve(solver=solver, **options)
    except cp.SolverError as error:
        return ConicSolution(None, str(error).rstrip("."), 0.0)
    if q.value is None or not np.isfinite(q.value).all():
        return ConicSolution(None, program.status, 0.0)

    values, vectors = spectrum(hermitian_part(q.value + 0j))
    repaired = compose(vectors + 0j, values)
    repaired /= trace(repaired)
    return ConicSolution(
        power * repaired, program.status, float(np.linalg.norm(repaired - q.value))
    )
