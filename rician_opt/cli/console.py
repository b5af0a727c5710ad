"""What all commands share: groups of options, errors and notes, tables and progress bars."""

import dataclasses
import functools
import inspect
import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import typer
from rich.cells import cell_len

from rician_opt.cli.progress import stage, start_clock
from rician_opt.errors import InputError, InputWarning, printable
from rician_opt.files.documents import to_json

BAD_INPUT, INTERRUPTED = 2, 130


def command(function: Callable[..., bool]) -> Callable[..., None]:
    """Adapt a function that returns its success to Typer.

    A parameter whose type is a dataclass is spread into one option per field, so that commands
    can share a group of options.
    """
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {
        n: p.annotation for n, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    spread = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name in own
        for parameter in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [own[name]]
        )
    ]

    @functools.wraps(function)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        start_clock()
        with _reporting():
            succeeded = function(**values)
        raise typer.Exit(0 if succeeded else 1)

    run.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in spread}
    return run


@contextmanager
def _reporting() -> Iterator[None]:
    """Notes and errors go to standard error, one line each."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal with no Ī is no reason to fail
            stream.reconfigure(errors="replace")
    seen = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"{'note' if category is InputWarning else 'warning'}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            yield
        except (InputError, MemoryError) as error:
            say(
                f"error: {error}"
                if isinstance(error, InputError)
                else f"error: out of memory: {error}"
            )
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt as stop:
            say(f"Interrupted. {stop}".rstrip())
            raise typer.Exit(INTERRUPTED) from None


def say(message: str) -> None:
    """One line on standard error, with no control characters from a user's text."""
    sys.stderr.write("".join(c if c.isprintable() else " " for c in message) + "\n")


def print_json(document: dict[str, Any]) -> None:
    with stage("Writing"):
        text = json.dumps(to_json(document), allow_nan=False)
    print(text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Aligned columns. Nothing is wrapped or cut, so every figure survives a pipe."""
    lines = [list(map(printable, line)) for line in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = (cell + " " * (w - cell_len(cell)) for cell, w in zip(line, widths, strict=True))
        print("  ".join(cells).rstrip())
