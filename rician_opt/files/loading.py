"""From a user's file to a channel, with nothing assumed in silence."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rician_opt.channels import Channel, RicianChannel, SampledChannel, scenario
from rician_opt.channels.conventions import from_convention, looks_paper_scaled
from rician_opt.channels.fitting import as_samples
from rician_opt.channels.models import rice_factor
from rician_opt.errors import InputError, note
from rician_opt.files import layout, roles
from rician_opt.files.reading import PathLike, about, read
from rician_opt.files.settings import PROBLEM_SETTINGS, take_settings
from rician_opt.files.variables import DEFAULT_MAX_GIB, Unreadable, Variables, is_numeric, listing
from rician_opt.files.writing import restored, saved_kind
from rician_opt.linalg import Array

_K = ("k_factor", "k_factor_db")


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
        matrix = _array(name, variables[name])
        return layout.statistics_in_order({role: matrix}, "numpy" if ours else family, None)[role]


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
        # Beside matrices in a data file, numbers are the record of how those were made.
        recorded = {}
        if family != "toml" and found:
            recorded = {key: parameters[key] for key in parameters if _is_settled(key, matrices)}
            if family != "json":  # nor does a stray K conjure up a line of sight
                recorded |= {key: parameters[key] for key in parameters.keys() & _K}
        overridden = _K if self.parameters.keys() & _K else ()
        parameters = {k: v for k, v in parameters.items() if k not in (*recorded, *overridden)}
        parameters |= self.parameters

        convention = self.convention or settings.get("convention")
        channel = scenario.build(matrices | parameters)
        defaulted = _defaulted(channel, {*matrices, *parameters, *self.names})
        roles.account_for_unused(unused, defaulted)
        scaled = bool(parameters.keys() & _K)
        if convention:
            converted = from_convention(convention, channel.mean, channel.rx_corr, channel.tx_corr)
            # A convention is about given matrices, and a Rice factor has already set the scale.
            applies = "tx_corr" in matrices if convention == "commpy" else not scaled
            channel = converted if applies else channel
        elif family != "saved":
            _question_convention(channel, scaled, found)
        if recorded.keys() & _K and not scaled:
            _compare_k(channel, recorded)
        return channel


def _array(name: str, value: Any) -> Array:
    if isinstance(value, Unreadable):
        raise InputError(f"{name} is {value}")
    if type(value) in (int, float) or (is_numeric(value) and value.ndim == 0):
        return np.full((1, 1), value)
    if not is_numeric(value):
        raise InputError(f"{name} is not an array of numbers")
    return value


def _is_settled(parameter: str, matrices: Mapping[str, Array]) -> bool:
    """Whether the matrices leave nothing for this parameter to decide."""
    if parameter in ("n_rx", "n_tx"):
        return False  # checked against them
    if parameter in ("rho_rx", "rho_tx"):
        return f"{parameter[-2:]}_corr" in matrices
    if parameter in ("correlation", "uplink"):
        return bool(matrices.keys() & {"rx_corr", "tx_corr"})
    return "mean" in matrices


def _defaulted(channel: RicianChannel, given: set[str]) -> dict[str, tuple[int, int]]:
    n_rx, n_tx = channel.n_rx, channel.n_tx
    deciders = {
        "mean": ({"mean"}, (n_rx, n_tx)),
        "rx_corr": ({"rx_corr", "rho_rx", "correlation"}, (n_rx, n_rx)),
        "tx_corr": ({"tx_corr", "rho_tx", "correlation"}, (n_tx, n_tx)),
    }
    return {role: shape for role, (keys, shape) in deciders.items() if not keys & given}


def _question_convention(channel: RicianChannel, scaled: bool, found: dict[str, str]) -> None:
    if not scaled and looks_paper_scaled(channel):
        raise InputError(
            "the matrices are normalised as in the paper, whose A is our mean / √n_tx. Is that "
            "so? Say --convention paper, or --convention standard to take them as they are"
        )
    if roles.leaf(found.get("tx_corr", "")) == "rt" and channel.tx_corr.imag.any():
        note(
            f"{found['tx_corr']} is taken as tx_corr. CommPy's Rt is the conjugate of that: if "
            "it comes from CommPy, say --convention commpy"
        )


def _compare_k(channel: RicianChannel, recorded: dict[str, Any]) -> None:
    linear = recorded.get("k_factor")
    stated = rice_factor(linear, recorded["k_factor_db"] if linear is None else None)
    if stated.shape not in ((), channel.batch_shape) or not np.allclose(
        stated, channel.k_factor, rtol=0.01
    ):
        note(
            f"the file states K = {np.mean(stated):.4g}, but its matrices have K = "
            f"{np.mean(channel.k_factor):.4g}, and are used as they are. "
            "To scale them to a Rice factor, give --k-factor"
        )
