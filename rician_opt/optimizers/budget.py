"""What a run may spend, and the clock that it runs against."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from time import perf_counter

from rician_opt.numerics.batches import Batched, Mask
from rician_opt.optimizers.result import Notice, Status
from rician_opt.runtime.stopping import GRACE_SECONDS, interrupted, time_limit


@dataclass
class Budget:
    """The iterations are each problem's own, and the seconds are the whole batch's."""

    tolerance: float
    max_iterations: int
    max_seconds: float | None
    keep_iterates: bool = False
    origin: float = field(default_factory=lambda: perf_counter())
    paused_at: float | None = None

    def seconds(self) -> float:
        return (self.paused_at or perf_counter()) - self.origin

    def seconds_left(self) -> float:
        return math.inf if self.max_seconds is None else self.max_seconds - self.seconds()

    def limit(self) -> AbstractContextManager[None]:
        """An iteration that is under way when the budget ends has a little longer to finish."""
        return time_limit(lambda: self.seconds_left() + GRACE_SECONDS)

    def is_spent(self, iterations: Batched) -> Mask:
        return iterations >= (0 if self.seconds_left() < 0 else self.max_iterations)

    def ending(self, iterations: int) -> Notice | None:
        """Why a problem has to stop after so many iterations, if it has to."""
        if self.seconds_left() < 0:
            return self.out_of_time()
        if iterations >= self.max_iterations:
            limit = f"Stopped at max_iterations = {self.max_iterations}."
            return Notice(limit, Status.ITERATION_LIMIT)
        return None

    def out_of_time(self) -> Notice:
        cause = "by Ctrl-C" if interrupted() else f"at max_seconds = {self.max_seconds}"
        return Notice(f"Stopped {cause}.", Status.TIME_LIMIT)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work that is no part of the optimizer's time, on a single problem."""
        self.paused_at = stopped = perf_counter()
        try:
            yield
        finally:
            self.origin, self.paused_at = self.origin + perf_counter() - stopped, None
