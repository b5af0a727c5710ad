"""A channel from named settings, as flags, scenario files and studies give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rician_opt.builders import kronecker
from rician_opt.builders.levels import correlation_3gpp
from rician_opt.channels.rician import RicianChannel
from rician_opt.errors import InputError, unknown
from rician_opt.numerics import validation

MATRICES = ("mean", "rx_corr", "tx_corr")
PARAMETERS = (
    "n_rx",
    "n_tx",
    "k_factor",
    "k_factor_db",
    "rho_rx",
    "rho_tx",
    "correlation",
    "uplink",
    "line_of_sight",
    "angles",
    "rx_angle",
    "tx_angle",
    "angle_seed",
)
_SHAPE_THE_MEAN = ("line_of_sight", "angles", "rx_angle", "tx_angle", "angle_seed")
# Settings that would each decide the same thing.
_RIVALS = (
    *((f"{side}_corr", f"rho_{side}", "correlation") for side in ("rx", "tx")),
    *(("mean", name) for name in _SHAPE_THE_MEAN),
    ("angles", "angle_seed"),
)


def build(settings: Mapping[str, Any]) -> RicianChannel:
    """The channel that matrices and parameters describe together.

    With a Rice factor, the parts are scaled to it and to unit entry power. Without one they are
    taken as they are, and the mean is zero unless it is given.
    """
    for rivals in _RIVALS:
        if len(given := [name for name in rivals if name in settings]) > 1:
            raise InputError(f"give only one of {' and '.join(given)}")
    sizes = {name: settings.get(name) for name in ("n_rx", "n_tx")}
    base = RicianChannel(*(settings.get(name) for name in MATRICES), **sizes)
    rx_corr, tx_corr = _correlations(settings, base)
    k_factor = {name: settings.get(name) for name in ("k_factor", "k_factor_db")}
    if all(value is None for value in k_factor.values()):
        for name in settings.keys() & _SHAPE_THE_MEAN:
            raise InputError(f"{name} describes a line of sight, so give k_factor too")
        return RicianChannel(base.mean, rx_corr, tx_corr)
    mean = base.mean if "mean" in settings else _line_of_sight(settings, base.n_rx, base.n_tx)
    return kronecker.normalized_channel(mean, rx_corr, tx_corr, **k_factor)


def _correlations(settings: Mapping[str, Any], base: RicianChannel) -> tuple[Any, ...]:
    if "correlation" in settings:
        uplink = validation.switch("uplink", settings.get("uplink", False))
        return correlation_3gpp(settings["correlation"], base.n_rx, base.n_tx, uplink=uplink)
    if settings.get("uplink"):
        raise InputError(
            "uplink says which side of a 3GPP level transmits, so give correlation too"
        )
    sides = (("rho_rx", base.n_rx, base.rx_corr), ("rho_tx", base.n_tx, base.tx_corr))
    return tuple(
        kronecker.exponential_correlation(n, kronecker.coefficient(name, settings[name]))
        if name in settings
        else given
        for name, n, given in sides
    )


def _line_of_sight(settings: Mapping[str, Any], n_rx: int, n_tx: int) -> np.ndarray:
    steered = settings.keys() & {"rx_angle", "tx_angle"}
    kind = settings.get("line_of_sight", "rank-one" if steered else "paper")
    if kind not in ("paper", "rank-one"):
        raise unknown("line_of_sight", kind, ("paper", "rank-one"))
    for name in steered if kind == "paper" else settings.keys() & {"angles", "angle_seed"}:
        raise InputError(f"{name} does not apply to a {kind} line of sight")
    if kind == "rank-one":
        return kronecker.rank_one_line_of_sight(
            n_rx, n_tx, **{name: settings[name] for name in steered}
        )
    angles = kronecker.line_of_sight_angles(
        n_tx, settings.get("angles"), settings.get("angle_seed", 0)
    )
    return kronecker.paper_line_of_sight(n_rx, angles)
