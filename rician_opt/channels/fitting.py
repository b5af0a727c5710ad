"""From measured samples to the Rician channel that describes them."""

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.channels.axes import arrange
from rician_opt.channels.rician import RicianChannel
from rician_opt.channels.sampled import SampledChannel
from rician_opt.errors import InputError, note
from rician_opt.linalg import Array, Batched, adjoint, hermitian_part, inner, trace

MAX_ALIGNMENT_ROUNDS = 200


def fit(
    h: ArrayLike | SampledChannel,
    align_phase: bool | None = None,
    *,
    normalize: bool = False,
    axes: str | None = None,
    pool: bool = False,
    drop_invalid: bool = False,
) -> RicianChannel:
    """The `RicianChannel` with the mean and the two correlations of the samples `h`.

    `h` is (..., n_samples, n_rx, n_tx), unless `axes` names its axes, as in
    "packet,subcarrier,rx,tx". Other axes make a batch, or with `pool` count as more samples.

    `align_phase` turns each sample by the phase that brings it nearest to the mean. That undoes
    a receiver's random phase per packet, but finds a false mean in zero-mean samples. By default
    it is done only where the samples show a line of sight that their plain mean has lost.
    `normalize` scales the whole set to unit mean entry power.
    """
    channel = as_samples(h, axes=axes, pool=pool, drop_invalid=drop_invalid)
    if channel.n_samples < 2:
        raise InputError(
            "h has one sample, and a fit needs at least two; is the order of axes right?"
        )
    samples = (channel.normalized() if normalize else channel).samples
    aligned = align_phases(samples)
    cancelled = np.True_ if align_phase else _mean_has_cancelled(samples, aligned)
    if align_phase is False:
        if cancelled.any():
            note(
                "the mean has cancelled: the samples share a line of sight, but each has its own "
                "phase. Fit with align_phase=True (--align-phase) to recover it"
            )
        return match_moments(samples)
    if align_phase is None and cancelled.any():
        note("the samples share a line of sight, but each has its own phase, so they were aligned")
    return match_moments(np.where(cancelled[..., None, None, None], aligned, samples))


def as_samples(
    h: ArrayLike | SampledChannel, *, axes: str | None, pool: bool, drop_invalid: bool
) -> SampledChannel:
    """An array of samples as a channel, with its axes put in order and perhaps pooled."""
    if not isinstance(h, SampledChannel):
        h = SampledChannel(h if axes is None else arrange(h, axes), drop_invalid=drop_invalid)
    elif axes is not None:
        raise InputError("axes names the axes of an array; a SampledChannel's are already known")
    if pool and h.batch_shape:
        # Packet by packet, so that a split by time still separates the packets.
        return SampledChannel(np.moveaxis(h.samples, -3, 0).reshape(-1, h.n_rx, h.n_tx))
    return h


def match_moments(samples: Array) -> RicianChannel:
    """The model with the samples' mean, E[E E^H] and E[E^H E], where E = H - mean.

    The two correlations share the scattered power as in the paper: equal mean diagonals.
    """
    *batch, n_samples, n_rx, n_tx = samples.shape
    mean = samples.mean(axis=-3)
    scatter = samples - mean[..., None, :, :]
    rows = scatter.reshape(*batch, -1, n_tx)
    columns = scatter.mT.reshape(*batch, -1, n_rx)
    tx, rx = adjoint(rows) @ rows / n_samples, columns.mT @ columns.conj() / n_samples
    amplitude = np.sqrt(trace(tx) / (n_rx * n_tx))[..., None, None]
    amplitude = np.where(amplitude > 0, amplitude, 1.0)
    rx, tx = hermitian_part(rx) / (n_tx * amplitude), hermitian_part(tx) / (n_rx * amplitude)
    return RicianChannel(mean, rx, tx)


def align_phases(samples: Array) -> Array:
    """Each sample times the unit phasor that maximises the power of the samples' mean."""
    flat = samples.reshape(*samples.shape[:-2], -1)
    # Power iterations from the strongest sample find the dominant pattern, whatever the phases.
    strongest = np.vecdot(flat, flat).real.argmax(axis=-1)
    reference = _unit(np.take_along_axis(flat, strongest[..., None, None], axis=-2))
    for _ in range(10):
        reference = _unit(adjoint(flat @ adjoint(reference)) @ flat)
    for _ in range(MAX_ALIGNMENT_ROUNDS):
        phasors = np.exp(-1j * np.angle(flat @ adjoint(reference)))
        previous, reference = reference, _unit(phasors.mT @ flat)
        if np.abs(reference - previous).max() < 1e-8:
            break
    # The common phase is free; this choice leaves samples that were already aligned in place.
    phasors *= np.exp(-1j * np.angle(phasors.sum(axis=-2, keepdims=True)))
    return samples * phasors[..., None]


def _unit(row: Array) -> Array:
    return row / np.sqrt(inner(row, row))[..., None, None]


def _mean_has_cancelled(samples: Array, aligned: Array) -> Batched:
    """Whether alignment finds a line of sight that is real, and that the plain mean lacks.

    Along any direction, the power of zero-mean Gaussian samples has a variance equal to its
    squared mean. A line of sight steadies it, whatever the phases.
    """
    n_samples = samples.shape[-3]
    plain, mean = samples.mean(axis=-3), aligned.mean(axis=-3)
    along = np.abs(np.sum(aligned * mean[..., None, :, :].conj(), axis=(-2, -1))) ** 2
    fading = (along / along.mean(axis=-1, keepdims=True)).var(axis=-1)
    # With no line of sight this ratio is 1, and its logarithm has a standard error of 2 / √n.
    steady = fading < min(0.9, np.exp(-7 / np.sqrt(n_samples)))
    return steady & (inner(plain, plain) < 0.5 * inner(mean, mean))
