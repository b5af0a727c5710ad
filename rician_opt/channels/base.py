"""What every law offers."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from rician_opt.channels.sampling import Sampler
from rician_opt.numerics.batches import Array, Batched, Index, gather
from rician_opt.numerics.immutable import Immutable
from rician_opt.numerics.streams import Seed

if TYPE_CHECKING:
    from rician_opt.channels.rician import RicianChannel
    from rician_opt.channels.sampled import SampledChannel


class Channel(Immutable, ABC):
    """A law of (n_rx, n_tx) matrices, or a batch of such laws.

    Every law can be drawn. What more it offers is in views, each None where it does not apply.
    """

    n_rx: int
    n_tx: int
    batch_shape: tuple[int, ...]
    entry_power: Batched
    """E|H_ij|², averaged over the entries."""

    kind: ClassVar[str]
    """The law's name in saved files and in JSON."""
    # Each array attribute, with the number of its last axes that are not batch axes.
    _core_axes: ClassVar[dict[str, int]] = {}

    @property
    def kronecker(self) -> "RicianChannel | None":
        """The law as one Kronecker product, for which Ī needs only two scalars."""
        return None

    @property
    def measured(self) -> "SampledChannel | None":
        """The law as a fixed set of samples, which cannot be drawn afresh."""
        return None

    @property
    @abstractmethod
    def description(self) -> str:
        """Which law this is, in a few words."""

    @abstractmethod
    def sampler(self) -> Sampler:
        """How to draw a single law."""

    @abstractmethod
    def gram(self) -> Array:
        """E[H^H H], of shape (..., n_tx, n_tx)."""

    @abstractmethod
    def _divided(self, amplitude: float) -> Self:
        """The law of H / amplitude."""

    @abstractmethod
    def sample(self, n_samples: int, seed: Seed = None) -> Array:
        """Independent draws of H, of shape (..., n_samples, n_rx, n_tx)."""

    def normalized(self) -> Self:
        """The same channel at unit mean entry power. One factor scales the whole batch."""
        return self._divided(np.sqrt(np.mean(self.entry_power)))

    def take(self, index: Index, batch_shape: tuple[int, ...] | None = None) -> Self:
        """The law at a flat position, or the flat batch at an array of them.

        Positions count through `batch_shape`, if the batch is to be broadcast to that first.
        """
        if not self.batch_shape:
            return self
        arrays = {
            name: gather(getattr(self, name), core, batch_shape or self.batch_shape, index)
            for name, core in {**self._core_axes, "entry_power": 0}.items()
        }
        return self._with(batch_shape=np.shape(index), **arrays)

    def parts(self) -> dict[str, Any]:
        """The arrays that define the law."""
        return {name: getattr(self, name) for name in self._core_axes}

    def _sizes(self) -> str:
        batch = f", batch_shape={self.batch_shape}" if self.batch_shape else ""
        return f"n_rx={self.n_rx}, n_tx={self.n_tx}{batch}"
