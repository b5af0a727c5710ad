"""The channels that the benchmarks solve, as the raw arrays that a user would start from."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.builders.kronecker import paper_channel
from rician_opt.channels import RicianChannel
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import adjoint
from rician_opt.optimizers.base import Optimizer
from rician_opt.optimizers.registry import solve
from rician_opt.optimizers.result import Result
from rician_opt.problems.problem import Problem

Raw: TypeAlias = tuple[Array, Array, Array]
SNR_DB = 10.0


def standard(n_rx: int, n_tx: int, seed: int = 0) -> Raw:
    """Equation (1) with random angles, K = 1, |ρt| = 0.8 and ρr = 0.5."""
    rho_tx = 0.8 * np.exp(0.7j)
    channel = paper_channel(n_rx, n_tx, k_factor=1, rho_tx=rho_tx, rho_rx=0.5, seed=seed)
    return channel.mean, channel.rx_corr, channel.tx_corr


def assorted(size: int) -> tuple[Raw, Array]:
    """4×4 channels with K from 0.1 to 10 and complex |ρ| up to 0.9, and SNRs from -5 to 25 dB."""
    rng = np.random.default_rng(0)
    rho_rx, rho_tx = rng.uniform(0, 0.9, (2, size)) * np.exp(2j * np.pi * rng.random((2, size)))
    channel = paper_channel(
        4,
        4,
        k_factor_db=rng.uniform(-10, 10, size),
        rho_rx=rho_rx,
        rho_tx=rho_tx,
        angles=rng.uniform(-np.pi, np.pi, (size, 4)),
    )
    return (channel.mean, channel.rx_corr, channel.tx_corr), rng.uniform(-5, 25, size)


def from_raw(
    raw: Raw, snr_db: ArrayLike = SNR_DB, optimizer: Optimizer | None = None, threads: int = 1
) -> Result:
    """From raw arrays to a certified result, validation included."""
    return solve(Problem(RicianChannel(*raw), snr_db), optimizer, threads=threads)


def random_hermitian(*shape: int) -> Array:
    a = np.random.default_rng(0).standard_normal((*shape, 2)).view(complex)[..., 0]
    return a @ adjoint(a)
