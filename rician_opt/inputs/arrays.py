"""A file's array of channels, with its axes named: by the user, by its source's habit, or asked."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rician_opt.errors import InputError, advising, note
from rician_opt.files.variables import Cells, Ragged, describe, size_of, stacked
from rician_opt.inputs import sionna
from rician_opt.inputs.matrices import as_array
from rician_opt.numerics.batches import Array
from rician_opt.screening import habits
from rician_opt.screening.axes import Role, parse_axes, role_of
from rician_opt.screening.labelled import RX, TX, Labelled
from rician_opt.screening.screen import Screen
from rician_opt.screening.selection import indices_of, parse_select, spelled


@dataclass(frozen=True)
class Source:
    """A variable that holds samples, or with `known` the channels themselves."""

    name: str
    value: Any
    family: str
    axes: str | None
    delays: Array | None
    screen: Screen
    known: bool = False

    def open(self) -> tuple[Labelled, Labelled]:
        """The array as the file has it, and as it is after screening."""
        if isinstance(self.value, Cells | Ragged):
            return self._open_cells()
        h = as_array(self.name, self.value)
        theirs = None if self.axes else sionna.axes_of(self.name, h, self.delays)
        names = parse_axes(self.axes or theirs or self._assumed(h))
        if self.family == "matlab":  # MATLAB drops final axes of length one
            h = h.reshape(h.shape + (1,) * (len(names) - h.ndim))
        a, delays = Labelled.of(h, names), self.delays
        picked = dict(parse_select(self.screen.select))
        for place in reversed(a.places(Role.USER, Role.SAMPLE) if theirs else ()):
            if a.values.shape[place] == 1 and a.names[place] not in picked:  # one is no batch
                a = a.with_axis(place, None, a.values.squeeze(place))
        return a, self._screened(a, delays, cells=False)

    def _screened(self, a: Labelled, delays: Array | None, cells: bool) -> Labelled:
        delays = delays if a.places(Role.PATH, Role.TAP) else None
        if self.known:
            return self.screen.known(a, delays)
        habits.query(a, cells)
        return self.screen.samples(a, delays)

    def _open_cells(self) -> tuple[Labelled, Labelled]:
        cells = self.value.cells if isinstance(self.value, Ragged) else np.asarray(self.value)
        names = parse_axes(self.axes) if self.axes else []
        # The cells are the samples, wherever the user has listed them, unless they are called cell.
        listed = len(names) > max(cell.ndim for cell in cells[:64])
        if listed and names[0] != "cell" and (first := _first_sample(names)):
            if first not in (names[0], names[-1]):
                note(
                    f"the cells of {self.name} are taken as its {first}s. If each cell is a "
                    f"{names[0]}, say --axes {','.join(['cell', *names[1:]])}"
                )
            names.sort(key=lambda name: name != first)
        index, rest = np.arange(len(cells)), []
        for axis, text in parse_select(self.screen.select):
            as_samples = role_of(axis) is Role.SAMPLE and (not names or listed)
            if axis == "cell" or (as_samples and role_of([*names, axis][0]) is Role.SAMPLE):
                index = indices_of(axis, text, len(cells))
            else:
                rest.append(f"{axis}={text}")
        source = replace(self, screen=replace(self.screen, select=rest))
        index = self._alike(cells, index)
        if (
            len(index) == 1
            and not listed
            and (names or cells[index[0]].shape[-1] not in habits.WIFI_TONES)
        ):
            return replace(source, value=cells[index[0]]).open()
        h = np.stack([cells[i] for i in index]) if isinstance(cells, list) else cells[index]
        if not listed:
            names = ["sample", *names] if names else parse_axes(self._assumed(h.view(Cells)))
        a = Labelled.of(h.reshape(h.shape + (1,) * (len(names) - h.ndim)), names)
        a = a.with_axis(0, a.axes[0]._replace(indices=index), a.values)
        return a, source._screened(a, self.delays, cells=True)

    def _alike(self, cells: Any, index: Array) -> Array:
        """Those of the cells that have the commonest shape."""
        if not index.size:
            raise InputError(f"select picks none of the {len(cells)} cells of {self.name}")
        if not isinstance(cells, list):
            return index
        shapes = [cells[i].shape for i in index]
        usual = max((counts := Counter(shapes)), key=lambda shape: (0 not in shape, counts[shape]))
        if (alike := np.array([shape == usual for shape in shapes])).all():
            return index
        found = (
            f"{self.name} is {stacked([cells[i] for i in index])} (the odd ones are "
            f"{spelled(index[~alike], 8)}, counting from 0)"
        )
        if not self.screen.drop_invalid:
            message = (
                f"{found}. Drop the odd ones with --drop-invalid, or pick one as in "
                f"--select cell={index[alike][0]}"
            )
            raise advising(InputError(message), drop_invalid=True)
        note(f"{found}. The odd ones were dropped", drop_invalid=True)
        return np.asarray(index[alike])

    def _assumed(self, h: Array) -> str:
        cells, found = isinstance(h, Cells), f"{self.name} ({describe(h)})"
        is_response = re.search(r"(?<![a-z])(cir|taps?|impulse)(?![a-z])", self.name.lower())
        if 2 < h.ndim < 8 and (self.delays is not None or (is_response and h.ndim > 3)):
            raise self._about_delays(h)
        if self.known and (h.ndim < 3 or self.family != "matlab" or (cells and h.ndim == 3)):
            if h.ndim < 2:
                raise InputError(
                    f"{found} is no matrix. Name its one axis: --axes tx, or --axes rx"
                )
            if h.ndim > 2 and not cells:
                note(
                    f"{found} is taken as a batch of channels of {h.shape[-2]} rx × "
                    f"{h.shape[-1]} tx; if that is wrong, name the axes, as in --axes rx,tx,batch"
                    + " or rx,tx,complex"
                    * (2 in h.shape and not np.iscomplexobj(h))
                )
            return ",".join([*["batch"] * (h.ndim - 2), "rx", "tx"])
        if h.ndim < 3:
            raise too_few_axes(self.name, h)
        if h.ndim == 3 and not self.known:
            first, middle, last = h.shape
            leading = cells or (self.family != "matlab" and first >= 2 * max(middle, last))
            if leading or (self.family == "matlab" and last >= 2 * max(first, middle)):
                axes = "sample,rx,tx" if leading else "rx,tx,sample"
                count, n_rx, n_tx = h.shape if leading else (last, first, middle)
                note(
                    f"{found} is taken as {count} samples of {n_rx} rx × {n_tx} tx, with axes "
                    f"{axes}; if that is wrong, name them with --axes",
                    axes=axes,
                )
                return axes
        orders = _orders(h)
        message = (
            f"{self.name} is {describe(h)}, and the order of its axes is ambiguous. Name them"
            + f". The shape fits {habits.either(orders)}" * bool(orders)
            + ". An axis of taps is called tap" * (h.ndim > 3)
        )
        raise advising(InputError(message), **({"axes": orders[0].axes} if orders else {}))

    def _about_delays(self, h: Array) -> InputError:
        """The question about what looks like an impulse response."""
        part = "tap" if self.delays is None else "path"
        lengths = () if self.delays is None else self.delays.shape[-1:]
        fits = [place for place in range(h.ndim) if h.shape[place] in lengths]
        place = fits[-1] if fits else _likeliest(h.shape).index("subcarrier") if h.ndim > 3 else 1
        names = _likeliest([n for p, n in enumerate(h.shape) if p != place])
        names = [name.replace("subcarrier", "user") for name in names]
        names.insert(place, part)
        message = (
            f"{self.name} is {describe(h)}, and seems to hold {part}s. Name its axes, as in "
            f"--axes {','.join(names)}"
        )
        return advising(InputError(message), axes=",".join(names))


def too_few_axes(name: str, h: Array) -> InputError:
    """The question about a lone matrix, with its likelier answer first."""
    orders = _orders(h)
    as_samples = f"If it holds samples, name its axes: {habits.either(orders)}"
    as_matrix = (
        "If it is a known channel, say --known; if it is a line of sight with scattering around "
        f"it, use --var mean={name}"
    )
    many = max(h.shape) >= 20 and (max(h.shape) > 256 or max(h.shape).bit_count() > 1)
    answers = [as_samples, as_matrix][:: 1 if many else -1]
    if h.ndim == 2 and h.shape[1] > 2 and not h.imag.any():
        answers.append("A table of rays, or with a row for each entry of H, needs a header row")
    error = InputError(f"{name} is {size_of(h.shape)}. {'. '.join(answers)}")
    return advising(error, axes=orders[0].axes) if many else advising(error, known=True)


def _orders(h: Array) -> list[habits.Order]:
    cells, signed = isinstance(h, Cells), not np.iscomplexobj(h) and bool((h < 0).any())
    parts = habits.in_two_parts(h.shape, cells)[:1] if signed and h.ndim > 1 else []
    return [*parts, *habits.suggested(h.shape, cells)]


def _likeliest(shape: Sequence[int]) -> list[str]:
    return habits.suggested(shape)[0].axes.split(",")


def _first_sample(names: list[str]) -> str | None:
    return next((name for name in names if role_of(name) is Role.SAMPLE), None)


def known_matrices(a: Labelled, order: list[str]) -> tuple[Array, dict[str, Array]]:
    """Screened channels as one batch, with its axes in the `order` of the file, and its indices."""
    own = [p for p in a.others(RX, TX) if a.axes[p].given or a.values.shape[p] > 1]
    # The one time step that Sionna's arrays usually have is no batch.
    own = [p for p in own if a.axes[p].role is not Role.SYMBOL or a.values.shape[p] > 1]
    own.sort(key=lambda p: order.index(a.names[p]) if a.names[p] in order else len(order))
    places = [*own, RX, TX]
    values = np.moveaxis(a.values, places, range(len(places)))
    return values.reshape(values.shape[: len(places)]), {
        a.names[p]: a.axes[p].indices for p in places
    }
