"""One matrix as text: delimited, aligned in columns, or a MATLAB or NumPy literal."""

import csv
import re
from typing import NamedTuple

import numpy as np

from rician_opt.errors import InputError, note
from rician_opt.files.decoding import parse_number, plain
from rician_opt.numerics.batches import Array

MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "?", "#num!", "#value!", "#div/0!"}
_INDEX_NAMES = {"", "#", "id", "idx", "index", "no", "nr", "row", "rx", "antenna", "unnamed: 0"}
# An imaginary part that stands apart from its real part, but touches its sign.
_LOOSE_IMAGINARY = r"(?<=[0-9.]) +(?={sign}[0-9.]+(?:[eE][+-]?[0-9]+)?[ijIJ](?!\S))"


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_matrix(text: str, source: str = "the text") -> Array:
    """The matrix in `text`. A title, a header row and an index column are skipped, with a note."""
    rows = _trim(padded := _padded_rows(text))
    start = next((i for i, row in enumerate(rows) if _is_data(row, len(rows[-1].cells))), None)
    if start is None:
        raise InputError(f"line {rows[-1].line}: {rows[-1].cells[0][:40]!r} is not a number")
    heading, body = rows[:start], rows[start:]
    check_even(body)
    skipped = [f"line {row.line}" for row in heading]
    if _has_index(heading[-1].cells if heading else None, body):
        _refuse_disorder([row.cells[0] for row in body], "rows")
        body = [Row(row.line, row.cells[1:]) for row in body]
        skipped.append("the first column")
    if heading:
        _refuse_disorder(heading[-1].cells[-len(body[0].cells) :], "columns")
    else:
        _refuse_bare_numbering(
            body[0].cells, [row.cells for row in body[1:]], f"line {body[0].line}"
        )
    if len(padded[-1].cells) > len(rows[-1].cells):
        skipped.append("the empty columns at the edge")
    matrix = _values(body)
    if skipped:
        size = "×".join(map(str, matrix.shape))
        note(f"{source}: skipped {' and '.join(skipped)}, and read a {size} matrix")
    return matrix


def rows_of(text: str) -> list[Row]:
    return _trim(_padded_rows(text))


def check_even(rows: list[Row]) -> None:
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} entries, but line {rows[0].line} has "
                f"{len(rows[0].cells)}"
            )


def check_decimal_mark(cells: list[tuple[int, str]]) -> None:
    comma, point = (next(((n, c) for n, c in cells if mark in c), None) for mark in ",.")
    if comma and point:
        raise InputError(
            f"line {comma[0]} has {comma[1]!r} and line {point[0]} has {point[1]!r}; "
            "use one decimal mark, and no mark for thousands"
        )


def _padded_rows(text: str) -> list[Row]:
    lines = _lines(text)
    if not any(re.search("[0-9]", line) for _, line in lines):
        raise InputError("holds no numbers")
    return _split(lines)


def _lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines without comments. A literal's brackets give way to one line per row."""
    lines = [
        (number, re.sub(r"^\s*(#(?![A-Z/0]+[!A]|[,;\t])|%|sep=).*|\s[#%]\s.*", "", line))
        for number, line in enumerate(plain(text).split("\n"), 1)
    ]
    joined = "\n".join(line for _, line in lines)
    literal = re.fullmatch(
        r"\s*(?:\w+\s*=\s*)?(?:(?:np\.)?array\()?\[(.*)\]\)?\s*;?\s*", joined, re.S
    )
    if literal:
        inside = literal[1]
        rows = re.findall(r"\[([^][]*)\]", inside) if "[" in inside else re.split(r"[;\n]", inside)
        if "[" in inside and re.sub(r"\[[^][]*\]|[\s,]", "", inside):
            raise InputError("its brackets do not enclose one matrix, row by row")
        lines = [(number, " ".join(row.split())) for number, row in enumerate(rows, 1)]
    return [(number, line) for number, line in lines if line.strip(' \t,;|"')]


