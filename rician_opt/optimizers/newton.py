"""The optimum of Ī as the root of the canonical equations, by Newton's method."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from rician_opt.feasible.filling import ACCURACY
from rician_opt.numerics.batches import Array, Index, Mask, anywhere, pick
from rician_opt.numerics.linalg import EPS, LN2, adjoint, hermitian_part, log_det_1p, trace
from rician_opt.objectives import krylov
from rician_opt.objectives.approximant import (
    GeneralApproximant,
    JointApproximant,
    KroneckerApproximant,
    evaluate_approximant,
)
from rician_opt.objectives.base import Evaluation, Objective
from rician_opt.objectives.canonical import Reduced
from rician_opt.objectives.filled import UnderLimits
from rician_opt.objectives.krylov import krylov_rounds
from rician_opt.objectives.needs import joint_law
from rician_opt.objectives.roots import Round, newton_rounds
from rician_opt.objectives.waterfilled import at_waterfilling
from rician_opt.optimizers.base import Notice, Optimizer, Proposal, Step
from rician_opt.optimizers.continuation import stages
from rician_opt.problems.problem import Problem

# The last Newton step for a problem whose first certificate fell short.
POLISHED = 1e-13


@dataclass(frozen=True, kw_only=True)
class NewtonWaterfilling(Optimizer):
    """Maximise Ī by solving for the (κ, κ̃) that are the (δ, δ̃) of their own waterfilling.

    An iteration costs one eigendecomposition, and most problems take three to five. Until the
    last, the history holds (κ, κ̃), V as its estimate of Ī, and no gap. For a Gaussian law that
    is not one Kronecker product, two matrices take the place of (κ, κ̃).
    """

    max_iterations: int = 100

    name: ClassVar[str] = "newton"

    def check(self, problem: Problem) -> None:
        joint_law(problem)

    def _vectorizes(self, problem: Problem) -> bool:
        alone = problem.terms == Problem.terms and not problem.limits
        return alone and problem.whitened.kronecker is not None

    def iterate(self, problem: Problem, objective: Objective) -> Iterator[Step]:
        if problem.limits and _is_unheard(problem):
            yield Notice("The limits forbid every direction that reaches the receiver.")
            yield problem.equal_power()
            return
        if isinstance(objective, GeneralApproximant):
            yield from _general_proposals(objective)
            return
        if isinstance(objective, JointApproximant):
            yield from _joint_proposals(objective)
            return
        assert isinstance(objective, KroneckerApproximant)
        if problem.limits:
            yield from _limited_proposals(objective, self.tolerance)
            return
        reduced = objective.reduced
        search = _Search(reduced, self.tolerance)
        # The gap left by a last step ε is nearly always under ε² for each stream.
        accuracy = math.sqrt(min(self.tolerance, 1e-4) / min(problem.n_rx, problem.n_tx))
        for index in stages(problem, search.points):
            yield from search.proposals(index, accuracy)
        if (left := np.flatnonzero(~search.certified)).size:
            yield from search.proposals(left if problem.batch_shape else 0, POLISHED)


class _Search:
    """The latest point of each problem in a flat batch, and whether its gap is small enough."""

    def __init__(self, reduced: Reduced, tolerance: float) -> None:
        self.reduced, self.tolerance = reduced, tolerance
        self.points = np.array(reduced.start(), ndmin=1)
        self.certified = np.zeros(len(self.points), bool)

    def proposals(self, index: Index, accuracy: float) -> Iterator[Proposal]:
        reduced = self.reduced.take(index) if np.ndim(index) else self.reduced
        for latest in newton_rounds(at_waterfilling, reduced, self.points[index], accuracy):
            where = index if latest.where is None else np.asarray(index)[latest.where]
            yield self._proposal(where, latest)

    def _proposal(self, index: Index, latest: Round) -> Proposal:
        trial, modes, *_ = latest.working
        reduced, n_tx = latest.reduced, modes.gains.shape[-1]
        value = (modes.log_det() + reduced.offset(trial)) / LN2
        scalars = reduced.paper_scalars(trial.u, trial.y, latest.linearization.response, n_tx)
        self.points[index] = root = latest.point + latest.step

        def evaluate(mask: Mask) -> Evaluation:
            step = pick(latest.step, mask)
            dx = pick(reduced.scatter * trial.u, mask) * np.expm1(step.real)
            dy = pick(1 + trial.y, mask) * np.expm1(step.imag)
            chosen = reduced.take(mask) if anywhere(np.logical_not(mask)) else reduced
            precoder = latest.working.precoder(mask, dx, dy)
            covariance = _covariance(precoder, chosen.power)
            at = evaluate_approximant(chosen, covariance, precoder, pick(root, mask))
            self.certified[pick(index, mask)] = at.within(self.tolerance)
            return at

        return Proposal(index, latest.done, (value, *scalars), evaluate)


def _is_unheard(problem: Problem) -> bool:
    """Whether every feasible Q has rate zero, so that the equations would hold only rounding."""
    for block, law in zip(problem.feasible.blocks, problem.channels, strict=True):
        if len(block.round) == law.n_tx:  # nothing is forbidden
            return False
        if trace(block.reduced(gram := law.gram())) > 4 * EPS * trace(gram):
            return False
    return True


def _limited_proposals(objective: KroneckerApproximant, tolerance: float) -> Iterator[Proposal]:
    reduced, feasible = objective.reduced, objective.problem.feasible
    (block,), system = feasible.blocks, UnderLimits(feasible.blocks)
    # The first guess takes equal power on all its columns, so give it those that limits allow.
    allowed = block.basis @ block.inside() * np.sqrt(len(block.round) / reduced.power)
    point = reduced.precoded(allowed).start()

    def evaluate(root: Array, accuracy: float, _: Mask) -> Evaluation:
        precoder = system.precoder(reduced, reduced.at(root), accuracy)
        covariance = _covariance(precoder, reduced.power)
        precoder *= np.sqrt(share := 1 / block.heaviest_load(covariance))
        return evaluate_approximant(reduced, share * covariance, precoder, root, feasible)

    for accuracy in (math.sqrt(min(tolerance, 1e-4) / (20 * feasible.n_tx)), ACCURACY):
        if not reduced.scatter:  # M is the same at every point
            yield Proposal(0, np.True_, (np.nan,) * 3, partial(evaluate, point, accuracy))
            continue
        for latest in newton_rounds(system, reduced, point, accuracy):
            point, trial = latest.point + latest.step, latest.working
            value = (log_det_1p(trial.gain) + reduced.offset(trial)) / LN2
            response = latest.linearization.response
            scalars = reduced.paper_scalars(trial.u, trial.y, response, feasible.n_tx)
            yield Proposal(0, latest.done, (value, *scalars), partial(evaluate, point, ACCURACY))


def _general_proposals(objective: GeneralApproximant) -> Iterator[Proposal]:
    def evaluate(equations: Any) -> Evaluation:
        covariance = _covariance(equations.precoder, np.asarray(objective.problem.power))
        return objective.evaluate_from(covariance, equations.precoder, equations.point)

    return _matrix_proposals(objective.scaled, lambda found: found.solution()[1], evaluate)


def _joint_proposals(objective: JointApproximant) -> Iterator[Proposal]:
    def evaluate(equations: Any) -> Evaluation:
        covariance = objective.problem.feasible.scaled(equations.filling.covariance())
        return objective.evaluate_from(covariance, objective.precoders(covariance), equations.point)

    return _matrix_proposals(
        objective.shared, lambda found: found.solution()[0] - objective.offset, evaluate
    )


def _matrix_proposals(
    system: krylov.System, nats: Callable[[Any], float], score: Callable[[Any], Evaluation]
) -> Iterator[Proposal]:
    """`nats` estimates the objective from a point's equations, and `score` certifies their Q."""
    at_floor = False

    def evaluate(_: Mask) -> Evaluation:
        nonlocal at_floor
        at = score(equations)
        at_floor = bool(done and at.gap <= at.rounding_floor)
        return at

    for equations, done in krylov_rounds(system, None, None):
        estimates = (nats(equations) / LN2, np.nan, np.nan)
        yield Proposal(0, np.bool_(done), estimates, evaluate)
        if at_floor:
            return
    if not done:  # so that the run ends on a covariance that has been scored
        yield Proposal(0, np.True_, estimates, evaluate)


def _covariance(precoder: Array, power: Array) -> Array:
    return hermitian_part(precoder @ adjoint(precoder)) * power[..., None, None]
