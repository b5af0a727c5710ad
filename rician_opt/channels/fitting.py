"""From measured samples to the Rician channel that describes them."""

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.channels.axes import arrange
from rician_opt.channels.rician import RicianChannel
from rician_opt.channels.sampled import SampledChannel
from rician_opt.errors import InputError, note
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import adjoint, hermitian_part, inner, trace

# A line of sight settles in a few rounds. Without one the phases drift on, to no purpose.
MAX_ALIGNMENT_ROUNDS = 30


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
    channel = as_samples(h, axes=axes, pool=pool, drop_invalid=drop_invalid, normalize=normalize)
    return match_moments(prepare(channel, align_phase)[0])


def prepare(channel: SampledChannel, align_phase: bool | None) -> tuple[Array, Array]:
    """The samples to take moments of, and for which channels their phases were aligned."""
    if channel.n_samples < 2:
        raise InputError("h has one sample, and a fit needs two or more. Are its axes in order?")
    if align_phase is not None:
        align_phase = validation.switch("align_phase", align_phase)
    samples, aligned = channel.samples, align_phases(channel.samples)
    plain, mean = samples.mean(axis=-3), aligned.mean(axis=-3)
    lost = inner(plain, plain) < 0.5 * inner(mean, mean)
    steady = _has_line_of_sight(aligned, mean)
    found = "the samples share a line of sight, but each has its own phase"
    if align_phase is None and np.any(lost & steady):
        note(f"{found}, so they were aligned")
    elif align_phase is False and np.any(lost & steady):
        note(f"the mean has cancelled: {found}. Recover it with align_phase=True (--align-phase)")
    elif align_phase and np.any(lost & ~steady):
        note("the samples show no clear line of sight, so aligning their phases overstates K")
    chosen = lost & steady if align_phase is None else np.full(lost.shape, align_phase)
    return np.where(chosen[..., None, None, None], aligned, samples), chosen


def as_samples(
    h: ArrayLike | SampledChannel,
    *,
    axes: str | None,
    pool: bool,
    drop_invalid: bool,
    normalize: bool = False,
) -> SampledChannel:
    """An array of samples as a channel, its axes in order, and perhaps pooled and scaled."""
    if not isinstance(h, SampledChannel):
        h = SampledChannel(h if axes is None else arrange(h, axes), drop_invalid=drop_invalid)
    elif axes is not None:
        raise InputError("axes names the axes of an array; a SampledChannel's are already known")
    if pool and h.batch_shape:
        # Packet by packet, so that a split by time still separates the packets.
        h = SampledChannel(np.moveaxis(h.samples, -3, 0).reshape(-1, h.n_rx, h.n_tx))
    return h.normalized() if normalize else h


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


def _has_line_of_sight(aligned: Array, mean: Array) -> Array:
    """Whether the power along the mean is steadier than scattering alone would leave it.

    Along any direction, the power of zero-mean Gaussian samples has a variance equal to its
    squared mean, whatever the phases. The ratio's logarithm has a standard error of 2 / √n.
    """
    along = inner(aligned, mean[..., None, :, :]) ** 2
    fading = (along / along.mean(axis=-1, keepdims=True)).var(axis=-1)
    return fading < min(0.9, np.exp(-7 / np.sqrt(aligned.shape[-3])))
