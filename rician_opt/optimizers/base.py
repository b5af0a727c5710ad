"""The interface that every algorithm implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array, Batched, Index, Mask
from rician_opt.objectives.approximant import approximant
from rician_opt.objectives.base import Evaluation, Objective
from rician_opt.objectives.sample_average import SampleAverageRate
from rician_opt.optimizers.result import Status
from rician_opt.problems.problem import Problem


@dataclass(frozen=True)
class Notice:
    """A sentence for `Result.message`. With a status, it also ends the run."""

    message: str
    status: Status | None = None


class Proposal(NamedTuple):
    """One iteration of a vectorised optimizer, whose covariances are formed only when needed."""

    where: Index  # positions in the flat batch; 0 for a single problem
    ready: Mask  # where the optimizer expects to have converged
    estimates: tuple[Batched, Batched, Batched]  # of the objective, δ and δ̃, for the history
    evaluate: Callable[[Mask], Evaluation]  # scores the problems that a mask picks


Step: TypeAlias = Array | Evaluation | Notice | Proposal


@dataclass(frozen=True, kw_only=True)
class Optimizer(ABC):
    """An algorithm and its settings. A subclass needs only `iterate`.

    `solve` does the rest: it scores and checks each iterate, keeps the history and the budget,
    stops when the gap is under `tolerance` (in bits; relative for rates below 1 bit), and loops
    over a batch.
    """

    tolerance: float = 1e-8
    max_iterations: int = 1000
    max_seconds: float | None = None

    name: ClassVar[str] = ""

    def __post_init__(self) -> None:
        validation.number("tolerance", self.tolerance, positive=True)
        validation.count("max_iterations", self.max_iterations)
        if self.max_seconds is not None:
            validation.number("max_seconds", self.max_seconds, positive=True)

    def check(self, problem: Problem) -> None:  # noqa: B027 (taking every problem is the default)
        """Raise `UnsupportedProblemError`, with the reason and an alternative, to decline."""

    def objective(self, problem: Problem) -> Objective:
        """What to maximise: by default Ī for a Gaussian law, and otherwise the sample average."""
        if problem.whitened.joint:
            return approximant(problem)
        return SampleAverageRate(problem)

    def _vectorizes(self, problem: Problem) -> bool:
        """Whether `iterate` takes this as a flat batch, and yields `Proposal`s."""
        return False

    @abstractmethod
    def iterate(self, problem: Problem, objective: Objective) -> Iterator[Step]:
        """Yield feasible covariances for one problem, for as long as there is progress to make.

        Yielding `objective.evaluate(q)` in place of `q` spares the driver that evaluation.
        """
