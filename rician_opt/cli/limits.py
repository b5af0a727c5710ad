"""What `solve` says about limits and users."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rician_opt.cli.console import print_table
from rician_opt.cli.describe import MAX_ROWS
from rician_opt.optimizers.result import Result
from rician_opt.problems.problem import Problem
from rician_opt.problems.uplink import UplinkProblem

# A limit binds where no more than this share of it is left.
SLACK = 1e-5
SHOWN_IN_A_ROW = 8


def limit_figures(problem: Problem, result: Result) -> dict[str, Any]:
    figures: dict[str, Any] = {"antenna_powers": result.antenna_powers}
    if problem.noise_covariance is not None:
        figures["noise_covariance"] = problem.noise_covariance
    if isinstance(problem, UplinkProblem):
        figures |= {"weights": problem.weights, "user_powers": problem.user_powers}
        figures |= {
            "user_rates": result.user_rates,
            "decoding_order": np.array(result.decoding_order),
        }
    if problem.limits:
        feasible = problem.feasible
        usage = np.maximum(feasible.usage(result.covariance), 0) * (feasible.bounds > 0)
        binding = usage >= (1 - SLACK) * feasible.bounds
        figures |= {"limit_bounds": feasible.bounds, "limit_usage": usage, "binding": binding}
    return figures


def cells(result: Result, figures: Mapping[str, Any], at: tuple[int, ...]) -> dict[str, str]:
    """What a row of a batch has room for."""
    row = {}
    if "user_rates" in figures:
        row["Rate per user"] = _some([f"{x:.4f}" for x in figures["user_rates"][at]], "users")
    if "binding" in figures:
        powers = [f"{power:.3g}" for power in result.antenna_powers[at]]
        row["Power per antenna"] = _some(powers, "antennas")
        row["Binding"] = _binding(result.limit_names, figures["binding"][at])
    return row


def print_details(result: Result, figures: Mapping[str, Any]) -> None:
    """Tables of the users and the limits, for a single problem."""
    if result.users:
        print()
        order = {user: place for place, user in enumerate(result.decoding_order, 1)}
        columns = zip(figures["weights"], result.user_covariances, result.user_rates, strict=True)
        rows = [
            [
                str(k),
                f"{weight:g}",
                f"{np.trace(q).real:.4g}",
                f"{order[k]} of {len(order)}",
                f"{rate:.6f}",
            ]
            for k, (weight, q, rate) in enumerate(columns)
        ]
        kind = "Ī" if result.objective_kind == "approximant" else "training samples"
        print_some(("User", "Weight", "Power", "Decoded", f"Rate ({kind})"), rows)
    if "binding" in figures:
        powers = " ".join(f"{power:.4g}" for power in result.antenna_powers)
        print(f"\n{textwrap.fill(f'Power per antenna: {powers}', 100, subsequent_indent='  ')}\n")
        assert result.multipliers is not None
        columns_ = (figures[name] for name in ("limit_usage", "limit_bounds", "binding"))
        rows = [
            [name, f"{used:.6g}", f"{bound:.6g}", "binds" if binds else "slack", f"{worth:.4g}"]
            for name, used, bound, binds, worth in zip(
                result.limit_names, *columns_, result.multipliers, strict=True
            )
        ]
        print_some(("Limit", "Used", "Bound", "State", "Multiplier (bit/s/Hz per unit)"), rows)


def print_some(header: Sequence[str], rows: list[list[str]]) -> None:
    print_table(header, rows[:MAX_ROWS])
    if len(rows) > MAX_ROWS:
        print(f"... and {len(rows) - MAX_ROWS} more; --json and --out hold them all.")


def _some(words: list[str], what: str) -> str:
    more = f" ... ({len(words)} {what})" if len(words) > SHOWN_IN_A_ROW else ""
    return " ".join(words[:SHOWN_IN_A_ROW]) + more


def _binding(names: Sequence[str], binds: Sequence[bool]) -> str:
    """As in "total power; antenna 0, 2"."""
    numbers: dict[str, list[str]] = {}
    for name in (name for name, bound in zip(names, binds, strict=True) if bound):
        kind, _, last = name.rpartition(" ")
        numbers.setdefault(kind if last.isdigit() else name, []).extend([last] * last.isdigit())
    kinds = []
    for kind, own in numbers.items():
        which = ", ".join(own) if len(own) <= SHOWN_IN_A_ROW else f"({len(own)} of them)"
        kinds.append(f"{kind} {which}".strip())
    return "; ".join(kinds[:4]) + f"; ... ({sum(binds)} in all)" * (len(kinds) > 4) or "none"
