"""From a user's file to a channel, with nothing assumed in silence."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rician_opt.channels import Channel, SampledChannel, saved
from rician_opt.channels.fitting import as_samples
from rician_opt.errors import InputError, note
from rician_opt.files.reading import Contents, PathLike, about, read
from rician_opt.files.variables import DEFAULT_MAX_GIB, Variables, listing
from rician_opt.files.writing import restored, saved_kind
from rician_opt.inputs import layout, ray_tables, roles, scenario, statistics
from rician_opt.inputs.ends import ARRAYS
from rician_opt.inputs.entries import take_entries
from rician_opt.inputs.matrices import as_array, load_matrix
from rician_opt.inputs.settings import PROBLEM_SETTINGS, take_settings
from rician_opt.numerics.batches import Array
from rician_opt.runtime.importing import import_named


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
    folder: Path | None = None  # where code is looked for, if not beside `path`

    def open(self) -> Loaded:
        """The channel alone."""
        entries, contents = self.contents()
        if "users" in entries:
            raise InputError(
                f"{self.path}: describes several users, and not one channel. "
                "Open it with solve or verify, or with load_problem()"
            )
        if entries:
            note(
                f"only the channel of {self.path} is read here, and not its "
                f"{' and '.join(entries)}. Give that with the rest of the problem, or open the "
                "file with load_problem()"
            )
        return self.channel_in(contents)

    def contents(self) -> tuple[dict[str, Any], Contents]:
        """What the file says of the link around the channel, and the rest of it."""
        if self.path is None:
            return {}, Contents({}, "text")
        variables, family = read(
            self.path, self.max_gib, lambda head: self.names.get("aoa", "aoa").lower() in head
        )
        with about(self.path):
            if saved_kind(variables):
                return {}, Contents(variables, family)
            entries, variables = take_entries(variables, family, self.names)
        return entries, Contents(variables, family)

    def channel_in(self, contents: Contents) -> Loaded:
        if self.path is None and not self.files and not self.parameters:
            raise InputError(
                "no channel: give a file, its matrices (--mean), --cdl, or --n-rx and --n-tx"
            )
        parts = {role: self._part(role, file, self.names) for role, file in self.files.items()}
        with about(self.path) if self.path else nullcontext():
            loaded = self._interpret(*contents, parts)
        return loaded._replace(channel=loaded.channel.normalized()) if self.normalize else loaded

    def _part(self, role: str, path: PathLike, names: Mapping[str, str]) -> Any:
        """What a file of its own holds for one role."""
        if role == "rays":
            return ray_tables.load_table(path, names, self.max_gib)
        return load_matrix(path, role, names, self.max_gib)

    def _interpret(self, variables: Variables, family: str, parts: dict[str, Any]) -> Loaded:
        kind = saved_kind(variables)
        if kind is None:
            return self._assemble(variables, family, parts)
        if kind != "channel":
            raise InputError(
                f"holds a saved {kind}, not a channel. Open a result with load_result()"
            )
        variables = restored(variables)
        if saved.KIND not in variables:
            loaded = self._assemble(variables, "saved", parts)
            return loaded._replace(channel=saved.with_marks(loaded.channel, variables))
        channel = saved.with_marks(saved.from_variables(variables), variables)
        statistics.check_standard(self.convention, channel)
        return Loaded(scenario.adopt(channel, {**parts, **self.parameters}), {}, {})

    def _assemble(self, variables: Variables, family: str, parts: dict[str, Any]) -> Loaded:
        filled = dict.fromkeys(parts.keys() & scenario.MATRICES, roles.NONE)
        found = roles.assign(variables, {**self.names, **filled})
        if not (found or parts) and (columns := ray_tables.find_table(variables, self.names)):
            parts = {"rays": ray_tables.table_of(variables, columns, family, self.names)}
            variables = ray_tables.beside_table(variables, columns)
        settings, unused = take_settings(
            variables, found.values(), family, {*parts, *self.parameters}
        )
        axes = self.axes or settings.get("axes")
        stated = {key: settings[key] for key in scenario.PARAMETERS if key in settings}
        said = stated | dict(self.parameters)
        if "rays" in settings and "rays" not in parts:
            path = self._folder / settings["rays"]
            parts = parts | {"rays": self._part("rays", path, self.names)}
        if said.get("known") and "mean" not in parts:
            found = roles.as_known(found, unused)
            if "mean" in found and axes is None:
                layout.note_known(found["mean"], variables[found["mean"]], family)
        if axes is not None and said.get("clustered"):
            axes = layout.clusters_as_batch(axes)

        channel: Channel
        if "samples" in found:
            channel = self._samples(found["samples"], variables[found["samples"]], family, axes)
            # A file's other parameters only record how its samples were made.
            kept = (*ARRAYS, "uplink") if stated.keys() & ARRAYS else ()
            ends = {key: stated[key] for key in kept if key in stated}
            channel = scenario.adopt(channel, {**parts, **ends, **self.parameters})
        else:
            if self.path and not (found or parts):
                self._check_described(stated, unused, family)
            own = {role: self._matrix(role, name, variables[name]) for role, name in found.items()}
            parts = parts | layout.statistics_in_order(own, family, axes)
            unused = {name: value for name, value in unused.items() if name not in found.values()}
            convention = settings.get("convention", "standard" if family == "saved" else None)
            channel = self._law(parts, stated, unused, family, found, self.convention or convention)
        rest = {key: settings[key] for key in (*PROBLEM_SETTINGS, "optimizer") if key in settings}
        return Loaded(channel, rest, found | {role: str(file) for role, file in self.files.items()})

    def _check_described(self, stated: dict[str, Any], unused: Variables, family: str) -> None:
        """A file with no matrix under a usual name must be a scenario, and not a misread."""
        said, angles = {*stated, *self.parameters}, roles.find(unused, "aoa", self.names)
        if angles and np.size(unused[angles]) > 1 and "n_tx" not in stated:
            raise ray_tables.incomplete(unused)
        only_settings = all(np.size(value) == 1 for value in unused.values())
        sized = "n_tx" in said and family != "text"
        if not (sized or (only_settings and said & {"cdl", *ARRAYS, *scenario.CODE})):
            raise InputError(
                f"holds no channel under the usual names, but {listing(unused)}. Map a variable "
                "with --var mean=NAME (or rx_corr, tx_corr, channel_covariance, samples, aoa), or "
                "give a file of one matrix with --mean or --known"
            )

    @property
    def _folder(self) -> Path:
        """Where the files and modules that a scenario names are looked for."""
        return Path(self.path).parent if self.path else self.folder or Path()

    def _samples(self, name: str, value: Any, family: str, axes: str | None) -> SampledChannel:
        h = as_array(name, value)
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
            return self._part(role, self._folder / value, {})
        return as_array(name, value)

    def _law(
        self,
        parts: dict[str, Any],
        stated: dict[str, Any],
        unused: Variables,
        family: str,
        found: dict[str, str],
        convention: str | None,
    ) -> Channel:
        """The law that matrices and parameters describe, with the user's over the file's."""
        is_data = family != "toml" and (found or "rays" in parts)
        said = parts | dict(self.parameters)
        recorded = statistics.recorded_parameters(stated, said, family) if is_data else {}
        stated = {key: value for key, value in stated.items() if key not in recorded}
        given = scenario.in_force(parts | statistics.overridden(stated, self.parameters))
        if name := statistics.plain_covariance(unused, given, self.names.keys()):
            given[scenario.FULL] = unused.pop(name)
        for key in given.keys() & scenario.CODE:
            given[key] = self._code(key, given[key])
        channel = statistics.build_statistics(given, convention, found.get("tx_corr", ""), recorded)
        roles.account_for_unused(unused, statistics.defaulted_roles(channel, {*given, *self.names}))
        return channel

    def _code(self, key: str, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if ":" not in value:
            raise InputError(f"{key} is named as module:name, found {value!r}")
        return import_named(f"{key} {value!r}", value, (self._folder.resolve(), Path.cwd()))
