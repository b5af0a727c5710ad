"""What is missing from an array: padded antennas, empty tones, blocked users and lost packets."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rician_opt.errors import InputError, advising, note
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.screening.axes import CHANNELS, Role
from rician_opt.screening.labelled import PACKET, RX, SYMBOL, TX, Labelled
from rician_opt.screening.selection import named, spelled

_ZERO, _LIVE, _SPOILT = 0, 1, 2


class _Gap(NamedTuple):
    text: str
    place: int
    keep: Array
    fatal: bool  # whether it is refused when it is not to be dropped


class _Grain(NamedTuple):
    """How coarsely the numbers are rounded, which decides whether a zero can be a true value."""

    quantised: bool
    odds: float  # that an entry rounds to zero

    def explains(self, zero: Array, entries: int) -> bool:
        """Whether chance would leave this many groups of `entries` all zero."""
        expected = zero.size * self.odds**entries
        return bool(zero.sum() <= 2 * expected + 4 * math.sqrt(expected))


def without_gaps(a: Labelled, drop: bool, lenient: bool = False) -> Labelled:
    """An array in standard order, less its gaps if `drop`. Either way they are named.

    Left in, an empty tone, user or packet is refused, unless `lenient`.
    """
    power = a.power
    if power.min() > 0 and power.max() < validation.MAX_ENTRY**2:
        return a
    kinds = np.where(power < validation.MAX_ENTRY**2, power > 0, np.int8(_SPOILT))
    if not (kinds == _LIVE).any():
        raise InputError("the channel is all zero or NaN, so it carries nothing")
    state, grain, gaps = Labelled(kinds, a.axes), _grain(a.values, kinds == _LIVE), []
    for look in _LOOKS:
        for gap in look(state, grain):
            if not gap.keep.any():
                raise InputError(
                    f"{gap.text}. Pick the part of the array that is whole with --select"
                )
            gaps.append(gap)
            state = state.take(gap.place, np.flatnonzero(gap.keep))
    found = "; ".join(gap.text for gap in gaps)
    if gaps and not drop:
        advice = "Drop them with drop_invalid=True (--drop-invalid)"
        if (kinds == _SPOILT).any() or (any(gap.fatal for gap in gaps) and not lenient):
            raise advising(InputError(f"{found}. {advice}"), drop_invalid=True)
        note(f"{found}. The zeros count as part of the channel. {advice}", drop_invalid=True)
        return a
    if gaps:
        *_, packets, _, n_rx, n_tx = state.values.shape
        left = f"{packets} {state.axes[PACKET].noun}s of " * (packets > 1)
        note(
            f"{found}. Those were dropped, which leaves {left}{n_rx} rx × {n_tx} tx",
            drop_invalid=True,
        )
    for place in sorted({gap.place for gap in gaps}):
        a = a.take(place, np.flatnonzero(np.isin(a.axes[place].indices, state.axes[place].indices)))
    _note_what_stays(state)
    return a


def _grain(values: Array, live: Array) -> _Grain:
    """A part rounds to zero with some chance z, so 2z / (1 + z) of the live entries have one."""
    entries = values[live][:: max(int(live.sum()) // 2**18, 1) | 1]
    whole = bool(np.all(entries == np.round(entries)))
    halves = np.mean((entries.real == 0) | (entries.imag == 0))
    # Real samples, and those turned to make one antenna real, have zeros for other reasons.
    alike = min(np.mean(entries.real == 0), np.mean(entries.imag == 0)) >= halves / 10
    return _Grain(whole or bool(alike and halves), (halves / (2 - halves)) ** 2 * alike)


def _dead(state: Labelled, grain: _Grain, when: str = "throughout") -> Iterator[_Gap]:
    """The channels and antennas that never hold anything."""
    for place in (*state.places(*CHANNELS), RX, TX):
        if (dead := ~(state.values == _LIVE).any(state.others(place))).any():
            what = "zero or NaN" if state.values.compress(dead, place).any() else "zero"
            verb = "is" if dead.sum() == 1 else "are"
            text = f"{named(state.axes[place], dead)} {verb} {what} {when}"
            yield _Gap(text, place, ~dead, fatal=place not in (RX, TX))


def _dead_in_the_rest(state: Labelled, grain: _Grain) -> Iterator[_Gap]:
    return _dead(state, grain, "in the rest")


def _within(state: Labelled, grain: _Grain) -> tuple[int, ...]:
    """The axes that one packet spans. A long unnamed one is of tones, if zeros are natural."""
    unnamed = [p for p in state.places(Role.BATCH) if grain.quantised and state.values.shape[p] > 7]
    return (*state.places(Role.TONE), *unnamed, SYMBOL)


def _zeros(state: Labelled, over: tuple[int, ...]) -> Array:
    """Where all is zero along `over`, though not in every packet."""
    zero = np.asarray(~state.values.any(over, keepdims=True))
    return np.asarray(zero & ~zero.all(PACKET, keepdims=True))


def _lost_packets(state: Labelled, grain: _Grain) -> Iterator[_Gap]:
    rest, zero = state.others(PACKET), _zeros(state, (*_within(state, grain), RX, TX))
    spoilt = (state.values == _SPOILT).any(rest)
    empty = zero.any(rest) & ~spoilt & (not grain.explains(zero, state.values.size // zero.size))
    if (lost := spoilt | empty).any():
        axis = state.axes[PACKET]
        text = (
            f"{lost.sum()} of {lost.size} {axis.noun}s are invalid ({spoilt.sum()} with NaN or "
            f"infinity, {empty.sum()} all zero; the first is number {axis.indices[lost][0]})"
        )
        yield _Gap(text, PACKET, ~lost, fatal=True)


def _other_bandwidths(state: Labelled, grain: _Grain) -> Iterator[_Gap]:
    """Packets that lack a good share of the tones, as narrower ones do in a padded log."""
    zero = _zeros(state, (RX, TX))
    counts = zero.sum(within := _within(state, grain), keepdims=True)
    tones = math.prod(zero.shape[place] for place in within)
    share = max(0.25, 3 * grain.odds ** (state.values.size // zero.size))
    if (narrow := (counts > max(3, share * tones)).any(state.others(PACKET))).any():
        odd = narrow if 2 * narrow.sum() <= narrow.size else ~narrow
        than = (
            "zero on many subcarriers that the rest use"
            if odd is narrow
            else "not zero on many subcarriers where the rest are"
        )
        if odd.any():
            yield _Gap(f"{odd.sum()} of {odd.size} packets are {than}", PACKET, ~odd, fatal=True)


def _other_antennas(state: Labelled, grain: _Grain) -> Iterator[_Gap]:
    """Packets whose antennas in use are not the commonest set."""
    within, sets = _within(state, grain), []
    for other in (TX, RX):
        zero = _zeros(state, (*within, other))
        if not grain.explains(zero, state.values.size // zero.size):
            sets.append(np.moveaxis(zero, PACKET, 0).reshape(zero.shape[PACKET], -1))
    # Over a band, one pair of antennas can be missing too. In a sparse channel, most packets' are.
    pairs = _zeros(state, within)
    if (tones := state.values.size // pairs.size) > 3 and not grain.explains(pairs, tones):
        pairs = np.moveaxis(pairs, PACKET, 0).reshape(pairs.shape[PACKET], -1)
        sets += [pairs] if pairs.any(axis=1).mean() < 0.5 else []
    if not sets or not (off := np.concatenate(sets, axis=1)).any():
        return
    packed = np.ascontiguousarray(np.packbits(off, axis=1))
    rows = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, kind, counts = np.unique(rows, True, True, True)
    ranked = np.lexsort((off[first].sum(axis=1), -counts))  # of two as common, the fuller

    def in_use(k: int) -> str:
        own = state.take(PACKET, first[k : k + 1])
        live = ((own.axes[s], own.values.any(own.others(s))) for s in (RX, TX))
        pairs = np.asarray(own.values.any(own.others(RX, TX)))
        some = ", but not every pair" * bool((np.outer(pairs.any(1), pairs.any(0)) > pairs).any())
        return (
            f"{counts[k]} use "
            + " and ".join(f"{x.name} {spelled(x.indices[on], 4)}" for x, on in live)
            + some
        )

    keep, noun = kind == ranked[0], state.axes[PACKET].noun
    text = (
        f"{(~keep).sum()} of {keep.size} {noun}s have other antennas at zero than most do "
        f"({'; '.join(map(in_use, ranked[:3]))}{'; ...' * (len(ranked) > 3)})"
    )
    yield _Gap(text, PACKET, keep, fatal=False)


def _holes(state: Labelled, grain: _Grain) -> Iterator[_Gap]:
    """Only rounding makes a fade exactly zero. In other numbers, a zero is a missing value."""
    holed = np.asarray(_zeros(state, (SYMBOL, RX, TX)).any(state.others(PACKET)))
    if holed.any() and not holed.all() and not grain.quantised:
        text = f"{holed.sum()} of {holed.size} packets are exactly zero on some subcarrier"
        yield _Gap(text, PACKET, ~holed, fatal=False)


def _note_what_stays(state: Labelled) -> None:
    """Zeros in a few channels of a batch, which cannot be dropped from it."""

    def first(mask: Array, lead: str) -> str:
        at = zip(state.axes, validation.first(mask), strict=False)
        return " ".join(f"{lead}{axis.name}={axis.indices[i]}" for axis, i in at)

    live = np.asarray(state.values.any((PACKET, SYMBOL)))
    if (silent := np.asarray(~live.any((RX, TX)))).any():
        note(
            f"{silent.sum()} of {silent.size} channels are zero throughout, and have a rate of 0. "
            f"The first is at {first(silent, '')}"
        )
    if (padded := np.asarray(~(live.any(RX).all(-1) & live.any(TX).all(-1) | silent))).any():
        note(
            f"{padded.sum()} of {padded.size} channels have an antenna that is zero throughout, "
            f"which counts as theirs. Solve each alone, as with {first(padded, '--select ')} "
            "--drop-invalid"
        )


_LOOKS: tuple[Callable[[Labelled, _Grain], Iterator[_Gap]], ...] = (
    _dead,
    _lost_packets,
    _other_bandwidths,
    _other_antennas,
    _dead_in_the_rest,
    _holes,
)
