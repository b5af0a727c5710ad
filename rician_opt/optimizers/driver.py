"""The loop that runs an optimizer on one problem: scoring, checks, budget and history."""

import numpy as np

from rician_opt.errors import InputError
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import hermitian_part
from rician_opt.objectives.base import Evaluation, Objective
from rician_opt.optimizers.base import Optimizer, budget_of
from rician_opt.optimizers.budget import Budget
from rician_opt.optimizers.outcome import STALLED, Log, Outcome, joined
from rician_opt.optimizers.result import Notice, Result, Status
from rician_opt.optimizers.users import with_users
from rician_opt.problems.problem import Problem
from rician_opt.runtime.parallel import checkpoint

# How far an iterate may stray from the feasible set, as a share of the power.
FEASIBILITY_TOLERANCE = 1e-7


def run(
    problem: Problem, optimizer: Optimizer, keep_iterates: bool = False, threads: int | None = None
) -> Result:
    if keep_iterates and problem.batch_shape:
        raise InputError("keep_iterates needs a single problem; solve the batch's one at a time")
    optimizer.check(problem)
    budget = budget_of(optimizer, keep_iterates)
    if optimizer._solves_batches():
        outcome = optimizer._solve_batch(problem, budget, threads if problem.batch_shape else 1)
    else:
        outcome = joined([drive(problem.take(i), optimizer, budget) for i in range(problem.size)])
    name = optimizer.name or type(optimizer).__name__
    result = outcome.result(problem.batch_shape, name, budget.seconds())
    return with_users(result, problem, optimizer.objective)


def drive(problem: Problem, optimizer: Optimizer, budget: Budget) -> Outcome:
    objective = optimizer.objective(problem)
    log = Log(objective, budget)
    for raw in optimizer.iterate(problem, objective):
        checkpoint()
        step = raw if isinstance(raw, Notice) else _checked(raw, objective)
        if isinstance(step, Evaluation):
            if ending := log.add(step):
                return log.closed(ending)
        elif step.status:
            return log.closed(step)
        else:
            log.messages.append(step.message)
    return log.closed(STALLED)


def _checked(step: Array | Evaluation, objective: Objective) -> Evaluation | Notice:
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
                return step
            return objective.evaluate(hermitian_part(q + 0j))
        fault = f"breaks the {name} constraint by {worst.excess:.2g} of {worst.unit}"
    return Notice(f"An iterate {fault}, and was discarded.", Status.FAILED)
