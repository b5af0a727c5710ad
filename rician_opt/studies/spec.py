"""A study file, checked whole and spread into runs before anything starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rician_opt.errors import InputError, unknown
from rician_opt.files.documents import parse_toml
from rician_opt.files.reading import PathLike, about, read_text
from rician_opt.files.writing import check_version
from rician_opt.inputs.scenario import CODE
from rician_opt.numerics import validation
from rician_opt.problems.problem import Problem
from rician_opt.studies import grid
from rician_opt.studies.cases import CHANNEL_KEYS, Case, build_channel
from rician_opt.studies.entrants import Entrant, load_entrants
from rician_opt.studies.fingerprint import digest, library_digest

_GRID_KEYS = ("seed", "snr_db", "noise_variance", "power")
KEYS = (
    *_GRID_KEYS,
    "optimizers",
    "channel",
    "repeats",
    "together",
    "title",
    "samples",
    "timeout",
    "accuracy",
    "format_version",
)


@dataclass(frozen=True)
class Run:
    """One optimizer on one case. `key` changes whenever its outcome could."""

    case: Case
    entrant: Entrant
    samples: int | None
    timeout: float
    folders: tuple[str, ...]  # where a user's optimizer may import from

    @property
    def key(self) -> str:
        parts = (self.case.identity, self.entrant.fingerprint, self.samples, self.timeout)
        return digest(*parts, library_digest())


@dataclass(frozen=True)
class Study:
    title: str
    accuracy: float
    runs: list[Run]


def read_study(source: PathLike | Mapping[str, Any]) -> Study:
    if isinstance(source, Mapping):
        return _study(source, Path.cwd(), "Study")
    path = Path(source)
    with about(path):
        return _study(parse_toml(read_text(path)), path.resolve().parent, path.stem)


def _study(document: Mapping[str, Any], folder: Path, title: str) -> Study:
    channel = document.get("channel", {})
    _check_keys(document, channel)
    check_version(document.get("format_version", 1))
    samples = validation.count("samples", document["samples"]) if "samples" in document else None
    timeout = validation.number("timeout", document.get("timeout", 600), positive=True)
    accuracy = validation.number("accuracy", document.get("accuracy", 0.01), positive=True)
    cases = _cases(document, channel, folder)
    folders = (folder, Path.cwd())
    entrants = load_entrants(document["optimizers"], folders)
    runs = [Run(c, e, samples, timeout, tuple(map(str, folders))) for c in cases for e in entrants]
    return Study(str(document.get("title", title)), accuracy, runs)


def _check_keys(document: Mapping[str, Any], channel: Any) -> None:
    if not isinstance(channel, Mapping):
        raise InputError("channel must be one table, headed [channel]")
    for table, known, others, advice in (
        (document, KEYS, CHANNEL_KEYS, "belongs under [channel]"),
        (channel, CHANNEL_KEYS, KEYS, "belongs above [channel]"),
    ):
        for key in table:
            if key not in known:
                raise InputError(f"{key} {advice}") if key in others else unknown("key", key, known)
    for key in ("optimizers", "channel"):
        if not document.get(key):
            raise InputError(f"{key} is missing or empty")


def _cases(document: Mapping[str, Any], channel: Mapping[str, Any], folder: Path) -> list[Case]:
    settings = {**channel, **{key: document[key] for key in _GRID_KEYS if key in document}}
    repeats = validation.count("repeats", document.get("repeats", 1))
    points = grid.expand(settings, _groups(document.get("together", [])))
    if len(points) * repeats > grid.MAX_POINTS:
        raise InputError(f"{repeats:,} repeats make more than {grid.MAX_POINTS:,} cases")
    axes = [name for name in grid.axes_of(settings) if name != "snr_db"]
    channels, cases = {}, []
    for point in points:
        seed = validation.count("seed", point.get("seed", 0), least=0)
        own = {key: point[key] for key in channel}
        if (name := digest(own, seed, [id(own.get(key)) for key in CODE])) not in channels:
            channels[name] = build_channel(own, folder, seed)
        training, packed, identity = channels[name]
        levels = {key: validation.number(key, point[key]) for key in _GRID_KEYS[1:] if key in point}
        problem = Problem(training, **levels)
        values = {axis: _shown(point[axis]) for axis in axes} | {
            "snr_db": grid.canonical(problem.snr_db)
        }
        cases += [
            Case(
                values,
                repeat,
                packed,
                levels,
                digest(seed, identity, levels, repeat),
            )
            for repeat in range(repeats)
        ]
    return cases


def _groups(together: Any) -> list[list[str]]:
    groups = (
        [together]
        if together and isinstance(together, list) and isinstance(together[0], str)
        else together
    )
    if not isinstance(groups, list) or not all(
        isinstance(group, list) and group for group in groups
    ):
        raise InputError('together must list the axes that vary in step, as in ["n_rx", "n_tx"]')
    return groups


def _shown(value: Any) -> Any:
    """An axis value as one cell of a table."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return (
        value
        if isinstance(value, int | float) and abs(value) < np.inf
        else getattr(value, "__name__", str(value))
    )
