"""A confidence interval for the true ergodic capacity."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from rician_opt.evidence.replication import loss_replicates, margin
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array, Batched, Mask, frozen
from rician_opt.numerics.streams import Seed, shared, substream
from rician_opt.objectives.ergodic import REPLICATES, rate_gain, replicate_rates
from rician_opt.objectives.sample_average import default_samples
from rician_opt.optimizers.registry import solve
from rician_opt.optimizers.saa import SampleAverage
from rician_opt.problems.problem import Problem, check_problem
from rician_opt.runtime.parallel import thread_map

MAX_GROWTH = 32
# The share of the width that the loss term may take.
LOSS_SHARE = 0.25
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class CapacityInterval:
    """low ≤ I(covariance) ≤ capacity ≤ high, in bit/s/Hz, with 95 % confidence.

    `converged` is false where the budget ended before the width reached the tolerance; the
    interval holds all the same. `samples` counts every draw made.
    """

    low: Batched
    high: Batched
    covariance: Array = field(repr=False)
    converged: Mask
    samples: Batched
    message: str

    @property
    def width(self) -> Batched:
        return self.high - self.low


def capacity(
    problem: Problem,
    tolerance: float = 0.005,
    seed: Seed = 0,
    *,
    max_seconds: float = 120.0,
    max_samples: int | None = None,
    progress: Callable[[float, float], None] | None = None,
    threads: int | None = None,
) -> CapacityInterval:
    """Sample until the 95 % interval for max I(Q) is at most `tolerance` bits wide.

    The budget, `max_seconds` and `max_samples`, is for each problem of a batch, and a first
    round always runs. `progress(share_done, width)` is called after each round.
    A batch shares its draws, and its problems run on `threads` threads.
    For a `SampledChannel` the bounds are certain, but about those samples alone.
    """
    check_problem(problem)
    tolerance = validation.number("tolerance", tolerance, positive=True)
    max_seconds = validation.number("max_seconds", max_seconds, positive=True)
    most = math.inf if max_samples is None else validation.count("max_samples", max_samples)
    stream = substream(shared(seed) if problem.batch_shape else seed, "capacity")
    meter = _Meter(problem.size, tolerance, progress)

    def bound(index: int) -> tuple[Batched, Batched, Array, int]:
        single, report = problem.take(index), partial(meter.report, index)
        if not single.whitened.measured:
            return _Sampler(single, tolerance, stream, most).narrow(max_seconds, report)
        result = solve(single, SampleAverage(tolerance=min(tolerance, 1e-6)))
        report(float(result.gap))
        return result.objective, result.objective + result.gap, result.covariance, 0

    parts = thread_map(bound, range(problem.size), threads)
    low, high, covariance, samples = (
        frozen(np.reshape(column, problem.batch_shape + np.shape(column[0])))
        for column in zip(*parts, strict=True)
    )
    messages = []
    if problem.whitened.measured:
        messages.append("This is the capacity of the samples' own law, not of new samples.")
    if not np.all(converged := high - low <= tolerance):
        messages.append(
            f"The budget ended at a width of {np.max(high - low):.2g} bit, above the tolerance of "
            f"{tolerance:g}. The interval holds; raise max_seconds or max_samples to narrow it."
        )
    return CapacityInterval(
        low, high, np.asarray(covariance), converged, samples, " ".join(messages)
    )


class _Meter:
    """The progress of a batch, whose problems report from several threads."""

    def __init__(
        self, size: int, tolerance: float, progress: Callable[[float, float], None] | None
    ) -> None:
        self.shares, self.tolerance, self.progress = np.zeros(size), tolerance, progress
        self.lock = threading.Lock()

    def report(self, index: int, width: float) -> None:
        if self.progress:
            with self.lock:  # the work grows as 1 / width²
                self.shares[index] = (self.tolerance / max(width, self.tolerance)) ** 2
                self.progress(float(self.shares.mean()), width)


class _Cost(NamedTuple):
    """A round's draws per replicate, and the seconds and draws that it took in all."""

    size: int
    seconds: float
    draws: int


