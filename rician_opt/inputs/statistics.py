"""From a file's matrices and numbers to a Rician channel, questioning what is doubtful."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rician_opt.builders.conventions import from_convention, looks_paper_scaled
from rician_opt.builders.kronecker import rice_factor
from rician_opt.channels import RicianChannel
from rician_opt.errors import InputError, note
from rician_opt.inputs import roles, scenario
from rician_opt.numerics.batches import Array

_K = ("k_factor", "k_factor_db")


def recorded_parameters(
    parameters: Mapping[str, Any], matrices: Mapping[str, Array], family: str
) -> dict[str, Any]:
    """Those of a data file's numbers that only record how its matrices were made."""
    # In a saved workspace, a stray K must not conjure up a line of sight either.
    stray = () if family == "json" else _K
    return {k: v for k, v in parameters.items() if k in stray or _is_settled(k, matrices)}


def overridden(parameters: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`parameters` with `overrides` on top. Either form of K replaces both."""
    replaced = _K if overrides.keys() & _K else ()
    return {k: v for k, v in parameters.items() if k not in replaced} | dict(overrides)


def build_statistics(
    given: Mapping[str, Any], convention: str | None, tx_name: str, recorded: Mapping[str, Any]
) -> RicianChannel:
    """The channel from its matrices and parameters. `tx_name` is what the file calls tx_corr."""
    channel, scaled = scenario.build(given), bool(given.keys() & _K)
    if convention is None:
        _question_convention(channel, scaled, tx_name)
    else:
        converted = from_convention(convention, channel.mean, channel.rx_corr, channel.tx_corr)
        # A convention is about given matrices, and a Rice factor has already set the scale.
        applies = "tx_corr" in given if convention == "commpy" else not scaled
        channel = converted if applies else channel
    if recorded.keys() & _K and not scaled:
        _compare_k(channel, recorded)
    return channel


def _is_settled(parameter: str, matrices: Mapping[str, Array]) -> bool:
    """Whether the matrices leave nothing for this parameter to decide."""
    if parameter in ("n_rx", "n_tx"):
        return False  # checked against them
    if parameter in ("rho_rx", "rho_tx"):
        return f"{parameter[-2:]}_corr" in matrices
    if parameter in ("correlation", "uplink"):
        return bool(matrices.keys() & {"rx_corr", "tx_corr"})
    return "mean" in matrices


def defaulted_roles(channel: RicianChannel, given: set[str]) -> dict[str, tuple[int, int]]:
    """The roles that nothing in `given` decides, with their shapes."""
    n_rx, n_tx = channel.n_rx, channel.n_tx
    deciders = {
        "mean": ({"mean"}, (n_rx, n_tx)),
        "rx_corr": ({"rx_corr", "rho_rx", "correlation"}, (n_rx, n_rx)),
        "tx_corr": ({"tx_corr", "rho_tx", "correlation"}, (n_tx, n_tx)),
    }
    return {role: shape for role, (keys, shape) in deciders.items() if not keys & given}


def _question_convention(channel: RicianChannel, scaled: bool, tx_name: str) -> None:
    if not scaled and looks_paper_scaled(channel):
        raise InputError(
            "the matrices are normalised as in the paper, whose A is our mean / √n_tx. Is that "
            "so? Say --convention paper, or --convention standard to take them as they are"
        )
    if roles.leaf(tx_name) == "rt" and channel.tx_corr.imag.any():
        note(
            f"{tx_name} is taken as tx_corr. CommPy's Rt is the conjugate of that: if "
            "it comes from CommPy, say --convention commpy"
        )


def _compare_k(channel: RicianChannel, recorded: Mapping[str, Any]) -> None:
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
