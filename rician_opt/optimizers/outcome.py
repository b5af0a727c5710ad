"""What a run leaves: the log of one problem, the arrays of a flat batch, and from them a result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rician_opt.numerics.batches import Array, Batched, read_only
from rician_opt.objectives.base import Evaluation, Objective, ObjectiveKind, within
from rician_opt.optimizers.budget import Budget
from rician_opt.optimizers.result import History, Notice, Result, Status

CONVERGED = Notice("", Status.CONVERGED)
STALLED = Notice("The optimizer stopped with its gap above the tolerance.", Status.STALLED)
# The objective, gap, δ, δ̃ and rounding floor. The multipliers follow them in a row of `figures`.
FIGURES = 5


class Outcome(NamedTuple):
    """The arrays have a first axis over the problems."""

    kind: ObjectiveKind
    limit_names: tuple[str, ...]
    covariance: Array
    figures: Array
    iterations: Array
    status: Array
    messages: list[str]
    table: Callable[[], Array]  # of the history
    kept: Array | None = None

    def result(self, shape: tuple[int, ...], optimizer: str, seconds: float) -> Result:
        figures = read_only(self.figures).reshape(*shape, -1)
        own = figures[..., :FIGURES]
        objective, gap, delta, delta_tilde, floor = (
            np.moveaxis(own, -1, 0) if shape else own.tolist()
        )
        iterations = read_only(self.iterations).reshape(shape)
        return Result(
            covariance=read_only(self.covariance).reshape(shape + self.covariance.shape[1:]),
            objective=objective,
            objective_kind=self.kind,
            gap=gap,
            status=read_only(self.status).reshape(shape)[()],
            iterations=iterations if shape else iterations.item(),
            seconds=seconds,
            optimizer=optimizer,
            message=" ".join(dict.fromkeys(filter(None, self.messages))),
            rounding_floor=floor,
            delta=delta,
            delta_tilde=delta_tilde,
            multipliers=figures[..., FIGURES:],
            limit_names=self.limit_names,
            history=History(self.table, shape, self.kept),
        )


def joined(singles: Sequence[Outcome]) -> Outcome:
    """The outcome of a batch from that of each of its problems."""
    if len(singles) == 1:
        return singles[0]
    tables = [single.table() for single in singles]
    table = np.concatenate(tables)
    table[:, 0] = np.repeat(np.arange(len(tables)), list(map(len, tables)))

    def column(name: str) -> Array:
        return np.concatenate([getattr(single, name) for single in singles])

    return singles[0]._replace(
        covariance=column("covariance"),
        figures=column("figures"),
        iterations=column("iterations"),
        status=column("status"),
        messages=[message for single in singles for message in single.messages],
        table=lambda: table,
    )


def verdict(value: float, gap: float, tolerance: float) -> Notice | None:
    """The ending that a covariance's own figures call for, if any."""
    if not math.isfinite(value + gap):
        return Notice("The objective was not finite.", Status.FAILED)
    return CONVERGED if within(value, gap, tolerance) else None


def credited(ending: Notice, gap: float, rounding_floor: float) -> Notice:
    """A run that only rounding kept from converging has converged."""
    if ending.status in (Status.CONVERGED, Status.FAILED) or not gap <= rounding_floor:
        return ending
    return Notice("The gap is above the tolerance, but within rounding error.", Status.CONVERGED)


class Log:
    """The iterates of one problem."""

    def __init__(self, objective: Objective, budget: Budget) -> None:
        self.objective, self.budget = objective, budget
        self.latest: Evaluation | None = None
        self.rows: list[tuple[Batched, ...]] = []
        self.kept: list[Array] = []
        self.messages: list[str] = []

    def record(self, value: Batched, gap: Batched, delta: Batched, delta_tilde: Batched) -> None:
        """Add a row of `History.COLUMNS`."""
        row = (0, len(self.rows) + 1, self.budget.seconds(), value, gap, delta, delta_tilde)
        self.rows.append(row)

    def add(self, at: Evaluation) -> Notice | None:
        """Book an iterate, and say why the run ends with it, if it does."""
        self.latest = replace(at, covariance=at.covariance.copy())  # the optimizer may reuse it
        self.record(at.value, at.gap, at.delta, at.delta_tilde)
        if self.budget.keep_iterates:
            self.kept.append(self.latest.covariance)
        ending = verdict(float(at.value), float(at.gap), self.budget.tolerance)
        return ending or self.budget.ending(len(self.rows))

    def closed(self, ending: Notice) -> Outcome:
        problem = self.objective.problem
        if self.latest is None:
            self.add(self.objective.evaluate(problem.equal_power()))
            failure = f"{ending.message} With no iterate, this is equal power."
            return self.closed(Notice(failure, Status.FAILED))
        at, names, table = self.latest, problem.feasible.names, np.array(self.rows, float)
        ending = credited(ending, float(at.gap), float(at.rounding_floor))
        return Outcome(
            self.objective.kind,
            names,
            np.array([at.covariance], complex),
            figures_of(at, len(names))[None],
            np.array([len(table)]),
            np.array([ending.status], object),
            [*self.messages, ending.message],
            lambda: table,
            np.array(self.kept) if self.kept else None,
        )


def figures_of(at: Evaluation, limits: int) -> Array:
    """A row of `Outcome.figures`, or one for each problem of a batch."""
    rows = np.empty((*np.shape(at.value), FIGURES + limits))
    for i, figure in enumerate((at.value, at.gap, at.delta, at.delta_tilde, at.rounding_floor)):
        rows[..., i] = figure
    rows[..., FIGURES:] = np.nan if at.multipliers is None else at.multipliers
    return rows
