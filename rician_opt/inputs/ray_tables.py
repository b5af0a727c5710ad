"""A file's variables as the arguments of `ray_channel`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rician_opt.channels.rays import ANGLES
from rician_opt.errors import InputError, note
from rician_opt.files.columns import Words
from rician_opt.files.reading import PathLike, about, read
from rician_opt.files.variables import Unreadable, Variables, leaf, listing
from rician_opt.inputs import roles
from rician_opt.inputs.settings import KNOWN
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array


def load_table(path: PathLike, names: Mapping[str, str], max_gib: float) -> dict[str, Array]:
    variables, family = read(path, max_gib, tabular=bool)
    with about(path):
        if not (found := find_table(variables, names)):
            raise incomplete(variables)
        return table_of(variables, found, family, names)


def incomplete(variables: Variables) -> InputError:
    return InputError(
        "a table of rays needs aoa, aod, and power or power_db, under those names or in a header "
        f"row; this holds {listing(variables)}. Map a name as in --var power_db=NAME"
    )


def find_table(variables: Variables, names: Mapping[str, str]) -> dict[str, str]:
    """The variable for each column, or nothing if these are not a table of rays."""
    if not (anchor := roles.find(variables, "aoa", names)):
        return {}
    # Only its siblings count, since a scenario's own `power` is the transmitter's.
    own = _siblings(variables, anchor)
    powers = ("power", "power_db") if "power" in names else ("power_db", "power")
    power = next((role for role in powers if roles.find(own, role, names)), None)
    if power is None or not roles.find(own, "aod", names):
        return {}
    found = {role: roles.find(own, role, names) for role in (power, *ANGLES, "position")}
    # Where it cannot label each path, a variable of that name holds something like coordinates.
    if (name := found["position"]) and "position" not in names:
        labels, paths = np.size(_labels(own[name])), np.shape(own[anchor])
        if labels != math.prod(paths) or labels != max(paths, default=1):
            found["position"] = None
    return {role: name for role, name in found.items() if name}


def beside_table(variables: Variables, found: Mapping[str, str]) -> Variables:
    """The variables that are no column of the table, used or not."""
    taken = {*found.values(), *_spare_columns(variables, found)}
    return {name: value for name, value in variables.items() if name not in taken}


def table_of(
    variables: Variables, found: Mapping[str, str], family: str, names: Mapping[str, str]
) -> dict[str, Array]:
    """The columns as (..., n_paths)."""
    table: dict[str, Array] = {}
    for role, name in found.items():
        if role == "position":
            continue
        if isinstance(variables[name], Unreadable):
            raise InputError(f"{name} is {variables[name]}")
        column = validation.numeric(name, variables[name])
        # MATLAB has no vectors, and a lone row or column lists the paths of one position.
        is_vector = family == "matlab" and column.size == max(column.shape, default=1)
        table[role] = np.asarray(column).ravel() if is_vector else column
    spare = _spare_columns(variables, found)
    said = {*found, *names}
    assumed = [f"{role} as 90°" for role in ("zoa", "zod") if role not in said]
    if family == "text" and "position" not in said:
        assumed.append("every row as a path of one position")
    if spare and assumed:
        taken = " and ".join(assumed)
        note(f"not used: {listing(spare)}; taking {taken}. Map one with --var ROLE=NAME")
    if family == "text":  # where an empty cell is more likely a slip than padding
        lost = np.isnan(next(iter(table.values()))) & (np.nan_to_num(table["aoa"]) != 0)
        if lost.any():
            note(f"{lost.sum()} of the rows have angles but no power, and are taken as no path")
    if "position" in found:
        return _by_position(table, _labels(variables[found["position"]]))
    return table


def _spare_columns(variables: Variables, found: Mapping[str, str]) -> Variables:
    """Arrays beside the table's and shaped like them, such as delays."""
    shape = np.shape(variables[found["aoa"]])
    return {
        name: value
        for name, value in _siblings(variables, found["aoa"]).items()
        if name not in found.values() and leaf(name) not in KNOWN and np.shape(value) == shape != ()
    }


def _siblings(variables: Variables, name: str) -> Variables:
    parent = name.rpartition(".")[0]
    return {key: value for key, value in variables.items() if key.rpartition(".")[0] == parent}


def _labels(column: Any) -> Array:
    return np.ravel(column.cells if isinstance(column, Words) else column)


def _by_position(table: dict[str, Array], labels: Array) -> dict[str, Array]:
    """From a row per path to a row per position, padded with NaN."""
    if any(column.size != labels.size for column in table.values()):
        raise InputError("with position, every column must have one entry per path")
    if not (named := labels.dtype.kind in "US"):
        labels = validation.real("position", labels)
    positions, first, row = np.unique(labels, return_index=True, return_inverse=True)
    if named:
        row = np.argsort(np.argsort(first))[row]
    if named or not np.array_equal(positions, np.arange(len(positions))):
        rule = "as they first appear" if named else f"in rising order, from {positions[0]:g}"
        note(f"the {len(positions)} positions are numbered from 0 {rule}")
    counts = np.bincount(row)
    order = np.argsort(row, kind="stable")
    place = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    padded, shape = {}, (len(positions), counts.max())
    for role, column in table.items():
        padded[role] = np.full(shape, np.nan, np.result_type(column, float))
        padded[role][row[order], place] = column.ravel()[order]
    return padded
