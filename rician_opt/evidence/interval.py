"""A confidence interval for the true ergodic capacity."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from rician_opt import validation
from rician_opt.channels import SampledChannel
from rician_opt.channels.gaussian import Seed, substream
from rician_opt.evidence.replication import loss_replicates, margin
from rician_opt.linalg import Array, Batched, frozen
from rician_opt.objectives.ergodic import REPLICATES, rate_gain, replicate_rates
from rician_opt.objectives.sample_average import default_samples
from rician_opt.optimizers.registry import solve
from rician_opt.optimizers.saa import SampleAverage
from rician_opt.problem import Problem, check_problem

MAX_GROWTH = 32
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
    converged: Batched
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
) -> CapacityInterval:
    """Sample until the 95 % interval for max I(Q) is at most `tolerance` bits wide.

    The budget, `max_seconds` and `max_samples`, is for each problem of a batch, and a first
    round always runs. `progress(share_done, width)` is called after each round.
    For a `SampledChannel` the bounds are certain, but about those samples alone.
    """
    check_problem(problem)
    tolerance = validation.number("tolerance", tolerance, positive=True)
    max_seconds = validation.number("max_seconds", max_seconds, positive=True)
    most = math.inf if max_samples is None else validation.count("max_samples", max_samples)
    stream, parts = substream(seed, "capacity"), []
    for index in range(problem.size):

        def report(width: float, index: int = index) -> None:
            if progress:  # the work grows as 1 / width²
                progress((index + (tolerance / max(width, tolerance)) ** 2) / problem.size, width)

        single = problem._take(index)
        if isinstance(single.channel, SampledChannel):
            result = solve(single, SampleAverage(tolerance=min(tolerance, 1e-6)))
            parts.append((result.objective, result.objective + result.gap, result.covariance, 0))
            report(result.gap)
        else:
            parts.append(_Sampler(single, tolerance, stream, most).narrow(max_seconds, report))

    low, high, covariance, samples = (
        frozen(np.reshape(column, problem.batch_shape + np.shape(column[0])))
        for column in zip(*parts, strict=True)
    )
    messages = []
    if isinstance(problem.channel, SampledChannel):
        messages.append("This is the capacity of the samples' own law, not of new samples.")
    if not np.all(converged := high - low <= tolerance):
        messages.append(
            f"The budget ended at a width of {np.max(high - low):.2g} bit, above the tolerance of "
            f"{tolerance:g}. The interval holds; raise max_seconds or max_samples to narrow it."
        )
    return CapacityInterval(low, high, covariance, converged, samples, " ".join(messages))


class _Sampler:
    """C = I(Q) + (C - I(Q)) for a candidate Q. Each term has its own fresh samples.

    The first, the level, is cheap per sample but noisy. The second, the loss, needs an
    optimisation per replicate but few samples. Each round enlarges the one that is wider.
    """

    candidate: Array
    level: Array
    loss: Array

    def __init__(
        self, problem: Problem, tolerance: float, seed: np.random.SeedSequence, max_samples: float
    ) -> None:
        self.problem, self.tolerance, self.seed = problem, tolerance, seed
        self.max_samples, self.spent = max_samples, 0
        self.sizes: dict[str, int] = {}  # draws per replicate
        self.costs: dict[str, tuple[float, int]] = {}  # seconds and draws, in the last round

    def narrow(
        self, max_seconds: float, report: Callable[[float], None]
    ) -> tuple[float, float, Array, int]:
        deadline = perf_counter() + max_seconds
        size = int(max(min(default_samples(self.problem) / 64, self.max_samples / 128), 2))
        self._draw("loss", size)
        self._draw("level", size)
        while True:
            upper = self.level + self.loss
            low = max(self.level.mean() - margin(self.level), 0.0) * (1 - ROUNDING)
            high = (upper.mean() + margin(upper)) * (1 + ROUNDING)
            report(high - low)
            if high - low <= self.tolerance:
                break
            loss = self.loss.mean() + margin(self.loss)
            if loss > max(0.4 * self.tolerance, 2 * margin(self.level)):
                term, wanted = "loss", loss / (0.3 * self.tolerance)
            else:
                room = max(self.tolerance - loss, 0.5 * self.tolerance)
                term, wanted = "level", (2 * margin(self.level) / room) ** 2
            growth = self._affordable(term, wanted, deadline - perf_counter())
            if growth < 2:
                break
            self._draw(term, self.sizes[term] * growth)
            if term == "loss":  # the candidate has changed
                self._draw("level", self.sizes["level"])
        return low, high, self.candidate, self.spent

    def _affordable(self, term: str, wanted: float, seconds_left: float) -> int:
        """The power of two by which to enlarge a term: as wanted, or as the budget allows."""
        seconds, draws = self.costs[term]
        also_seconds, also_draws = self.costs["level"] if term == "loss" else (0, 0)
        most = min(
            (seconds_left - also_seconds) / seconds,
            (self.max_samples - self.spent - also_draws) / draws,
            MAX_GROWTH,
        )
        return 2 ** min(math.ceil(math.log2(max(wanted, 2))), math.floor(math.log2(max(most, 1))))

    def _draw(self, term: str, size: int) -> None:
        started, seed = perf_counter(), substream(self.seed, term, self.spent)
        draws = size * REPLICATES
        if term == "level":
            self.level = replicate_rates(self.problem, self.candidate, draws, seed)[0]
        else:
            self.candidate = self._train(draws, seed)
            slack = 0.03 * self.tolerance
            self.loss = loss_replicates(self.problem, self.candidate, size, seed, slack)
            draws *= 3
        self.sizes[term], self.costs[term] = size, (perf_counter() - started, draws)
        self.spent += draws

    def _train(self, samples: int, seed: np.random.SeedSequence) -> Array:
        """The better of two optima. On large arrays, that of Ī beats any affordable sample's."""
        optimizer = SampleAverage(samples=samples, seed=seed, tolerance=0.01 * self.tolerance)
        sampled, large_system = solve(self.problem, optimizer), solve(self.problem)
        pair = sampled.covariance, large_system.covariance
        return (
            pair[0]
            if rate_gain(self.problem, *pair, samples=samples, seed=seed).value > 0
            else pair[1]
        )
