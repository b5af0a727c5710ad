"""The steps that every array of samples takes, whether it comes from a file or from Python."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.errors import InputError, note
from rician_opt.files.variables import DEFAULT_MAX_GIB
from rician_opt.numerics import validation
from rician_opt.screening import habits
from rician_opt.screening.axes import Role
from rician_opt.screening.delays import aligned_delays, in_frequency
from rician_opt.screening.gaps import without_gaps
from rician_opt.screening.labelled import PACKET, RX, TX, Labelled
from rician_opt.screening.scale import note_scale
from rician_opt.screening.selection import Select, parse_select, selected


@dataclass(frozen=True)
class Screen:
    """What the user asks to be done to an array."""

    select: Select | None = None
    drop_invalid: bool = False
    normalize_each: bool = False
    bandwidth: float | None = None
    subcarriers: int | None = None
    max_gib: float = DEFAULT_MAX_GIB

    def __post_init__(self) -> None:
        validation.switch("normalize_each", self.normalize_each)
        if self.bandwidth is not None:
            validation.number("bandwidth", self.bandwidth, positive=True)
        if self.subcarriers is not None:
            validation.count("subcarriers", self.subcarriers)

    @property
    def asked(self) -> list[str]:
        """The options in force that make sense only for an array of channels."""
        names = ("select", "normalize_each", "bandwidth", "subcarriers")
        return [name for name in names if getattr(self, name)]

    def samples(self, a: Labelled, delays: ArrayLike | None = None, own: bool = False) -> Labelled:
        """The array in standard order. One that is our `own` was accepted once, and is again."""
        _note_real(a)
        return self._checked(a, delays, lenient=own)

    def known(self, a: Labelled, delays: ArrayLike | None = None) -> Labelled:
        """The same for channels that do not fade, which may well be real, or carry nothing."""
        return self._checked(a, delays, lenient=True)

    def _checked(self, a: Labelled, delays: ArrayLike | None, lenient: bool) -> Labelled:
        shaped = self._shaped(a.joined(), delays)
        validation.antennas("h", max(shaped.values.shape[RX], shaped.values.shape[TX]))
        whole = without_gaps(shaped, self.drop_invalid, lenient)
        if self.normalize_each:
            whole = each_normalized(whole)
        note_scale(whole, tones=not a.places(Role.TAP, Role.PATH))
        return whole

    def _shaped(self, a: Labelled, delays: ArrayLike | None) -> Labelled:
        picks, lags = parse_select(self.select), None
        if delays is not None and self.bandwidth is not None:
            lags, _ = selected(aligned_delays(a, delays), picks)
        a, picks = selected(a, picks)
        with np.errstate(invalid="ignore", over="ignore"):  # infinities are named in the next step
            a = in_frequency(
                a, lags, delays is not None, self.bandwidth, self.subcarriers, self.max_gib
            )
        a, picks = selected(a, picks)  # among the subcarriers that have just been made
        for name, _ in picks:
            raise InputError(f"select names {name}, but the axes are {','.join(a.names)}")
        return a.standard()


def each_normalized(a: Labelled) -> Labelled:
    """Each packet of each user at unit mean entry power, over all its subcarriers."""
    power = a.power.mean(a.others(PACKET, *a.places(Role.USER)), keepdims=True)
    return Labelled(a.values / np.sqrt(np.where(power > 0, power, 1)), a.axes)


def _note_real(a: Labelled) -> None:
    # The first entry nearly always settles it, and saves a pass over the rest.
    if a.places(Role.COMPLEX) or a.values.flat[0].imag or a.values.imag.any() or not a.values.any():
        return
    found = "the samples are real, and a channel's are complex"
    shape = a.values.shape
    if not (a.values.real < 0).any():
        note(
            f"{found}. None is negative, so they look like magnitudes. Without the phases, the "
            "rate of more than one antenna is wrong"
        )
    elif not np.iscomplexobj(a.values) and (orders := habits.in_two_parts(shape)):
        advice = {"axes": orders[0].axes} if shape[-1] == 2 else {}
        either = habits.either(orders)
        note(f"{found}. If an axis of length 2 holds their two parts, say {either}", **advice)
    else:
        note(f"{found}. Decibels, or real parts alone, give a wrong rate")
