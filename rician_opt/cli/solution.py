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
from rician_opt.optimizers.result import Result
from rician_opt.problems.problem import Problem

OBJECTIVES = {
    "approximant": "Ī, the large-system approximation of the rate",
    "surrogate": "V at the given (κ, κ̃)",
    "sample_average": "the average rate over its training samples",
}
SHOWN_STREAMS = 8


def print_solution(problem: Problem, result: Result, figures: Mapping[str, Any]) -> None:
    print(f"\nOptimizer: {result.optimizer}, in {result.seconds:.2g} s")
    objective = OBJECTIVES[result.objective_kind]
    fixed = (law.gaussian and not np.isfinite(law.gaussian.k_factor).any() for law in problem.laws)
    if result.objective_kind == "approximant" and all(fixed):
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

    powers = result.stream_powers
    places = islice(np.ndindex(problem.batch_shape), MAX_ROWS)
    labels = BatchLabels([*problem.laws, problem.noise.filtered(problem.channel)])
    rows = [
        ({labels.title.capitalize(): labels.of(at)} if labels.axes else {})
        | _row(result, figures, at, powers[at])
        for at in places
    ]
    if not problem.batch_shape:
        for name, text in rows[0].items():
            print(f"  {name:22} {text}")
        limits.print_details(result, figures)
        return
    print_table(list(rows[0]), [list(row.values()) for row in rows])
    if problem.size > MAX_ROWS:
        print(f"... and {problem.size - MAX_ROWS} more; --json and --out hold them all.")


def _row(
    result: Result, figures: Mapping[str, Any], at: tuple[int, ...], powers: Array
) -> dict[str, str]:
    def get(values: Any) -> Any:
        return np.asarray(values)[at]

    def estimate(name: str, sign: str = "") -> str:
        return f"{_rate(get(figures[name]), 4, sign)} ± {get(figures[f'{name}_stderr']):.2g}"

    row = {"SNR (dB)": f"{get(figures['snr_db']):g}"}
    if result.objective_kind != "approximant":
        row["Objective"] = _rate(get(result.objective), 6)
    if "approximate_rate" in figures:
        row["Ī"] = _rate(get(figures["approximate_rate"]), 6)
    if "held_out" in figures:
        row["Held-out rate" if figures["held_out"] else "Training rate"] = estimate("rate")
        row["Equal power"] = _rate(get(figures["equal_power_rate"]), 4)
    else:
        row["Simulated rate"] = estimate("rate")
    row["Gain" if at else "Gain over equal power"] = estimate("gain", "+")
    if "capacity_low" in figures:
        ends = (_rate(get(figures[f"capacity_{end}"]), 4) for end in ("low", "high"))
        row["Capacity (95 %)"] = " to ".join(ends)
    row["Gap"] = f"{get(result.gap):.1e}"
    row["Status"] = str(get(result.status))
    used = powers[powers > 0]
    more = f" ... ({len(used)} streams)" if len(used) > SHOWN_STREAMS else ""
    row["Power per stream"] = " ".join(f"{power:.3g}" for power in used[:SHOWN_STREAMS]) + more
    return row | (limits.cells(result, figures, at) if at else {})


def _rate(value: float, decimals: int, sign: str = "") -> str:
    return f"{value:{sign}.3e}" if 0 < abs(value) < 1e-3 else f"{value:{sign}.{decimals}f}"
