"""Named axes for arrays of samples, since every tool has its own order."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.errors import InputError, unknown
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array

ROLES = {
    "sample": ("sample", "packet", "time", "snapshot", "frame", "trial", "draw", "realization"),
    "rx": ("rx", "receive", "n_rx", "nr"),
    "tx": ("tx", "transmit", "n_tx", "nt"),
    "batch": ("batch", "subcarrier", "tone", "frequency", "user", "link", "tap", "path"),
}
_ROLE_OF = {name: role for role, names in ROLES.items() for name in names}


def parse_axes(axes: str | Sequence[str]) -> list[str]:
    """The role of each name in a list like "packet,subcarrier,rx,tx"."""
    if isinstance(axes, list | tuple):
        axes = ",".join(map(str, axes))
    roles = []
    for name in re.findall(r"[^\s,()\[\]]+", str(axes).lower()):
        role = _ROLE_OF.get(name) or _ROLE_OF.get(name.removesuffix("s"))
        if role is None:
            raise unknown("axis", name, _ROLE_OF)
        roles.append(role)
    if roles.count("rx") != 1 or roles.count("tx") != 1:
        raise InputError(f"axes must name rx once and tx once, found {axes!r}")
    return roles


def arrange(h: ArrayLike, axes: str | Sequence[str]) -> Array:
    """`h` as (..., n_samples, n_rx, n_tx). Several axes of samples merge; none means one sample."""
    array, roles = validation.numeric("h", h), parse_axes(axes)
    if len(roles) != array.ndim:
        raise InputError(
            f"axes {axes!r} names {len(roles)} axes, but the array has {array.ndim}, "
            f"with shape {array.shape}"
        )
    batch, samples = ([i for i, r in enumerate(roles) if r == role] for role in ("batch", "sample"))
    array = np.transpose(array, [*batch, *samples, roles.index("rx"), roles.index("tx")])
    count = math.prod(array.shape[len(batch) : -2])
    return array.reshape(*array.shape[: len(batch)], count, *array.shape[-2:])
