"""A text table whose columns are named by a header row."""

import re

import numpy as np

from rician_opt.errors import InputError
from rician_opt.files.text import MISSING, Row, cell_value, check_decimal_mark, check_even, rows_of
from rician_opt.files.variables import Unreadable, Variables


def parse_columns(text: str) -> Variables:
    """A vector for each column, with NaN for an empty cell; nothing if there is no header."""
    # NumPy and MATLAB users write the header as the last comment before the numbers.
    uncommented = re.sub(r"(?m)^[#%] ?(?=.*\n[ \t]*[-+.0-9])", "", text, count=1)
    for candidate in dict.fromkeys((text, uncommented)):
        rows = rows_of(candidate)
        start = next(i for i, row in enumerate([*rows, None]) if not row or _has_number(row))
        if 0 < start < len(rows) and len(rows[start - 1].cells) == len(rows[start].cells) > 1:
            return _columns(rows[start - 1], rows[start:])
    return {}


def _has_number(row: Row) -> bool:
    """A title may hold a number too, but not in half of its cells."""
    numbers = sum(cell_value(cell) is not None or cell.lower() in MISSING for cell in row.cells)
    return any(cell_value(cell) is not None for cell in row.cells) and 2 * numbers >= len(row.cells)


def _columns(header: Row, body: list[Row]) -> Variables:
    check_even([header, *body])
    columns: Variables = {}
    numeric = []
    for place, title in enumerate(header.cells):
        # "Power (dB)" is power_db, and "AoA [deg]" is aoa.
        name = re.sub(r"_deg(rees?)?$", "", re.sub(r"\W+", "_", title.lower()).strip("_"))
        if name and name in columns:
            raise InputError(f"line {header.line} names two columns {name}")
        cells = [(row.line, row.cells[place]) for row in body]
        values = [np.nan if cell.lower() in MISSING else cell_value(cell) for _, cell in cells]
        if None in values:
            line, cell = cells[values.index(None)]
            columns[name] = Unreadable(f"not a column of numbers: line {line} has {cell[:40]!r}")
        else:
            column = np.array(values, complex)
            columns[name] = column if column.imag.any() else column.real
            numeric += cells
    check_decimal_mark(numeric)
    return columns
