"""Undoing the random phase that a receiver gives each packet."""

import numpy as np

from rician_opt.errors import note
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import adjoint, inner

# A line of sight settles in a few rounds. Without one the phases drift on, to no purpose.
MAX_ALIGNMENT_ROUNDS = 30


def aligned_as_asked(samples: Array, align_phase: bool | None) -> tuple[Array, Array]:
    """The samples to take moments of, and for which channels their phases were aligned."""
    if align_phase is not None:
        align_phase = validation.switch("align_phase", align_phase)
    aligned = align_phases(samples)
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
