"""The cases of a study: a problem to train on, one to score on, and a seed."""

import hashlib
import pickle
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rician_opt.channels import Channel
from rician_opt.channels.fitting import divide
from rician_opt.errors import InputError
from rician_opt.files.documents import to_array
from rician_opt.files.variables import Unreadable
from rician_opt.inputs import scenario
from rician_opt.inputs.kronecker import K_FACTORS, SCATTERING, SHAPE_THE_MEAN
from rician_opt.inputs.request import Request
from rician_opt.inputs.settings import setting
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.problems.problem import Problem
from rician_opt.studies import shipping
from rician_opt.studies.fingerprint import LIBRARY, digest, file_digest

_READING = ("names", "convention", "axes", "pool", "drop_invalid", "normalize", "max_gib")
_SWITCHES = ("pool", "drop_invalid", "normalize", "fit", "align_phase")
CHANNEL_KEYS = (
    "n",
    *scenario.PARAMETERS,
    *scenario.FILES,
    "file",
    *_READING,
    "index",
    "holdout",
    "fit",
    "model",
    "align_phase",
)


@dataclass(frozen=True)
class Case:
    """`identity` depends on what the case is, never on its place in the grid."""

    axes: dict[str, Any]
    repeat: int
    channels: bytes  # the one to train on and the one to score on, packed
    levels: dict[str, float]  # the problem's noise and power
    identity: str

    @cached_property
    def _problems(self) -> list[Problem]:
        # A worker unpacks the channels only once it can import a user's modules.
        return [Problem(channel, **self.levels) for channel in pickle.loads(self.channels)]

    @property
    def problem(self) -> Problem:
        return self._problems[0]

    @property
    def judged(self) -> Problem:
        return self._problems[1]

    def seed(self, purpose: str) -> int:
        return int(digest(self.identity, purpose), 16) % 2**63


class Built(NamedTuple):
    training: Channel
    packed: bytes  # that channel, and the one to score on
    identity: str


def build_channel(settings: Mapping[str, Any], folder: Path, seed: int) -> Built:
    for name in settings.keys() & _SWITCHES:
        validation.switch(name, settings[name])
    for name in settings.keys() & {"file", "rays", "convention", "axes"}:
        if not isinstance(settings[name], str | Path):
            raise InputError(f"{name} must be text, found {settings[name]!r}")
    names = settings.get("names", {})
    if not isinstance(names, Mapping) or not all(isinstance(name, str) for name in names.values()):
        raise InputError('names must be a table, as in { mean = "H0" }')
    files = {
        name: folder / settings[name]
        for name in ("file", *scenario.FILES)
        if isinstance(settings.get(name), str | Path)
    }
    named = next((settings[key] for key in scenario.CODE if key in settings), None)
    with shipping.fresh_import(named, (folder, Path.cwd())):
        request = Request(
            files.get("file"),
            {role: path for role, path in files.items() if role != "file"},
            _parameters(settings, files, seed),
            **{name: settings[name] for name in _READING if name in settings},
        )
        channel = _single(request.open().channel, settings.get("index"))
        modules = _users_modules(channel.code)
        sources = shipping.source_files(modules)
        training, scoring = _divided(channel, settings)
        packed = shipping.pack((training, scoring), "the channel", sources)

    # A file is known by what was read from it, so moving it changes nothing and editing it does.
    content = [_content(channel)] if "file" in files else list(map(file_digest, files.values()))
    if modules or named is not None:
        # Code is known by its source and by its draws, which show the data that it reads too.
        content += [*map(file_digest, sources.values()), _hashed(channel.sample(8, seed=0))]
    plain = {k: v for k, v in settings.items() if k not in (*files, *scenario.CODE)}
    return Built(training, packed, digest(plain, content))


def _divided(channel: Channel, settings: Mapping[str, Any]) -> tuple[Channel, Channel]:
    if not channel.measured:
        for name in settings.keys() & {"holdout", "fit", "model", "align_phase"}:
            raise InputError(f"{name} applies to samples, and this channel is a model")
    if not (holdout := validation.number("holdout", settings.get("holdout", 0.5))):
        raise InputError("holdout must be between 0 and 1: a study scores on unseen samples")
    fitted, model = settings.get("fit", False), settings.get("model")
    # With `fit` as an axis, its unfitted cases have no use for the model.
    unused = "fit" in settings and not fitted
    return divide(channel, holdout, fitted, None if unused else model, settings.get("align_phase"))


def _users_modules(code: Any) -> list[str]:
    """The modules that define a law's class or function, apart from this library's and Python's."""
    code = getattr(code, "func", code)  # inside a functools.partial
    owners = code.__mro__ if isinstance(code, type) else [code]
    names = dict.fromkeys(getattr(owner, "__module__", None) or "builtins" for owner in owners)
    ours = {LIBRARY, *sys.stdlib_module_names}
    return [name for name in names if name.partition(".")[0] not in ours]


def _parameters(
    settings: Mapping[str, Any], files: Mapping[str, Path], seed: int
) -> dict[str, Any]:
    given = {name: settings[name] for name in scenario.PARAMETERS if name in settings}
    if "n" in settings:
        if given.keys() & {"n_rx", "n_tx"}:
            raise InputError("n sets both n_rx and n_tx; give either n or those two")
        given |= dict.fromkeys(("n_rx", "n_tx"), settings["n"])
    parameters = {name: setting(name, _array(value)) for name, value in given.items()}
    for name in sorted(settings.keys() & scenario.MATRICES - files.keys()):
        parameters[name] = to_array(settings[name])
        if isinstance(parameters[name], Unreadable):
            raise InputError(f"{name} is {parameters[name]}")
    paper = settings.get("line_of_sight", "paper") == "paper"
    fix_the_mean = {"file", "mean", *SHAPE_THE_MEAN, *SCATTERING} - {"line_of_sight"}
    if paper and settings.keys() & K_FACTORS and not settings.keys() & fix_the_mean:
        parameters["angle_seed"] = seed
    return parameters


def _array(value: Any) -> Any:
    return to_array(value) if isinstance(value, list | dict) else value


def _single(channel: Channel, index: Any) -> Channel:
    size = int(np.prod(channel.batch_shape))
    if index is None and channel.batch_shape:
        raise InputError(
            f"it is a batch of {size} channels; pick some with index = [0, 1], or pool"
        )
    if index is not None and validation.count("index", index, least=0) >= size:
        raise InputError(f"index must be below {size}, the number of channels, found {index}")
    return channel.take(index)


def _content(channel: Channel) -> str:
    arrays = [str(array) for array in (channel.rx_array, channel.tx_array) if array]
    return digest([*((a.shape, _hashed(a)) for a in channel.parts().values()), *arrays])


def _hashed(a: Array) -> str:
    return hashlib.sha256(a.tobytes()).hexdigest()
