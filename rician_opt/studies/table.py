"""A study's results as flat rows, rebuilt from its folder alone."""

import csv
import io
import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rician_opt.files.reading import PathLike
from rician_opt.files.writing import FORMAT_VERSION, write_text
from rician_opt.numerics.batches import Array
from rician_opt.objectives.ergodic import Estimate
from rician_opt.studies.store import Outcome, load_manifest, load_outcome

FIGURES = (
    "status",
    "rate",
    "rate_stderr",
    "seconds",
    "best",
    "loss",
    "loss_stderr",
    "seconds_to_accuracy",
    "iterations",
    "objective",
    "objective_kind",
    "gap",
    "n_streams",
    "verified",
    "verified_for",
    "loss_bound",
    "rate_samples",
    "message",
    "run",
    "format_version",
)
# They follow the others, in a study that asks for them.
OUTAGE = ("outage_rate", "outage_low", "outage_high", "outage_enough")


@dataclass(frozen=True, eq=False)
class StudyResults:
    """`rows` are those of results.csv, with None for an empty cell. `axes` names the case's.

    `outage` is the probability of the rows' outage rates, if the study gave one.
    """

    folder: Path
    title: str
    accuracy: float
    axes: tuple[str, ...]
    rows: list[dict[str, Any]] = field(repr=False)
    pending: int
    environments: list[dict[str, Any]] = field(repr=False)
    _arrays: dict[str, dict[str, Array]] = field(repr=False)
    outage: float | None = None

    def covariance(self, row: dict[str, Any]) -> Array | None:
        """The Q of one row, if its run gave one."""
        return self.arrays(row).get("covariance")

    def arrays(self, row: dict[str, Any]) -> dict[str, Array]:
        """What one row's run saved: covariance, stream_powers, replicates and trace, or nothing."""
        return self._arrays[row["run"]]


def load_study(folder: PathLike) -> StudyResults:
    """The finished runs of the study that was last started in `folder`."""
    folder = Path(folder)
    manifest = load_manifest(folder)
    planned = manifest["runs"]
    axes, outage = tuple(planned[0]["axes"]), manifest.get("outage")
    figures = FIGURES + OUTAGE * bool(outage)
    # An optimizer's setting may share its name with a column, as `seed` and `samples` can.
    settings = {
        name: f"optimizer_{name}" if name in (*axes, *figures, "optimizer", "repeat") else name
        for run in planned
        for name in run["settings"]
    }
    rows, arrays, environments, cases = [], {}, [], defaultdict(list)
    for run in planned:
        if (outcome := load_outcome(folder, run["run"])) is None:
            continue
        row = {"optimizer": run["optimizer"], "repeat": run["repeat"], **run["axes"]}
        row |= {column: run["settings"].get(name) for name, column in settings.items()}
        row |= {name: outcome.facts.get(name) for name in figures}
        if row.get("outage_high") == "inf":  # as JSON holds it
            row["outage_high"] = math.inf
        rows.append(row | {"run": run["run"], "format_version": FORMAT_VERSION})
        arrays[run["run"]] = outcome.variables
        if outcome.variables and row["status"] != "failed":
            cases[run["case"]].append((rows[-1], outcome))
        if (machine := outcome.facts.get("environment")) and machine not in environments:
            environments.append(machine)
    for rivals in cases.values():
        _compare(rivals, manifest["accuracy"])
    pending = len(planned) - len(rows)
    return StudyResults(
        folder,
        manifest["title"],
        manifest["accuracy"],
        axes,
        rows,
        pending,
        environments,
        arrays,
        outage,
    )


def _compare(rivals: list[tuple[dict[str, Any], Outcome]], accuracy: float) -> None:
    """Fill in the rates of one case, and each one's paired difference from the best."""
    leader, best = max(rivals, key=lambda rival: rival[1].variables["replicates"].mean())
    top = best.variables["replicates"]
    for row, outcome in rivals:
        replicates, trace = outcome.variables["replicates"], outcome.variables["trace"]
        for name, values in (("rate", replicates), ("loss", top - replicates)):
            estimate = Estimate.of(values, row["rate_samples"])
            row |= {name: estimate.value, f"{name}_stderr": estimate.stderr}
        row["best"] = leader["optimizer"]
        for seconds, rate in trace[::-1]:  # from when it stays close, not from a lucky pass
            if rate < top.mean() - accuracy:
                break
            row["seconds_to_accuracy"] = float(seconds)


def write_csv(results: StudyResults) -> None:
    columns = (
        list(results.rows[0]) if results.rows else ["optimizer", "repeat", *results.axes, *FIGURES]
    )
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row[column]) for column in columns] for row in results.rows)
    write_text(results.folder / "results.csv", text.getvalue())


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
