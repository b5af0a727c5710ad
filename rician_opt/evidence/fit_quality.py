"""How well a fitted Rician channel describes the samples that it came from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.channels import RicianChannel, SampledChannel
from rician_opt.channels.fitting import as_samples, match_moments, prepare
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array, Batched, Mask, frozen, read_only
from rician_opt.numerics.linalg import adjoint, inner
from rician_opt.numerics.streams import Seed
from rician_opt.objectives.ergodic import Estimate, ergodic_rate
from rician_opt.problems.problem import Problem

# The full covariance is formed up to this many entries per sample; beyond, a subset stands in.
FULL_COVARIANCE = 1024


@dataclass(frozen=True, eq=False)
class FitReport:
    """A fitted channel, and how far to trust it.

    `kronecker_error` is ‖C - Ĉ‖ / ‖C‖, between the covariance of the samples' entries and the
    model's. `sampling_error` is how large chance alone would make it. The two rates are at equal
    power and a receive SNR of `snr_db`.
    """

    channel: RicianChannel
    aligned: Mask
    kronecker_error: Batched
    sampling_error: Batched
    snr_db: float
    model_rate: Estimate
    sample_rate: Estimate


def fit_report(
    h: ArrayLike | SampledChannel,
    align_phase: bool | None = None,
    *,
    normalize: bool = False,
    axes: str | None = None,
    pool: bool = False,
    drop_invalid: bool = False,
    snr_db: float = 10.0,
    seed: Seed = 0,
) -> FitReport:
    """`fit`, with the evidence for and against its model."""
    measured = as_samples(h, axes=axes, pool=pool, drop_invalid=drop_invalid, normalize=normalize)
    samples, aligned = prepare(measured, align_phase)
    model = match_moments(samples)
    snr_db = validation.number("snr_db", snr_db)
    noise = np.mean(measured.entry_power) / 10 ** (snr_db / 10)
    problems = (Problem(channel, noise_variance=noise) for channel in (model, measured))
    model_rate, sample_rate = (ergodic_rate(p, p.equal_power(), seed=seed) for p in problems)
    error, chance = _kronecker_error(model, samples)
    return FitReport(
        model,
        read_only(aligned) if aligned.ndim else bool(aligned),
        error,
        chance,
        snr_db,
        model_rate,
        sample_rate,
    )


def _kronecker_error(model: RicianChannel, samples: Array) -> tuple[Batched, Batched]:
    mean, r, t = (a[..., None, :, :] for a in (model.mean, model.rx_corr, model.tx_corr))
    large = model.n_rx * model.n_tx > FULL_COVARIANCE
    stride = -(-samples.shape[-3] // FULL_COVARIANCE) if large else 1
    scatter = samples[..., ::stride, :, :] - mean
    flat = scatter.reshape(*scatter.shape[:-2], -1)
    count = flat.shape[-2]
    gram = (flat @ adjoint(flat) if large else adjoint(flat) @ flat) / count
    # ‖C - Ĉ‖² = ‖C‖² - 2 <C, Ĉ> + ‖Ĉ‖², where Ĉ acts as E → R E T.
    own = inner(gram, gram)
    squared = (
        own
        - 2 * inner(scatter, r @ scatter @ t).mean(axis=-1)
        + (inner(r, r) * inner(t, t))[..., 0]
    )
    chance = ((inner(scatter, scatter) ** 2).mean(axis=-1) - own) / count
    error, chance = (np.sqrt(np.maximum(x, 0) / (own + 1e-300)) for x in (squared, chance))
    return frozen(error), frozen(chance)
