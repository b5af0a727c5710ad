"""A file's array of channels, with its axes named: by the user, by its source's habit, or asked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rician_opt.files.variables import Cells, Ragged
from rician_opt.inputs import cells, sionna
from rician_opt.inputs.guesses import assumed_axes
from rician_opt.inputs.matrices import as_array
from rician_opt.numerics.batches import Array
from rician_opt.screening import habits
from rician_opt.screening.axes import Role, parse_axes, role_of
from rician_opt.screening.labelled import RX, TX, Labelled
from rician_opt.screening.screen import Screen
from rician_opt.screening.selection import parse_select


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
        a = Labelled.of(h, names)
        picked = dict(parse_select(self.screen.select))
        for place in reversed(a.places(Role.USER, Role.SAMPLE) if theirs else ()):
            if a.values.shape[place] == 1 and a.names[place] not in picked:  # one is no batch
                a = a.with_axis(place, None, a.values.squeeze(place))
        return a, self._screened(a, in_cells=False)

    def _screened(self, a: Labelled, in_cells: bool) -> Labelled:
        delays = self.delays if a.places(Role.PATH, Role.TAP) else None
        if self.known:
            return self.screen.known(a, delays)
        habits.query(a, in_cells)
        return self.screen.samples(a, delays)

    def _open_cells(self) -> tuple[Labelled, Labelled]:
        names, listed = cells.axes_of(self.name, self.value, self.axes)
        are_samples = not names or (listed and role_of(names[0]) is Role.SAMPLE)
        index, rest = cells.chosen(self.name, self.value, self.screen, are_samples)
        source, each = (
            replace(self, screen=replace(self.screen, select=rest)),
            cells.each(self.value),
        )
        # A single cell is an array like any other, unless it looks like one packet.
        is_packet = listed or (
            not names and max(each[index[0]].shape[-1:], default=0) in habits.WIFI_TONES
        )
        if len(index) == 1 and not is_packet:
            return replace(source, value=each[index[0]]).open()
        h = np.stack([each[i] for i in index]) if isinstance(each, list) else each[index]
        if not listed:
            names = ["sample", *names] if names else parse_axes(self._assumed(h.view(Cells)))
        a = Labelled.of(h.reshape(h.shape + (1,) * (len(names) - h.ndim)), names)
        a = a.with_axis(0, a.axes[0]._replace(indices=index), a.values)
        return a, source._screened(a, in_cells=True)

    def _assumed(self, h: Array) -> str:
        return assumed_axes(self.name, h, self.family, self.known, self.delays)


def known_matrices(a: Labelled, order: list[str]) -> tuple[Array, dict[str, Array]]:
    """Screened channels as one batch, with its axes in the `order` of the file, and its indices."""
    own = [p for p in a.others(RX, TX) if a.axes[p].given or a.values.shape[p] > 1]
    # The one time step that Sionna's arrays usually have is no batch.
    own = [p for p in own if a.axes[p].role is not Role.SYMBOL or a.values.shape[p] > 1]
    own.sort(key=lambda p: order.index(a.names[p]) if a.names[p] in order else len(order))
    places = [*own, RX, TX]
    values = np.moveaxis(a.values, places, range(len(places)))
    indices = {a.names[p]: a.axes[p].indices for p in places}
    return values.reshape(values.shape[: len(places)]), indices
