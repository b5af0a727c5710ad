"""How a benchmark is timed, checked and stated."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Literal


@dataclass(frozen=True)
class Row:
    """One measured figure. `sense` says whether it should be at least, or at most, `target`."""

    work: str
    beside: str
    figure: float
    sense: Literal["faster", "the time", "GB"]
    target: float | None
    seconds: tuple[float, ...] = ()  # ours, and the other's
    gap: float | None = None  # the largest among the answers, in bits
    correct: bool = True

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return self.figure >= self.target if self.sense == "faster" else self.figure <= self.target


def race(*contenders: Callable[[], object], budget: float) -> tuple[float, ...]:
    """Each contender's median time for one call, after a warm-up, over about `budget` seconds.

    They take turns, so that a change in the machine's speed meets them all. A turn lasts at
    least 50 ms, so that a short call is timed with warm caches, as in a sweep.
    """
    for contender in contenders:
        contender()
    times: list[list[float]] = [[] for _ in contenders]
    deadline, turns = perf_counter() + budget, 0
    while turns < 3 or perf_counter() < deadline:
        turns += 1
        for contender, own in zip(contenders, times, strict=True):
            turn_ends = perf_counter() + 0.05
            while (start := perf_counter()) < turn_ends:
                contender()
                own.append(perf_counter() - start)
    return tuple(statistics.median(own) for own in times)
