"""The channel that is known only by its samples."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.channels.base import Channel
from rician_opt.channels.sampling import ListSampler
from rician_opt.errors import InputError, note
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import adjoint, inner
from rician_opt.numerics.streams import Seed, substream


class SampledChannel(Channel):
    """The empirical law of `h`, of shape (..., n_samples, n_rx, n_tx): each sample equally likely.

    A sample that holds NaN or is all zero is a dropped packet. It is refused, unless
    `drop_invalid` is set; then it is removed from every channel of the batch, with a note.
    """

    samples: Array
    n_samples: int
    kind: ClassVar = "samples"
    _core_axes: ClassVar = {"samples": 3}

    def __init__(self, h: ArrayLike, *, drop_invalid: bool = False) -> None:
        array = validation.numeric("h", h)
        if array.ndim < 3 or array.size == 0:
            raise InputError(
                f"h must have shape (..., n_samples, n_rx, n_tx) and not be empty, "
                f"found {array.shape}"
            )
        validation.antennas("h", max(array.shape[-2:]))
        samples = array.astype(complex, order="C")
        with np.errstate(invalid="ignore", over="ignore"):
            energy = inner(samples, samples)
        valid = _valid_samples(energy, drop_invalid)
        if not valid.all():
            samples, energy = np.compress(valid, samples, axis=-3), energy[..., valid]
        *batch_shape, n_samples, n_rx, n_tx = samples.shape
        self._set(samples=samples, n_samples=n_samples, n_rx=n_rx, n_tx=n_tx)
        power = energy.mean(axis=-1) / (n_rx * n_tx)
        self._set(batch_shape=tuple(batch_shape), entry_power=power)

    @property
    def measured(self) -> "SampledChannel":
        return self

    @property
    def description(self) -> str:
        return f"{self.n_samples} samples"

    def sampler(self) -> ListSampler:
        return ListSampler(self.samples)

    def gram(self) -> Array:
        rows = self.samples.reshape(*self.batch_shape, -1, self.n_tx)
        return adjoint(rows) @ rows / self.n_samples

    def sample(self, n_samples: int, seed: Seed = None) -> Array:
        """Draws with replacement, of shape (..., n_samples, n_rx, n_tx)."""
        rng = np.random.default_rng(substream(seed, "sample"))
        picks = rng.integers(self.n_samples, size=validation.count("n_samples", n_samples))
        return self.samples[..., picks, :, :]

    def split(self, holdout: float = 0.5) -> tuple["SampledChannel", "SampledChannel"]:
        """The earlier samples, and the last `holdout` share of them.

        Neighbours in a capture are alike, so a random split would flatter whatever was fitted.
        """
        if not 0 < validation.number("holdout", holdout) < 1:
            raise InputError(f"holdout must be between 0 and 1, found {holdout}")
        cut = int(self.n_samples * (1 - holdout) + 1e-9)
        if not 0 < cut < self.n_samples:
            raise InputError(
                f"{self.n_samples} samples are too few to hold out {holdout:g} of them"
            )
        earlier, later = np.split(self.samples, [cut], axis=-3)
        return SampledChannel(earlier), SampledChannel(later)

    def holding(self, samples: Array) -> "SampledChannel":
        """These samples after some map has been applied to each. Nothing is checked."""
        *batch_shape, _, n_rx, n_tx = samples.shape
        power = inner(samples, samples).mean(axis=-1) / (n_rx * n_tx)
        sizes = {"n_rx": n_rx, "n_tx": n_tx, "batch_shape": tuple(batch_shape)}
        return self._with(samples=samples, entry_power=power, **sizes)

    def _divided(self, amplitude: float) -> "SampledChannel":
        return SampledChannel(self.samples / amplitude)

    def __repr__(self) -> str:
        return f"SampledChannel(n_samples={self.n_samples}, {self._sizes()})"


def _valid_samples(energy: Array, drop: bool) -> Array:
    """Which samples are finite and not zero in every channel of the batch, from their ‖H‖²."""
    batch_axes = tuple(range(energy.ndim - 1))
    spoilt = ~(energy < validation.MAX_ENTRY**2).all(axis=batch_axes)
    empty = (energy == 0).any(axis=batch_axes)
    invalid = spoilt | empty
    if not invalid.any():
        return ~invalid
    found = (
        f"{invalid.sum()} of {invalid.size} samples are invalid ({spoilt.sum()} with NaN or "
        f"infinity, {empty.sum()} all zero; the first is number {invalid.argmax()})"
    )
    if invalid.all():
        hint = ". If some subcarriers are always empty, remove them" if batch_axes else ""
        raise InputError(f"h: {found}{hint}")
    if not drop:
        raise InputError(f"h: {found}. Drop them with drop_invalid=True (--drop-invalid)")
    note(f"{found} and were dropped")
    return ~invalid
