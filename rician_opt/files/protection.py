"""Which files a command has read, so that it never writes over one of them.

Python's audit hook reports each file that is opened. So this also covers the files that a scenario
names, and those that a user's simulator or optimizer opens.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from rician_opt.errors import InputError


class FilesRead:
    """The absolute paths of the files that were opened for reading."""

    def __init__(self) -> None:
        self.paths: set[str] = set()

    def expect(self, path: Path | None) -> None:
        """Count a file that is about to be read, so that a clash is found before any work."""
        if path:
            self.paths.add(str(path.absolute()))

    def protect_from(self, *outputs: Path | None) -> None:
        """Refuse an output that is one of these files, under any name or through any link."""
        inputs = {_identity(path) for path in list(self.paths)} - {None}
        for output in outputs:
            if output and _identity(output) in inputs:
                raise InputError(f"{output}: is an input, and would be lost; choose another name")


_recording: list[FilesRead] = []


@contextmanager
def recording_reads() -> Iterator[FilesRead]:
    """The files that any thread opens for reading inside this."""
    _install_hook()
    _recording.append(files := FilesRead())
    try:
        yield files
    finally:
        _recording.remove(files)


@cache
def _install_hook() -> None:
    """Python cannot remove a hook, so there is only one, which idles when nothing records."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _recording:
        return
    path, _, flags = arguments
    if isinstance(path, int) or flags & os.O_WRONLY:
        return
    with suppress(OSError):  # an error here would become the error of `open`
        absolute = str(Path(os.fsdecode(path)).absolute())
        for files in list(_recording):
            files.paths.add(absolute)


def _identity(path: Path | str) -> tuple[int, int | str] | None:
    """What all the names of one file share, or None if there is no such file."""
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return None
    # Some network drives number no files, and there only symbolic links can be followed.
    return status.st_dev, status.st_ino or os.path.normcase(os.path.realpath(path))
