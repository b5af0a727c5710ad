"""The one loop that runs every optimizer: scoring, checks, budget, history and batches."""

from time import perf_counter

import numpy as np

from rician_opt.errors import InputError
from rician_opt.numerics.batches import Array, Index, anywhere, choose, pick
from rician_opt.numerics.linalg import hermitian_part
from rician_opt.objectives.base import Evaluation, Objective
from rician_opt.optimizers.base import Notice, Optimizer, Proposal
from rician_opt.optimizers.continuation import is_sweep
from rician_opt.optimizers.ledger import CODES, RUNNING, Ledger, assemble
from rician_opt.optimizers.result import Result, Status
from rician_opt.optimizers.users import with_users
from rician_opt.problems.problem import Problem
from rician_opt.runtime.parallel import thread_map

# How far an iterate may stray from the feasible set, as a share of the power.
FEASIBILITY_TOLERANCE = 1e-7
# Matrix entries in one chunk of a vectorised batch.
CHUNK_ENTRIES = 2**15
SWEEP_ENTRIES = 2**22


def run(
    problem: Problem, optimizer: Optimizer, keep_iterates: bool = False, threads: int | None = None
) -> Result:
    if keep_iterates and problem.batch_shape:
        raise InputError("keep_iterates needs a single problem; solve the batch's one at a time")
    optimizer.check(problem)
    clock = _Clock()

    def work(index: Index) -> Ledger:
        return _drive(problem.take(index), optimizer, clock, keep_iterates=False)

    if not problem.batch_shape:
        ledgers = [_drive(problem, optimizer, clock, keep_iterates)]
    elif optimizer._vectorizes(problem):
        ledgers = thread_map(work, _chunks(problem), threads)
    else:
        ledgers = [work(index) for index in range(problem.size)]
    name = optimizer.name or type(optimizer).__name__
    result = assemble(ledgers, problem.batch_shape, name, clock.seconds())
    return with_users(result, problem, optimizer.objective)


def _chunks(problem: Problem) -> list[Array]:
    # One channel at many SNRs stays together where it can, since its problems share work.
    entries = SWEEP_ENTRIES if is_sweep(problem) else CHUNK_ENTRIES
    most = max(entries // (max(problem.n_rx, problem.n_tx) * problem.n_tx), 1)
    parts = -(-problem.size // most)
    if 1 < parts < problem.size:
        parts += parts % 2  # so that threads finish together
    return np.array_split(np.arange(problem.size), parts)


class _Clock:
    def __init__(self) -> None:
        self.origin = perf_counter()

    def seconds(self) -> float:
        return perf_counter() - self.origin


def _drive(problem: Problem, optimizer: Optimizer, clock: _Clock, keep_iterates: bool) -> Ledger:
    objective = optimizer.objective(problem)
    ledger = Ledger(problem.size, problem.feasible, objective.kind)
    ending = Notice("The optimizer stopped with its gap above the tolerance.", Status.STALLED)
    for raw in optimizer.iterate(problem, objective):
        step = raw if isinstance(raw, (Proposal, Notice)) else _checked(raw, objective)
        if isinstance(step, Proposal):
            _advance(ledger, step, optimizer, clock, keep_iterates)
            if RUNNING not in ledger.codes:
                break
        elif step.status is None:
            ledger.messages.append(step.message)
        else:
            ending = step
            break
    if not ledger.rows:
        _advance(
            ledger,
            _scored(objective.evaluate(problem.equal_power())),
            optimizer,
            clock,
            keep_iterates,
        )
        ledger.codes[:] = RUNNING
        ending = Notice(f"{ending.message} With no iterate, this is equal power.", Status.FAILED)
    if anywhere(ledger.codes != CODES[Status.CONVERGED]):
        _explain(ledger, ending, optimizer)
    return ledger


def _advance(
    ledger: Ledger, step: Proposal, optimizer: Optimizer, clock: _Clock, keep_iterates: bool
) -> None:
    """Book one iteration, and close the problems that have converged or spent their budget."""
    index = step.where
    live = ledger.codes[index] == RUNNING
    ledger.iterations[index] += live
    seconds = clock.seconds()
    late = optimizer.max_seconds is not None and seconds > optimizer.max_seconds
    spent = ledger.iterations[index] >= (0 if late else optimizer.max_iterations)
    ready = live & (step.ready | spent)

    waiting = live ^ ready
    if keep_iterates and waiting:
        at = step.evaluate(waiting)
        clock.origin += clock.seconds() - seconds  # the optimizer did not ask for this
        ledger.kept.append(at.covariance)
        ledger.log(index, seconds, at.value, at.gap, at.delta, at.delta_tilde)
    elif anywhere(waiting):
        value, *scalars = (pick(estimate, waiting) for estimate in step.estimates)
        ledger.log(pick(index, waiting), seconds, value, np.nan, *scalars)

    if anywhere(ready):
        at, index = step.evaluate(ready), pick(index, ready)
        ledger.store(index, at)
        ledger.log(index, clock.seconds(), at.value, at.gap, at.delta, at.delta_tilde)
        if keep_iterates:
            ledger.kept.append(at.covariance.copy())
        limit = CODES[Status.TIME_LIMIT if late else Status.ITERATION_LIMIT]
        code = choose(pick(spent, ready), limit, RUNNING)
        code = choose(at.within(optimizer.tolerance), CODES[Status.CONVERGED], code)
        ledger.codes[index] = choose(np.isfinite(at.value + at.gap), code, CODES[Status.FAILED])


def _checked(step: Array | Evaluation, objective: Objective) -> Proposal | Notice:
    """An optimizer's iterate, scored, or the reason why it cannot be."""
    problem = objective.problem
    q = np.asarray(step.covariance if isinstance(step, Evaluation) else step)
    if q.shape != (problem.n_tx, problem.n_tx) or q.dtype.kind not in "iufc":
        fault = f"is not a {problem.n_tx}×{problem.n_tx} matrix of numbers (shape {q.shape})"
    elif not np.isfinite(q).all():
        fault = "holds NaN or infinity"
    else:
        name, worst = max(problem.feasible.violations(q).items(), key=lambda item: item[1].excess)
        if worst.excess <= FEASIBILITY_TOLERANCE:
            if isinstance(step, Evaluation):
                return _scored(step)
            return _scored(objective.evaluate(hermitian_part(q + 0j)))
        fault = f"breaks the {name} constraint by {worst.excess:.2g} of {worst.unit}"
    return Notice(f"An iterate {fault}, and was discarded.", Status.FAILED)


def _scored(at: Evaluation) -> Proposal:
    return Proposal(0, np.True_, (at.value, at.delta, at.delta_tilde), lambda _: at)


def _explain(ledger: Ledger, ending: Notice, optimizer: Optimizer) -> None:
    """Close the run, and give the reason for each status that is not "converged"."""
    status = ending.status or Status.STALLED
    reasons = {
        Status.FAILED: "The objective was not finite.",
        Status.ITERATION_LIMIT: f"Stopped at max_iterations = {optimizer.max_iterations}.",
        Status.TIME_LIMIT: f"Stopped at max_seconds = {optimizer.max_seconds}.",
        status: ending.message,
    }
    ledger.close(status)
    ledger.messages += [text for reason, text in reasons.items() if CODES[reason] in ledger.codes]
