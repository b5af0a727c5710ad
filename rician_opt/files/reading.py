"""From a path to its variables, whatever the format. The contents decide, not the extension."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeAlias

from rician_opt.errors import InputError
from rician_opt.files import documents, matlab, numpy_files
from rician_opt.files.columns import parse_columns
from rician_opt.files.decoding import decode
from rician_opt.files.octave_text import read_octave_text
from rician_opt.files.text import parse_matrix
from rician_opt.files.variables import DEFAULT_MAX_GIB, UNNAMED, Budget, Variables

PathLike: TypeAlias = str | os.PathLike[str]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"(dp0\n", b"(lp0\n", b"cnumpy"): (
        "a pickle, which is never loaded since it can run code. Save it with numpy.savez"
    ),
    (b"Octave-1-",): "in Octave's own binary format. Save it with save -v7",
    (b"\x1f\x8b",): "compressed with gzip. Unpack it first",
}


class Contents(NamedTuple):
    variables: Variables
    family: str  # "numpy", "matlab", "json", "toml" or "text"


@contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Put the file's name before any input error, on one line."""
    try:
        yield
    except InputError as error:
        message = " ".join(str(error).split())
        named = message.startswith(f"{path}: ")
        raise type(error)(message if named else f"{path}: {message}") from error.__cause__


def read(path: PathLike, max_gib: float = DEFAULT_MAX_GIB, column: str | None = None) -> Contents:
    """Text is one matrix, unless it has a header with `column` in it. Then it is named columns."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, found {type(path).__name__}")
    budget = Budget(max_gib)
    with about(path):
        try:
            return _read(Path(path), budget, column)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # the format libraries raise anything at all on a damaged file
            raise InputError(_cause(error)) from error


def read_text(path: PathLike) -> str:
    with about(path):
        try:
            return decode(Path(path).read_bytes())
        except OSError as error:
            raise InputError(_cause(error)) from error


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"cannot be read: {error.strerror.lower()}"
    return f"truncated or damaged: {str(error)[:200] or type(error).__name__}"


def _read(path: Path, budget: Budget, column: str | None) -> Contents:
    with path.open("rb") as stream:
        head = stream.read(520)
    suffix = path.suffix.lower()
    if not head:
        raise InputError("the file is empty")
    for marks, what in _REFUSED.items():
        if head.startswith(marks):
            raise InputError(f"the file is {what}")
    if head.startswith(b"\x93NUMPY"):
        return Contents(numpy_files.read_npy(path, budget), "numpy")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Contents(numpy_files.read_npz(path, budget), "numpy")
    if head.startswith(b"MATLAB 7.3") or head[512:] == _HDF5 or head.startswith(_HDF5):
        column_major = suffix == ".mat" or not head.startswith(_HDF5)
        return Contents(
            matlab.read_hdf5(path, budget, column_major), "matlab" if column_major else "numpy"
        )
    if head.startswith(b"MATLAB 5") or (suffix == ".mat" and b"\0" in head[:4]):
        return Contents(matlab.read_classic(path, budget), "matlab")

    budget.reserve("the text", (path.stat().st_size,), 1)
    text = decode(path.read_bytes())
    if "\n# type: " in text[:1000] and "# name: " in text[:1000]:
        return Contents(read_octave_text(text, budget), "matlab")
    if suffix == ".json" or text.lstrip().startswith("{"):
        return Contents(documents.flatten(documents.parse_json(text), budget), "json")
    if suffix == ".toml":
        return Contents(documents.flatten(documents.parse_toml(text), budget), "toml")
    if suffix in (".npy", ".npz") or (
        suffix == ".mat" and not text.strip()[:1].isdigit() and text.strip()[:1] != "-"
    ):
        raise InputError(f"truncated, or not a {suffix} file: it lacks that format's header")
    if column is not None and column in text[:10_000].lower() and (table := parse_columns(text)):
        return Contents(table, "text")
    return Contents({UNNAMED: parse_matrix(text, str(path))}, "text")
