"""From a file's matrices and numbers to a law, questioning what is doubtful."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from rician_opt.builders.conventions import from_convention, looks_paper_scaled
from rician_opt.builders.kronecker import rice_factor
from rician_opt.channels import Channel, RicianChannel
from rician_opt.errors import InputError, note
from rician_opt.files.variables import Variables
from rician_opt.inputs import roles, scenario
from rician_opt.inputs.ends import KEYS as END_KEYS
from rician_opt.inputs.ends import Ends
from rician_opt.inputs.kronecker import DECIDERS, K_FACTORS
from rician_opt.numerics.batches import Array


def recorded_parameters(
    parameters: Mapping[str, Any], said: Mapping[str, Any], family: str
) -> dict[str, Any]:
    """Those of a data file's numbers that only record how its matrices were made."""
    numbers = {k: v for k, v in parameters.items() if k in scenario.DATA_PARAMETERS}
    if scenario.law_key({**parameters, **said}):
        return {k: v for k, v in numbers.items() if k not in END_KEYS}
    # In a saved workspace, a stray K must not conjure up a line of sight either.
    stray = () if family == "json" else K_FACTORS
    return {k: v for k, v in numbers.items() if k in stray or _is_settled(k, said)}


def overridden(parameters: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`parameters` with `overrides` on top. Either form of K replaces both."""
    replaced = K_FACTORS if overrides.keys() & K_FACTORS else ()
    return {k: v for k, v in parameters.items() if k not in replaced} | dict(overrides)


def build_statistics(
    given: Mapping[str, Any], convention: str | None, tx_name: str, recorded: Mapping[str, Any]
) -> Channel:
    """The channel from its matrices and parameters. `tx_name` is what the file calls tx_corr."""
    channel, scaled = scenario.build(given), bool(given.keys() & K_FACTORS)
    if scenario.law_key(given) or not (law := channel.kronecker):
        check_standard(convention, channel)
        return channel
    if convention is None:
        _question_convention(law, scaled, tx_name)
    else:
        converted = from_convention(convention, law.mean, law.rx_corr, law.tx_corr)
        # A convention is about given matrices, and a Rice factor has already set the scale.
        if "tx_corr" in given if convention == "commpy" else not scaled:
            law = converted.between(law.rx_array, law.tx_array)
    if recorded.keys() & K_FACTORS and not scaled:
        _compare_k(law, recorded)
    return law


def check_standard(convention: str | None, channel: Channel) -> None:
    if convention not in (None, "standard"):
        raise InputError(
            f"the convention {convention!r} is for one Kronecker product, and this channel is "
            f"{channel.description}; convert its matrices yourself"
        )


def plain_covariance(unused: Variables, given: Mapping[str, Any], mapped: Set[str]) -> str | None:
    """A variable called `covariance`, where its size shows that it is that of vec(H) and not Q."""
    shape = np.shape(given.get("mean", 0))[-2:] or tuple(Ends.of(given).sizes.values())
    sized = len(shape) == 2 and None not in shape and shape[0] > 1
    if not (sized and _correlations_are_open({*given, *mapped})):
        return None
    entries = (shape[0] * shape[1],) * 2
    fitting = (name for name, value in unused.items() if np.shape(value)[-2:] == entries)
    return next((name for name in fitting if roles.leaf(name) == "covariance"), None)


def _correlations_are_open(given: Set[str]) -> bool:
    return not given & {*DECIDERS["rx"], *DECIDERS["tx"], *scenario.LAW_KEYS}


def _is_settled(parameter: str, matrices: Mapping[str, Array]) -> bool:
    """Whether the matrices leave nothing for this parameter to decide."""
    if parameter in ("n_rx", "n_tx"):
        return False  # checked against them
    if parameter in ("rho_rx", "rho_tx"):
        return f"{parameter[-2:]}_corr" in matrices
    if parameter in ("correlation", "uplink"):
        return bool(matrices.keys() & {"rx_corr", "tx_corr"})
    return "mean" in matrices


def defaulted_roles(channel: Channel, given: set[str]) -> dict[str, tuple[int, int]]:
    """The roles that nothing in `given` decides, with their shapes."""
    n_rx, n_tx = channel.n_rx, channel.n_tx
    deciders = {
        "mean": ({"mean", "cdl", "rays", *scenario.CODE}, (n_rx, n_tx)),
        "rx_corr": ({*DECIDERS["rx"], *scenario.LAW_KEYS}, (n_rx, n_rx)),
        "tx_corr": ({*DECIDERS["tx"], *scenario.LAW_KEYS}, (n_tx, n_tx)),
    }
    full = {scenario.FULL: (n_rx * n_tx, n_rx * n_tx)} if _correlations_are_open(given) else {}
    return full | {role: shape for role, (keys, shape) in deciders.items() if not keys & given}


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
