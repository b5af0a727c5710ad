"""The figures that `solve` reports beside its result, by their names in --json and --out."""

import math
from typing import Any

import numpy as np

from rician_opt.evidence.outage import EVENTS, FEWER_EVENTS, USUAL_ENTRIES, outage_rate
from rician_opt.evidence.perfect import perfect_csit_rate
from rician_opt.numerics.batches import Array
from rician_opt.objectives.base import ObjectiveKind
from rician_opt.objectives.ergodic import Estimate, rate_gain, replicate_rates
from rician_opt.objectives.formulas import approximate_rate
from rician_opt.objectives.sample_average import default_samples
from rician_opt.optimizers.result import Result
from rician_opt.problems.problem import Problem, under_total_power

# A longer batch shares the draws that one of this size would take.
SHORT_BATCH = 64


def plain_figures(problem: Problem, result: Result) -> dict[str, Any]:
    figures: dict[str, Any] = {
        name: np.broadcast_to(getattr(problem, name), problem.batch_shape)[()]
        for name in ("snr_db", "noise_variance", "power")
    }
    if result.objective_kind == ObjectiveKind.APPROXIMANT:
        figures["approximate_rate"] = result.objective
    return figures


def rate_figures(
    problem: Problem, judged: Problem, result: Result, samples: int | None, seed: int
) -> dict[str, Any]:
    q, figures = result.covariance, dict[str, Any]()
    if result.objective_kind != ObjectiveKind.APPROXIMANT and problem.whitened.joint:
        figures["approximate_rate"] = approximate_rate(problem, q)
    (ours, equal), used = replicate_rates(
        judged, _pair(problem, q), _samples(problem, samples), seed
    )
    for name, rates in (("rate", ours), ("equal_power_rate", equal), ("gain", ours - equal)):
        figures |= _named(name, Estimate.of(rates, used))
    return figures | {"rate_samples": used}


def outage_figures(judged: Problem, q: Array, probability: float, seed: int) -> dict[str, Any]:
    samples = None
    if (shares := _shares(judged)) > 1:
        wanted = max(EVENTS / shares, FEWER_EVENTS) / min(probability, 1 - probability)
        samples = math.ceil(wanted) if wanted * judged.n_rx * judged.n_tx < USUAL_ENTRIES else None
    found = outage_rate(judged, _pair(judged, q), probability, seed, samples=samples)
    ours, equal = np.asarray(found.value)
    own = {name: getattr(found, name)[0] for name in ("low", "high", "samples", "enough")}
    return {
        "outage_probability": probability,
        "outage_rate": ours,
        **{f"outage_{name}": figure for name, figure in own.items()},
        "equal_power_outage_rate": equal,
    }


def perfect_figures(judged: Problem, samples: int | None, seed: int) -> dict[str, Any]:
    if under_total_power(judged):
        samples = _samples(judged, samples)
    return _named("perfect_csit_rate", perfect_csit_rate(judged, seed, samples=samples))


def capacity_figures(
    judged: Problem, q: Array, better: Array, samples: int | None, seed: int
) -> dict[str, Any]:
    """What the interval's covariance gains over Q, on the samples that score Q."""
    gain = rate_gain(judged, better, q, samples=_samples(judged, samples), seed=seed)
    return _named("capacity_gain", gain)


def _named(name: str, estimate: Estimate) -> dict[str, Any]:
    return {name: estimate.value, f"{name}_stderr": estimate.stderr}


def _pair(problem: Problem, q: Array) -> Array:
    return np.stack([q, np.broadcast_to(problem.equal_power(), q.shape)])


def _shares(problem: Problem) -> int:
    return -(-problem.size // SHORT_BATCH)


def _samples(problem: Problem, given: int | None) -> int:
    return max(default_samples(problem) // _shares(problem), 64) if given is None else given
