"""The books of one run: each problem's latest covariance, its figures, status and history."""

from collections.abc import Sequence

import numpy as np

from rician_opt.feasible.base import FeasibleSet
from rician_opt.numerics.batches import Array, Batched, Index, frozen, read_only
from rician_opt.objectives.base import Evaluation, ObjectiveKind
from rician_opt.optimizers.result import History, Result, Status

_STATUSES = np.array(list(Status), dtype=object)
CODES = {status: code for code, status in enumerate(Status)}
RUNNING = -1


class Ledger:
    """The state of `size` problems. An index holds positions, or is 0 for a single problem."""

    def __init__(self, size: int, feasible: FeasibleSet, kind: ObjectiveKind) -> None:
        self.kind, self.limit_names = kind, feasible.names
        self.covariance = np.empty((size, feasible.n_tx, feasible.n_tx), complex)
        self.multipliers = np.empty((size, len(feasible.names)))
        self.figures = np.empty((5, size))  # objective, gap, δ, δ̃, rounding floor
        self.iterations = np.zeros(size, int)
        self.codes = np.full(size, RUNNING)
        self.rows: list[Array] = []
        self.kept: list[Array] = []
        self.messages: list[str] = []

    def log(self, index: Index, seconds: float, *figures: Batched) -> None:
        """Add a row of `History.COLUMNS` for each problem."""
        row: tuple[Batched, ...] = (index, self.iterations[index], seconds, *figures)
        single = not isinstance(index, np.ndarray)
        self.rows.append(np.array([row]) if single else np.column_stack(np.broadcast_arrays(*row)))

    def store(self, index: Index, at: Evaluation) -> None:
        self.covariance[index] = at.covariance
        self.multipliers[index] = np.nan if at.multipliers is None else at.multipliers
        figures = (at.value, at.gap, at.delta, at.delta_tilde, at.rounding_floor)
        for row, figure in zip(self.figures, figures, strict=True):
            row[index] = figure

    def close(self, status: Status) -> None:
        """End whatever still runs, and credit those that only rounding kept from converging."""
        if not np.count_nonzero(self.codes != CODES[Status.CONVERGED]):
            return
        self.codes[self.codes == RUNNING] = CODES[status]
        failed = self.codes == CODES[Status.FAILED]
        short = (self.codes != CODES[Status.CONVERGED]) & ~failed
        at_floor = short & (self.figures[1] <= self.figures[4])
        if at_floor.any():
            self.codes[at_floor] = CODES[Status.CONVERGED]
            self.messages.append("The gap is above the tolerance, but within rounding error.")


def assemble(
    ledgers: Sequence[Ledger], shape: tuple[int, ...], optimizer: str, seconds: float
) -> Result:
    """One result from the ledgers of consecutive parts of a batch."""
    tables, start = [], 0
    for ledger in ledgers:
        tables.append(np.concatenate(ledger.rows, dtype=float))
        tables[-1][:, 0] += start
        start += len(ledger.codes)

    def joined(parts: list[Array], axis: int = 0) -> Array:
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)

    def shaped(flat: Array) -> Batched:
        return frozen(flat.reshape(shape))

    figures = joined([ledger.figures for ledger in ledgers], 1)
    objective, gap, delta, delta_tilde, floor = map(shaped, figures)
    covariance, kept = joined([ledger.covariance for ledger in ledgers]), ledgers[0].kept
    statuses = read_only(_STATUSES[joined([ledger.codes for ledger in ledgers])])
    return Result(
        covariance=read_only(covariance.reshape(shape + covariance.shape[1:])),
        objective=objective,
        objective_kind=ledgers[0].kind,
        gap=gap,
        status=statuses.reshape(shape)[()],
        iterations=shaped(joined([ledger.iterations for ledger in ledgers])),
        seconds=seconds,
        optimizer=optimizer,
        message=" ".join(dict.fromkeys(m for ledger in ledgers for m in ledger.messages)),
        rounding_floor=floor,
        delta=delta,
        delta_tilde=delta_tilde,
        multipliers=read_only(joined([each.multipliers for each in ledgers]).reshape(*shape, -1)),
        limit_names=ledgers[0].limit_names,
        history=History(joined(tables), shape, np.array(kept) if kept else None),
    )
