"""A study's rows, grouped by channel and averaged over repeats."""

import math
import statistics
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

from rician_opt.studies.table import StudyResults

Row: TypeAlias = dict[str, Any]


class Panel(NamedTuple):
    """The rows of one channel, at every SNR."""

    title: str
    rows: list[Row]


def group(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    return groups


def panels(results: StudyResults) -> list[Panel]:
    axes = [axis for axis in results.axes if axis not in ("snr_db", "noise_variance")]
    return [Panel(describe(rows[0], axes), rows) for rows in group(results.rows, *axes).values()]


def describe(row: Row, axes: Iterable[str]) -> str:
    return ", ".join(
        f"{a} = {row[a]:g}" if type(row[a]) is float else f"{a} = {row[a]}" for a in axes
    )


def scored(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row["rate"] is not None]


def mean_of(rows: list[Row], column: str) -> tuple[float, float]:
    """The mean over repeats, and its standard error.

    Repeats train afresh, so their spread can exceed the evaluator's error. And repeats on
    measured samples share those samples, so identical repeats do not shrink the error.
    """
    values = [row[column] for row in rows]
    own = math.hypot(*(row[f"{column}_stderr"] for row in rows)) / len(rows)
    if len(set(values)) == 1:
        return values[0], own * math.sqrt(len(rows))
    return statistics.fmean(values), max(own, statistics.stdev(values) / math.sqrt(len(rows)))


def outage_of(rows: list[Row]) -> list[float]:
    """The means over repeats of the outage rate, NaN if it is unknown, and of its interval."""
    columns = ("outage_rate", "outage_low", "outage_high")
    return [statistics.fmean(math.nan if r[c] is None else r[c] for r in rows) for c in columns]


def median_of(rows: list[Row], column: str) -> float:
    """A run that never got there counts as infinite."""
    return statistics.median(math.inf if row[column] is None else row[column] for row in rows)
