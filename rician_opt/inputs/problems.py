"""From a file and flags to a problem."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rician_opt.errors import InputError, note
from rician_opt.files.reading import Contents, PathLike, about
from rician_opt.files.variables import DEFAULT_MAX_GIB, leaf
from rician_opt.inputs import tables
from rician_opt.inputs.link import Link, LinkReader, checked_power, listed
from rician_opt.inputs.request import READING, Request
from rician_opt.inputs.scenario import MATRICES
from rician_opt.inputs.settings import PROBLEM_SETTINGS, take_settings
from rician_opt.inputs.statistics import overridden
from rician_opt.numerics import validation
from rician_opt.problems.problem import Problem

LEVELS = ("snr_db", "noise_variance")
# The angles of transmitter k are drawn from the seed plus k times this.
SEED_STRIDE = 1000


class Opened(NamedTuple):
    problem: Problem
    optimizer: str | None  # the one that the file names
    sources: dict[str, str]  # the variable or file that each of the channel's roles came from


def load_problem(path: PathLike, *, max_gib: float = DEFAULT_MAX_GIB) -> Problem:
    """The problem in a scenario: its channel or users, their limits, the noise and interferers."""
    return open_problem(Request(path, max_gib=max_gib), {}).problem


def open_problem(request: Request, flags: Mapping[str, Any]) -> Opened:
    """`flags` have the keys of a scenario, and override the file's. Their paths are absolute."""
    entries, contents = request.contents()
    reading = {key: getattr(request, key) for key in READING if getattr(request, key)}

    def open_law(table: dict[str, Any], number: int) -> tuple[Any, Any]:
        # Flags on how to read a file apply to every file.
        table = {**reading, **table} if tables.files_in(table, folder) else table
        loaded = tables.open_table(table, folder, SEED_STRIDE * number)
        return loaded.channel, loaded.settings.get("power")

    folder = Path(request.path or "").parent
    reader = LinkReader(folder, open_law, max_gib=request.max_gib, names=request.names)
    given = entries | {key: flags[key] for key in flags.keys() - {*PROBLEM_SETTINGS}}
    is_uplink = "users" in given
    named = partial(about, request.path) if request.path and entries else nullcontext
    if is_uplink:
        with named():
            (settings, shared), sources = _shared(request, contents), dict[str, str]()
    else:
        channel, settings, sources, _ = request.channel_in(contents)
    given = _one_noise(given, settings, flags, contents.family)
    with named():
        link = (
            _uplink(reader, request, given, shared, flags)
            if is_uplink
            else reader.single(given, channel, channel.n_rx)
        )
    return Opened(_problem(link, settings, flags), settings.get("optimizer"), sources)


def _shared(request: Request, contents: Contents) -> tuple[dict[str, Any], dict[str, Any]]:
    """A scenario's settings for the problem, and those that describe every user's channel."""
    variables, family = contents
    if request.path and family not in ("toml", "json"):
        raise InputError(
            f"{request.path} is given beside --user; give each user's file with --user"
        )
    own = {name: leaf(name) for name in variables if leaf(name) in MATRICES}
    settings, unused = take_settings(variables, own, family, {"rays"})
    for name in unused if family == "toml" else ():
        raise InputError(
            f"{name} is not used. Beside users, a matrix must be called {', '.join(MATRICES)}"
        )
    shared = {key: settings[key] for key in settings if key in tables.KEYS}
    return settings, shared | {role: variables[name] for name, role in own.items()}


def _uplink(
    reader: LinkReader,
    request: Request,
    given: dict[str, Any],
    shared: dict[str, Any],
    flags: Mapping[str, Any],
) -> Link:
    """A flag overrides its key in every user's table too, but not a power given with --user."""
    files = {role: Path(path).resolve() for role, path in request.files.items()}
    dropped = set() if "users" in flags else flags.keys() & {"power", "antenna_power", "limits"}
    users = [
        overridden(
            {k: v for k, v in table.items() if k not in dropped}, {**request.parameters, **files}
        )
        for table in listed(given, "users")
    ]
    return reader.uplink(given | {"users": users}, shared, lambda law: law.n_rx)


def _one_noise(
    given: dict[str, Any], settings: Mapping[str, Any], flags: Mapping[str, Any], family: str
) -> dict[str, Any]:
    """Without a file's noise covariance, where a level of white noise takes its place."""
    if "noise_covariance" not in given or "noise_covariance" in flags:
        return given
    rivals = [key for key in LEVELS if key in flags or (key in settings and family != "toml")]
    if not rivals:
        return given
    note(
        f"the file's noise_covariance is not used, since {rivals[0]} makes the noise white. To use "
        "it, give the same file as --noise-covariance, with no --snr-db or --noise-variance"
    )
    return {key: value for key, value in given.items() if key != "noise_covariance"}


def _problem(link: Link, settings: Mapping[str, Any], flags: Mapping[str, Any]) -> Problem:
    """Several SNRs make a new first axis, before the channels' own."""
    source = flags if flags.keys() & {*LEVELS, "noise_covariance"} else settings
    levels = {name: source[name] for name in LEVELS if name in source}
    if not levels and link.noise_covariance is None:
        raise InputError("give --snr-db or --noise-variance, or --noise-covariance")
    depth = max(len(sender.law.batch_shape) for sender in (*link.users, *link.interferers))
    for name, value in levels.items():
        if np.size(value) > 1:
            levels[name] = validation.real(name, value).reshape(-1, *(1,) * depth)
    return link.problem(checked_power(flags.get("power", settings.get("power", 1.0))), **levels)
