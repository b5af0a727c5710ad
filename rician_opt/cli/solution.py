"""The tables that `solve` prints."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from rician_opt.channels.indices import BatchLabels
from rician_opt.cli import limits
from rician_opt.cli.console import print_table
from rician_opt.cli.describe import MAX_ROWS
from rician_opt.numerics.batches import Array
from rician_opt.optimizers.result import IDLE_SHARE, Result
from rician_opt.problems.problem import Problem

OBJECTIVES = {
    "approximant": "Ī, the large-system approximation of the rate",
    "surrogate": "V at the given (κ, κ̃)",
    "sample_average": "the average rate over its training samples",
}
SHOWN_STREAMS = 8
# In bits: the last place that a rate is printed to.
LEAST_GAIN = 1e-4


def print_solution(problem: Problem, result: Result, figures: Mapping[str, Any]) -> None:
    print(f"\nOptimizer: {result.optimizer}, in {result.seconds:.2g} s")
    objective = OBJECTIVES[result.objective_kind]
    if result.objective_kind == "approximant" and not problem.fades:
        objective = "Ī, which is the exact rate since nothing fades"
    if result.users:
        weighted = bool(np.any(figures["weights"] != 1))
        objective += ", summed over the users" + " with their weights" * weighted
    print(f"Objective: {objective}")
    if "held_out" in figures:
        kept = figures["held_out"]
        scored = f"the last {kept} samples, held out" if kept else "the training samples themselves"
        print(f"Scored on: {scored}")
    elif any(law.measured for law in problem.laws):
        print("Scored on: draws from the samples, so the errors leave out how few those are")
    if result.users and problem.batch_shape:
        print(f"Decoding order: {', '.join(map(str, result.decoding_order))}")
    elif problem.power != 1 and not result.users:
        print(f"Power: {problem.power:g}")
    print("Rates in bit/s/Hz, ± one standard error.\n")

    places = islice(np.ndindex(problem.batch_shape), MAX_ROWS)
    labels = BatchLabels([*problem.laws, problem.noise.filtered(problem.channel)])
    rows = [_place(figures, labels, at) | _row(result, figures, at) for at in places]
    if not problem.batch_shape:
        for name, text in rows[0].items():
            print(f"  {name:22} {text}")
        limits.print_details(result, figures)
    else:
        print_table(list(rows[0]), [list(row.values()) for row in rows])
    if problem.size > MAX_ROWS:
        print(f"... and {problem.size - MAX_ROWS} more; --json and --out hold them all.")
    if "capacity_gain" in figures:
        _print_better(figures, labels)


def _row(result: Result, figures: Mapping[str, Any], at: tuple[int, ...]) -> dict[str, str]:
    """A figure that was not asked for, or that Ctrl-C cut off, has no cell."""

    def get(values: Any) -> Any:
        return np.asarray(values)[at]

    def estimate(name: str, sign: str = "") -> str:
        return f"{_rate(get(figures[name]), 4, sign)} ± {get(figures[f'{name}_stderr']):.2g}"

    def interval(name: str) -> str:
        return " to ".join(_rate(get(figures[f"{name}_{end}"]), 4) for end in ("low", "high"))

    row = {}
    if result.objective_kind != "approximant":
        row["Objective"] = _rate(get(result.objective), 6)
    if "approximate_rate" in figures:
        row["Ī"] = _rate(get(figures["approximate_rate"]), 6)
    if "held_out" in figures:
        row["Held-out rate" if figures["held_out"] else "Training rate"] = estimate("rate")
        row["Equal power"] = _rate(get(figures["equal_power_rate"]), 4)
    elif "rate" in figures:
        row["Simulated rate"] = estimate("rate")
    if "gain" in figures:
        row["Gain" if at else "Gain over equal power"] = estimate("gain", "+")
    if level := figures.get("outage_probability"):
        value = get(figures["outage_rate"])
        shown = "unknown" if np.isnan(value) else _rate(value, 4)
        few = "" if get(figures["outage_enough"]) else ", too few samples"
        row[f"{100 * level:g} % outage rate"] = f"{shown} (95 %: {interval('outage')}{few})"
    if "perfect_csit_rate" in figures:
        row["Perfect CSIT"] = estimate("perfect_csit_rate")
    if "capacity_low" in figures:
        row["Capacity (95 %)"] = interval("capacity")
    row["Gap"] = f"{get(result.gap):.1e}"
    row["Status"] = str(get(result.status))
    row["Power per stream"] = _streams(get(result.covariance))
    if at and np.any(result.may_lose):
        loss = get(result.measured_loss)
        known = f"about {loss:.2g}" if np.isfinite(loss) else "may be 0.01 or more"
        row["Loss to saa"] = known if get(result.may_lose) else ""
    return row | (limits.cells(result, figures, at) if at else {})


def _print_better(figures: Mapping[str, Any], labels: BatchLabels) -> None:
    """The covariances of --exact that beat Q by more than the error of the comparison."""
    gains, errors = (np.asarray(figures[f"capacity_gain{end}"]) for end in ("", "_stderr"))
    rows = [
        _place(figures, labels, at)
        | {
            "Gain over Q": f"{_rate(gains[at], 4, '+')} ± {errors[at]:.2g}",
            "Power per stream": _streams(figures["capacity_covariance"][at]),
        }
        for at in map(tuple, np.argwhere(gains > 2 * errors + LEAST_GAIN))
    ]
    if not rows:
        print("\n--exact found no covariance that is clearly better.")
        return
    print("\n--exact found a better covariance; --json and --out hold it as capacity_covariance.")
    limits.print_some(list(rows[0]), [list(row.values()) for row in rows])


def _place(figures: Mapping[str, Any], labels: BatchLabels, at: tuple[int, ...]) -> dict[str, str]:
    channel = {labels.title.capitalize(): labels.of(at)} if labels.axes else {}
    return channel | {"SNR (dB)": f"{np.asarray(figures['snr_db'])[at]:g}"}


def _streams(q: Array) -> str:
    powers = np.linalg.eigvalsh(q)[::-1]
    used = powers[powers > IDLE_SHARE * powers[0]]
    more = f" ... ({len(used)} streams)" if len(used) > SHOWN_STREAMS else ""
    return " ".join(f"{power:.3g}" for power in used[:SHOWN_STREAMS]) + more


def _rate(value: float, decimals: int, sign: str = "") -> str:
    return f"{value:{sign}.3e}" if 0 < abs(value) < 1e-3 else f"{value:{sign}.{decimals}f}"
