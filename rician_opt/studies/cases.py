"""The cases of a study: a problem to train on, one to score on, and a seed."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rician_opt.channels import Channel
from rician_opt.channels.fitting import fit
from rician_opt.errors import InputError
from rician_opt.files.documents import to_array
from rician_opt.files.variables import Unreadable
from rician_opt.inputs import scenario
from rician_opt.inputs.loading import Request
from rician_opt.inputs.settings import setting
from rician_opt.numerics import validation
from rician_opt.problems.problem import Problem
from rician_opt.studies.fingerprint import digest, file_digest

_READING = ("names", "convention", "axes", "pool", "drop_invalid", "normalize", "max_gib")
_SWITCHES = ("pool", "drop_invalid", "normalize", "fit", "align_phase")
CHANNEL_KEYS = (
    "n",
    *scenario.PARAMETERS,
    *scenario.MATRICES,
    "file",
    *_READING,
    "index",
    "holdout",
    "fit",
    "align_phase",
)


@dataclass(frozen=True)
class Case:
    """`identity` depends on what the case is, never on its place in the grid."""

    axes: dict[str, Any]
    repeat: int
    problem: Problem
    judged: Problem
    identity: str

    def seed(self, purpose: str) -> int:
        return int(digest(self.identity, purpose), 16) % 2**63


def build_channel(
    settings: Mapping[str, Any], folder: Path, seed: int
) -> tuple[Channel, Channel, str]:
    """The channel to train on, the one to score on, and a digest of both."""
    for name in settings.keys() & _SWITCHES:
        validation.switch(name, settings[name])
    for name in settings.keys() & {"file", "convention", "axes"}:
        if not isinstance(settings[name], str | Path):
            raise InputError(f"{name} must be text, found {settings[name]!r}")
    names = settings.get("names", {})
    if not isinstance(names, Mapping) or not all(isinstance(name, str) for name in names.values()):
        raise InputError('names must be a table, as in { mean = "H0" }')
    files = {
        name: folder / settings[name]
        for name in ("file", *scenario.MATRICES)
        if isinstance(settings.get(name), str | Path)
    }
    request = Request(
        files.get("file"),
        {role: path for role, path in files.items() if role != "file"},
        _parameters(settings, files, seed),
        **{name: settings[name] for name in _READING if name in settings},
    )
    channel = _single(request.open().channel, settings.get("index"))
    # A file is known by what was read from it, so moving it changes nothing and editing it does.
    content = (
        [_content(channel)] if "file" in files else [file_digest(path) for path in files.values()]
    )
    identity = digest({k: v for k, v in settings.items() if k not in files}, content)

    if not (measured := channel.measured):
        for name in settings.keys() & {"holdout", "fit", "align_phase"}:
            raise InputError(f"{name} applies to samples, and this channel is a model")
        return channel, channel, identity
    training, scoring = measured.split(settings.get("holdout", 0.5))
    return (
        fit(training, settings.get("align_phase")) if settings.get("fit") else training,
        scoring,
        identity,
    )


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
    random_angles = settings.get("line_of_sight", "paper") == "paper" and not settings.keys() & {
        "file",
        "mean",
        "angles",
        "angle_seed",
        "rx_angle",
        "tx_angle",
    }
    if random_angles and settings.keys() & {"k_factor", "k_factor_db"}:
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
    arrays = channel.parts().values()
    return digest([(a.shape, hashlib.sha256(a.tobytes()).hexdigest()) for a in arrays])
