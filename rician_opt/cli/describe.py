"""A channel as it was understood, for the user to check against what they meant."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rician_opt.channels import Channel
from rician_opt.numerics.batches import Array, Batched

MAX_ROWS = 200


def channel_facts(channel: Channel, sources: Mapping[str, str]) -> dict[str, Any]:
    facts = {
        name: getattr(channel, name) for name in ("n_rx", "n_tx", "batch_shape", "entry_power")
    }
    if channel.measured:
        facts["n_samples"] = channel.measured.n_samples
    if channel.kronecker:
        facts["k_factor"] = channel.kronecker.k_factor
    return {"kind": channel.kind, **facts, "sources": sources}


def print_channel(channel: Channel, sources: Mapping[str, str], title: str = "Channel") -> None:
    size = f"{channel.n_rx} rx × {channel.n_tx} tx"
    if channel.batch_shape:
        size += f", a batch of {'×'.join(map(str, channel.batch_shape))}"
    power = f"mean entry power {span(channel.entry_power)}"
    if not (law := channel.kronecker):
        print(f"{title}: {channel.description}, {size}, {power}")
        return
    print(f"{title}: {law.description}, {size}, K = {span(law.k_factor)}, {power}")
    for role in ("mean", "rx_corr", "tx_corr"):
        source = f" (from {sources[role]})" if sources.get(role, role) != role else ""
        print(f"  {role:8} {_matrix(getattr(channel, role), role == 'mean')}{source}")


def span(values: Batched) -> str:
    """One figure, or the range of a batch's."""
    low, high = (f"{value:.4g}" for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def position(index: tuple[int, ...]) -> str:
    return ",".join(map(str, index))


def _matrix(a: Array, is_mean: bool) -> str:
    if not a.any():
        return "zero"
    if not is_mean and np.array_equal(a, np.broadcast_to(np.eye(a.shape[-1]), a.shape)):
        return "identity"
    values = np.linalg.svd(a, compute_uv=False, hermitian=not is_mean)
    rank = span(np.sum(values > 1e-9 * values[..., :1], axis=-1))
    return f"rank {rank}, {'singular values' if is_mean else 'eigenvalues'} {span(values)}"
