"""The axes of an array that came without their names."""

import re
from collections.abc import Sequence

import numpy as np

from rician_opt.errors import InputError, advising, note
from rician_opt.files.variables import Cells, describe, size_of
from rician_opt.numerics.batches import Array
from rician_opt.screening import habits


def assumed_axes(name: str, h: Array, family: str, known: bool, delays: Array | None) -> str:
    """With a note where the shape makes them plain. Otherwise the error asks, and suggests."""
    cells, found = isinstance(h, Cells), f"{name} ({describe(h)})"
    is_response = re.search(r"(?<![a-z])(cir|taps?|impulse)(?![a-z])", name.lower())
    if 2 < h.ndim < 8 and (delays is not None or (is_response and h.ndim > 3)):
        raise _about_delays(name, h, delays)
    if known and (h.ndim < 3 or family != "matlab" or (cells and h.ndim == 3)):
        if h.ndim < 2:
            raise InputError(f"{found} is no matrix. Name its one axis: --axes tx, or --axes rx")
        if h.ndim > 2 and not cells:
            note(
                f"{found} is taken as a batch of channels of {h.shape[-2]} rx × "
                f"{h.shape[-1]} tx; if that is wrong, name the axes, as in --axes rx,tx,batch"
                + " or rx,tx,complex"
                * (2 in h.shape and not np.iscomplexobj(h))
            )
        return ",".join([*["batch"] * (h.ndim - 2), "rx", "tx"])
    if h.ndim < 3:
        raise too_few_axes(name, h)
    if h.ndim == 3 and not known:
        first, middle, last = h.shape
        leading = cells or (family != "matlab" and first >= 2 * max(middle, last))
        if leading or (family == "matlab" and last >= 2 * max(first, middle)):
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
        f"{name} is {describe(h)}, and the order of its axes is ambiguous. Name them"
        + f". The shape fits {habits.either(orders)}" * bool(orders)
        + ". An axis of taps is called tap" * (h.ndim > 3)
    )
    raise advising(InputError(message), **({"axes": orders[0].axes} if orders else {}))


def _about_delays(name: str, h: Array, delays: Array | None) -> InputError:
    """The question about what looks like an impulse response."""
    part = "tap" if delays is None else "path"
    lengths = () if delays is None else delays.shape[-1:]
    fits = [place for place in range(h.ndim) if h.shape[place] in lengths]
    place = fits[-1] if fits else _likeliest(h.shape).index("subcarrier") if h.ndim > 3 else 1
    names = _likeliest([n for p, n in enumerate(h.shape) if p != place])
    names = [axis.replace("subcarrier", "user") for axis in names]
    names.insert(place, part)
    message = (
        f"{name} is {describe(h)}, and seems to hold {part}s. Name its axes, as in "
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