def _split(lines: list[tuple[int, str]]) -> list[Row]:
    """Cells, by the delimiter under which the most of them are numbers."""
    last = re.sub(r'"[^"]*"', "", lines[-1][1])
    if len(last.split()) == 1:  # one column, or a last row that was cut short
        last = "".join(line for _, line in lines if len(line.split()) == 1)
    readings = [
        [Row(n, _delimited(line, delimiter)) for n, line in lines]
        for delimiter in ";\t|,"
        if delimiter in last
    ]
    apart, together = (
        [Row(n, _spaced(line, sign)) for n, line in lines] for sign in (r"\+", "[+-]")
    )

    def failures(rows: list[Row]) -> int:
        return sum(cell_value(cell) is None for row in rows for cell in row.cells if cell)

    best = min([*readings, apart], key=lambda rows: failures(rows[-1:]))
    if best is not apart or apart == together:
        return best
    # "1 -2i" may be one entry or two. Often only one reading gives rows of equal length.
    even = [rows for rows in (apart, together) if _is_even(rows)]
    if len(even) == 2:
        line = next(a.line for a, b in zip(apart, together, strict=True) if a != b)
        raise InputError(
            f"line {line}: a form like '1 -2i' may be one entry or two; put commas between entries"
        )
    return even[0] if even else apart


def _delimited(line: str, delimiter: str) -> list[str]:
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _spaced(line: str, sign: str) -> list[str]:
    line = re.sub(r" ([+-]) ", r"\1", " ".join(line.replace('"', " ").split()))
    line = re.sub(r"\([^()]*\)", lambda match: match[0].replace(" ", ""), line)
    return re.sub(_LOOSE_IMAGINARY.format(sign=sign), "", line).split()


def _is_even(rows: list[Row]) -> bool:
    return len({len(row.cells) for row in rows if cell_value(row.cells[-1]) is not None}) == 1


def _trim(rows: list[Row]) -> list[Row]:
    """Without the empty cells that a spreadsheet leaves around a table."""
    margin = min(next((i for i, cell in enumerate(row.cells) if cell), 0) for row in rows)
    width = max(i + 1 for row in rows for i, cell in enumerate(row.cells) if cell)
    return [Row(row.line, row.cells[margin:width]) for row in rows]


def _is_data(row: Row, width: int) -> bool:
    """Whether a row is meant as entries, even with a typing error: it must not pass as a title."""
    cells = row.cells
    if len(cells) > 1 and cells[0].lower() in _INDEX_NAMES and _is_numbering(cells[1:]):
        return False
    filled = [cell for cell in cells if cell]
    if re.fullmatch(r"[-+(.]*[0-9][-+0-9.,;|eij()\s]*", " ".join(filled).lower()):
        return True
    numbers = sum(cell_value(cell) is not None or cell.lower() in MISSING for cell in filled)
    if len(cells) == width and len(filled) >= width - 1:
        return numbers > 0 or all(re.match(r"[-+(.]*[0-9]", cell) for cell in filled)
    return 2 * numbers > len(filled)


def _has_index(header: list[str] | None, body: list[Row]) -> bool:
    first = [row.cells[0] for row in body]
    if len(body[0].cells) < 2:
        return False
    if all(
        cell[:1].isalpha() and cell_value(cell) is None and cell.lower() not in MISSING
        for cell in first
    ):
        return True
    if not _is_numbering(first):
        return False
    width = len(body[0].cells)
    if header and len(header) == width and header[0].lower() in _INDEX_NAMES and any(header[1:]):
        return True
    _refuse_bare_numbering(first, [row.cells[1:] for row in body], "the first column")
    return False


def _is_numbering(cells: list[str]) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _refuse_bare_numbering(cells: list[str], rest: list[list[str]], where: str) -> None:
    counts = _is_numbering(cells) and len(cells) >= (2 if cells[0] == "0" else 3)
    if counts and not all(cell.lstrip("-").isdigit() for row in rest for cell in row):
        raise InputError(
            f"{where} counts {cells[0]}, {cells[1]}, ...: remove it if it numbers the antennas, "
            f"or write {cells[0]}.0 if it holds entries"
        )


def _refuse_disorder(labels: list[str], what: str) -> None:
    """Labels like tx2, tx1 say that position and antenna disagree."""
    parts = [match for label in labels if (match := re.fullmatch(r"(\D*)([0-9]{1,6})", label))]
    numbers = [int(part[2]) for part in parts]
    alike = len(parts) == len(labels) and len({part[1].lower() for part in parts}) == 1
    if alike and numbers != sorted(numbers):
        raise InputError(
            f"its {what} are labelled out of order ({', '.join(labels[:8])}); sort them"
        )


def cell_value(cell: str) -> complex | None:
    return parse_number(cell.replace(",", "."))


def _values(body: list[Row]) -> Array:
    cells = [(row.line, cell) for row in body for cell in row.cells]
    values = [cell_value(cell) for _, cell in cells]
    for (line, cell), value in zip(cells, values, strict=True):
        if value is None:
            raise InputError(
                f"line {line}: {repr(cell[:40]) if cell else 'an empty cell'} is not a number"
            )
    check_decimal_mark(cells)
    return np.array(values, complex).reshape(len(body), -1)
