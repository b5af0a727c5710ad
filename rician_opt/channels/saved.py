"""A law as the named arrays and text of a file, and back."""

from collections.abc import Callable, Mapping
from typing import Any

from rician_opt.channels.antennas import AntennaArray
from rician_opt.channels.base import Channel
from rician_opt.channels.clustered import ClusteredChannel
from rician_opt.channels.full import GaussianChannel
from rician_opt.channels.known import KnownChannel
from rician_opt.channels.rays import ANGLES, ray_channel
from rician_opt.errors import InputError, unknown

# The variable that names the law. Format version 1 has none, and holds only these two kinds.
KIND, FIRST_KINDS = "channel_kind", ("rician", "samples")
MARKS = ("rx_array", "tx_array", "origin")
# How each later kind is built, and from which variables.
_BUILDERS: dict[str, tuple[Callable[..., Channel], tuple[str, ...]]] = {
    "known": (KnownChannel, ("h",)),
    "clustered": (ClusteredChannel, ("mean", "rx_corr", "tx_corr")),
    "gaussian": (GaussianChannel, ("mean", "covariance")),
    "rays": (ray_channel, ("rx_array", "tx_array", "power", *ANGLES)),
}


def to_variables(channel: Channel) -> dict[str, Any]:
    marks = {name: str(mark) for name in MARKS if (mark := getattr(channel, name))}
    return channel.saved() | marks | ({} if channel.kind in FIRST_KINDS else {KIND: channel.kind})


def from_variables(variables: Mapping[str, Any]) -> Channel:
    """The law of a file that names its kind."""
    if (kind := str(variables[KIND])) not in _BUILDERS:
        raise unknown("kind of channel", kind, _BUILDERS)
    build, names = _BUILDERS[kind]
    if missing := [name for name in names if name not in variables]:
        raise InputError(f"the saved channel is incomplete: it lacks {' and '.join(missing)}")
    return build(**{name: variables[name] for name in names})


def with_marks(channel: Channel, variables: Mapping[str, Any]) -> Channel:
    """`channel` with the arrays and origin that its file records."""
    rx, tx = (
        AntennaArray.parse(variables[name]) if name in variables else None for name in MARKS[:2]
    )
    origin = "".join(c for c in str(variables.get("origin", ""))[:80] if c.isprintable())
    return channel.between(rx, tx, origin)
