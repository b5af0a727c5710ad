"""A study's rows, grouped, and averaged over repeats."""

import math
import statistics
from collections.abc import Iterable
from typing import Any, TypeAlias

Row: TypeAlias = dict[str, Any]


def group(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    return groups


def scored(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row["rate"] is not None]


def mean_of(rows: list[Row], column: str) -> tuple[float, float]:
    """The mean over repeats, and its standard error.

    Repeats train afresh, so their spread can exceed the evaluator's error. And repeats on
    measured samples share those samples, so they do not shrink the evaluator's error.
    """
    values = [row[column] for row in rows]
    own = math.hypot(*(row[f"{column}_stderr"] for row in rows)) / len(rows)
    is_identical = len(set(values)) == 1
    if is_identical or rows[0]["held_out"]:
        own *= math.sqrt(len(rows))
    if is_identical:
        return values[0], own
    return statistics.fmean(values), max(own, statistics.stdev(values) / math.sqrt(len(rows)))


def is_pooled(rows: list[Row]) -> bool:
    """Whether any outage rate among them is of pooled subcarriers."""
    return any(row.get("outage_pooled") for row in rows)


def outage_of(rows: list[Row]) -> list[float]:
    """The means over repeats of the outage rate, NaN if it is unknown, and of its interval."""
    columns = ("outage_rate", "outage_low", "outage_high")
    return [statistics.fmean(math.nan if r[c] is None else r[c] for r in rows) for c in columns]


def median_of(rows: list[Row], column: str) -> float:
    """A run that never got there counts as infinite."""
    return statistics.median(math.inf if row[column] is None else row[column] for row in rows)
