"""What a run may spend, and the clock that it runs against."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

from rician_opt.numerics.batches import Batched, Mask
from rician_opt.optimizers.result import Notice, Status


@dataclass
class Budget:
    """The iterations are each problem's own, and the seconds are the whole batch's."""

    tolerance: float
    max_iterations: int
    max_seconds: float | None
    keep_iterates: bool = False
    origin: float = field(default_factory=perf_counter)

    def seconds(self) -> float:
        return perf_counter() - self.origin

    def seconds_left(self) -> float:
        return math.inf if self.max_seconds is None else self.max_seconds - self.seconds()

    def is_spent(self, iterations: Batched) -> Mask:
        return iterations >= (0 if self.seconds_left() < 0 else self.max_iterations)

    def ending(self, iterations: int) -> Notice | None:
        """Why a problem has to stop after so many iterations, if it has to."""
        if self.seconds_left() < 0:
            return Notice(f"Stopped at max_seconds = {self.max_seconds}.", Status.TIME_LIMIT)
        if iterations >= self.max_iterations:
            limit = f"Stopped at max_iterations = {self.max_iterations}."
            return Notice(limit, Status.ITERATION_LIMIT)
        return None

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work that is no part of the optimizer's time, on a single problem."""
        stopped = perf_counter()
        yield
        self.origin += perf_counter() - stopped