class _Sampler:
    """C = I(Q) + (C - I(Q)) for a candidate Q. Each term has its own fresh samples.

    The second term, the loss, needs an optimisation per replicate but few samples, and is
    settled first. The first, the level, is cheap per sample but noisy, and takes the rest.
    """

    candidate: Array
    level: Array
    level_size: int
    loss: Array

    def __init__(
        self, problem: Problem, tolerance: float, seed: np.random.SeedSequence, max_samples: float
    ) -> None:
        self.problem, self.tolerance, self.seed = problem, tolerance, seed
        self.max_samples, self.spent = max_samples, 0

    def narrow(
        self, max_seconds: float, report: Callable[[float], None]
    ) -> tuple[float, float, Array, int]:
        self.deadline = perf_counter() + max_seconds
        size = int(max(min(default_samples(self.problem) / 64, self.max_samples / 128), 2))
        cost = self._draw_loss(size)
        while (loss := self.loss.mean() + margin(self.loss)) > LOSS_SHARE * self.tolerance:
            # The bound's bias falls as 1 / size. Half of what is left is kept for the level.
            larger = self._next_size(cost, cost.size * loss / (LOSS_SHARE * self.tolerance), 0.5)
            if larger <= cost.size:
                break
            report(loss)
            cost = self._draw_loss(larger)

        self.level, self.level_size = np.zeros(REPLICATES), 0
        cost, room = self._draw_level(size), max(self.tolerance - loss, 0.2 * loss)
        while True:
            upper = self.level + self.loss
            low = max(self.level.mean() - margin(self.level), 0.0) * (1 - ROUNDING)
            high = (upper.mean() + margin(upper)) * (1 + ROUNDING)
            report(high - low)
            shortfall = (2 * margin(self.level) / (room + 1e-300)) ** 2 - 1
            size = self._next_size(cost, self.level_size * max(shortfall, 0.25), 1.0)
            if high - low <= self.tolerance or shortfall < -0.5 or size < self.level_size / 8:
                return low, high, self.candidate, self.spent
            cost = self._draw_level(size)

    def _next_size(self, last: _Cost, wanted: float, share: float) -> int:
        """A power of two, for Sobol points: as wanted, or as `share` of the budget allows."""
        seconds, draws = self.deadline - perf_counter(), self.max_samples - self.spent
        most = last.size * min(
            share * seconds / last.seconds, share * draws / last.draws, MAX_GROWTH
        )
        return (
            0 if most < 1 else 2 ** min(math.ceil(math.log2(max(wanted, 1))), int(math.log2(most)))
        )

    def _draw_loss(self, size: int) -> _Cost:
        """A new candidate, and the bound on its loss."""
        started, seed = perf_counter(), substream(self.seed, "loss", self.spent)
        self.candidate = self._train(size * REPLICATES, seed)
        self.loss = loss_replicates(self.problem, self.candidate, size, seed, 0.03 * self.tolerance)
        return self._charge(size, started, 3 * size * REPLICATES)

    def _draw_level(self, size: int) -> _Cost:
        """Add `size` draws to each replicate of the candidate's rate."""
        started, seed = perf_counter(), substream(self.seed, "level", self.spent)
        rates = replicate_rates(self.problem, self.candidate, size * REPLICATES, seed)[0]
        self.level_size += size
        self.level += (rates - self.level) * (size / self.level_size)
        return self._charge(size, started, size * REPLICATES)

    def _charge(self, size: int, started: float, draws: int) -> _Cost:
        self.spent += draws
        return _Cost(size, perf_counter() - started, draws)

    def _train(self, samples: int, seed: np.random.SeedSequence) -> Array:
        """The better of two optima. On large arrays, that of Ī beats any affordable sample's."""
        optimizer = SampleAverage(samples=samples, seed=seed, tolerance=0.01 * self.tolerance)
        sampled = solve(self.problem, optimizer).covariance
        if not self.problem.whitened.joint:
            return sampled
        large_system = solve(self.problem).covariance
        lead = rate_gain(self.problem, sampled, large_system, samples=samples, seed=seed)
        return sampled if lead.value > 0 else large_system
