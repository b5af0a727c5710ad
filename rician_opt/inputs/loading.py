"""From a user's file to a channel, with nothing assumed in silence."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rician_opt.channels import Channel, RicianChannel, SampledChannel
from rician_opt.channels.fitting import as_samples
from rician_opt.errors import InputError
from rician_opt.files.reading import PathLike, about, read
from rician_opt.files.variables import DEFAULT_MAX_GIB, Unreadable, Variables, is_numeric, listing
from rician_opt.files.writing import restored, saved_kind
from rician_opt.inputs import layout, roles, scenario, statistics
from rician_opt.inputs.settings import PROBLEM_SETTINGS, take_settings
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array


def load(
    path: PathLike | None = None,
    *,
    mean: PathLike | None = None,
    rx_corr: PathLike | None = None,
    tx_corr: PathLike | None = None,
    names: Mapping[str, str] | None = None,
    convention: str | None = None,
    axes: str | None = None,
    pool: bool = False,
    drop_invalid: bool = False,
    normalize: bool = False,
    max_gib: float = DEFAULT_MAX_GIB,
) -> Channel:
    """The statistics or samples in a .npz, .npy, .mat, JSON or TOML file.

    `mean`, `rx_corr` and `tx_corr` name files of one matrix each, in those formats or as text.
    `names` maps a role to a variable, as in {"mean": "H0"}, or to "none" for its default.
    `convention` is "standard", "paper" or "commpy". `axes` names the axes, as in
    "packet,subcarrier,rx,tx". `pool` merges a batch of samples, `normalize` scales to unit entry
    power, and `max_gib` limits the memory that a file's arrays may take.
    """
    given = {"mean": mean, "rx_corr": rx_corr, "tx_corr": tx_corr}
    files = {role: file for role, file in given.items() if file is not None}
    request = Request(
        path, files, {}, names or {}, convention, axes, pool, drop_invalid, normalize, max_gib
    )
    return request.open().channel


def load_matrix(
    path: PathLike,
    role: str,
    names: Mapping[str, str] | None = None,
    max_gib: float = DEFAULT_MAX_GIB,
) -> Array:
    """The one matrix in a file, or the one among several that has a name for `role`."""
    variables, family = read(path, max_gib)
    with about(path):
        if ours := saved_kind(variables):
            variables = restored(variables)
        lone = len(variables) == 1
        name = next(iter(variables)) if lone else roles.find(variables, role, names or {})
        if name is None:
            raise InputError(
                f"holds no {role} under a usual name, but {listing(variables)}. "
                f"Pick one with --var {role}=NAME"
            )
        matrix = {role: _array(name, variables[name])}
        ordered = layout.statistics_in_order(matrix, "saved" if ours else family, None)
        return validation.matrix(role, ordered[role])


class Loaded(NamedTuple):
    channel: Channel
    settings: dict[str, Any]  # what the file says of the SNR, the power and the optimizer
    sources: dict[str, str]  # the variable or file that each role came from


@dataclass(frozen=True)
class Request:
    """Everything that a user can say about a channel. `parameters` override the file's."""

    path: PathLike | None = None
    files: Mapping[str, PathLike] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)
    convention: str | None = None
    axes: str | None = None
    pool: bool = False
    drop_invalid: bool = False
    normalize: bool = False
    max_gib: float = DEFAULT_MAX_GIB

    def open(self) -> Loaded:
        if self.path is None and not self.files and not self.parameters:
            raise InputError("no channel: give a file, its matrices (--mean), or --n-rx and --n-tx")
        matrices = {
            role: load_matrix(file, role, self.names, self.max_gib)
            for role, file in self.files.items()
        }
        if self.path is None:
            loaded = self._interpret({}, "text", matrices)
        else:
            variables, family = read(self.path, self.max_gib)
            with about(self.path):
                loaded = self._interpret(variables, family, matrices)
        return loaded._replace(channel=loaded.channel.normalized()) if self.normalize else loaded

    def _interpret(self, variables: Variables, family: str, matrices: dict[str, Array]) -> Loaded:
        kind = saved_kind(variables)
        if kind not in (None, "channel"):
            raise InputError(
                f"holds a saved {kind}, not a channel. Open a result with load_result()"
            )
        if kind:
            variables, family = restored(variables), "saved"
        found = roles.assign(variables, {**self.names, **dict.fromkeys(matrices, roles.NONE)})
        settings, unused = take_settings(variables, found.values(), strict=family == "toml")
        axes = self.axes or settings.get("axes")
        channel: Channel
        if "samples" in found:
            channel = self._samples(found["samples"], variables[found["samples"]], family, axes)
        else:
            if self.path and not (found or matrices or "n_tx" in {*settings, *self.parameters}):
                raise InputError(
                    f"holds no channel under the usual names, but {listing(variables)}. Map a "
                    "variable with --var mean=NAME (or rx_corr, tx_corr, samples), or give a "
                    "file of one matrix with --mean"
                )
            own = {role: self._matrix(role, name, variables[name]) for role, name in found.items()}
            matrices = matrices | layout.statistics_in_order(own, family, axes)
            channel = self._statistics(matrices, settings, unused, family, found)
        kept = {key: settings[key] for key in (*PROBLEM_SETTINGS, "optimizer") if key in settings}
        return Loaded(channel, kept, found | {role: str(file) for role, file in self.files.items()})

    def _samples(self, name: str, value: Any, family: str, axes: str | None) -> SampledChannel:
        for extra in (*self.files, *self.parameters):
            raise InputError(f"holds samples, to which {extra} does not apply")
        h = _array(name, value)
        if family != "saved" or axes:
            h = layout.samples_in_order(name, h, family, axes)
        if self.convention not in (None, "standard", "commpy"):
            raise InputError(
                f"holds samples, which are taken as they are, not as {self.convention!r}"
            )
        return as_samples(h, axes=None, pool=self.pool, drop_invalid=self.drop_invalid)

    def _matrix(self, role: str, name: str, value: Any) -> Array:
        """A variable's matrix. A scenario may give the name of a file beside it instead."""
        if type(value) is str and self.path and Path(self.path).suffix.lower() == ".toml":
            return load_matrix(Path(self.path).parent / value, role, max_gib=self.max_gib)
        return _array(name, value)

    def _statistics(
        self,
        matrices: dict[str, Array],
        settings: dict[str, Any],
        unused: Variables,
        family: str,
        found: dict[str, str],
    ) -> RicianChannel:
        parameters = {key: settings[key] for key in scenario.PARAMETERS if key in settings}
        is_data = found and family != "toml"
        recorded = statistics.recorded_parameters(parameters, matrices, family) if is_data else {}
        parameters = {key: value for key, value in parameters.items() if key not in recorded}
        given = matrices | statistics.overridden(parameters, self.parameters)
        convention = self.convention or settings.get(
            "convention", "standard" if family == "saved" else None
        )
        channel = statistics.build_statistics(given, convention, found.get("tx_corr", ""), recorded)
        roles.account_for_unused(unused, statistics.defaulted_roles(channel, {*given, *self.names}))
        return channel


def _array(name: str, value: Any) -> Array:
    if isinstance(value, Unreadable):
        raise InputError(f"{name} is {value}")
    if type(value) in (int, float) or (is_numeric(value) and value.ndim == 0):
        return np.full((1, 1), value)
    if not is_numeric(value):
        raise InputError(f"{name} is not an array of numbers")
    return value
