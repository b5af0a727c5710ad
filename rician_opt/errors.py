"""What the library raises and warns."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """An argument or file cannot be used. The message names it, the cause and the remedy."""


class UnsupportedProblemError(InputError):
    """The problem is valid, but this optimizer cannot take it. The message says what can."""


class InputWarning(UserWarning):
    """The input was accepted, but it was repaired or may not mean what was intended."""


def note(message: str) -> None:
    """Warn about the input, at the line of the user's code that brought it."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((package, "<string>")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a mistyped name, with the nearest valid one."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Valid: {', '.join(choices) or 'none'}")
