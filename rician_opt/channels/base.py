"""What every kind of channel offers."""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Self

from rician_opt.numerics.batches import Array, Batched, Index, gather
from rician_opt.numerics.immutable import Immutable

# Complex entries in one chunk of samples: enough to hide NumPy's overhead, few enough for cache.
CHUNK_ENTRIES = 2**17


class BaseChannel(Immutable, ABC):
    """A law of (n_rx, n_tx) matrices, or a batch of such laws."""

    n_rx: int
    n_tx: int
    batch_shape: tuple[int, ...]
    entry_power: Batched
    """E|H_ij|², averaged over the entries."""

    # Each array attribute, with the number of its last axes that are not batch axes.
    _core_axes: ClassVar[dict[str, int]]

    @abstractmethod
    def gram(self) -> Array:
        """E[H^H H], of shape (..., n_tx, n_tx)."""

    @property
    def _chunk(self) -> int:
        """Samples per chunk: a power of two, which keeps Sobol points balanced."""
        return 1 << max((CHUNK_ENTRIES // (self.n_rx * self.n_tx)).bit_length() - 1, 0)

    def _take(self, batch_shape: tuple[int, ...], index: Index) -> Self:
        """The channels at flat positions `index`, once broadcast to `batch_shape`."""
        if not self.batch_shape:
            return self
        arrays = {
            name: gather(getattr(self, name), core, batch_shape, index)
            for name, core in self._core_axes.items()
        }
        return copy.copy(self)._set(batch_shape=getattr(index, "shape", ()), **arrays)

    def _describe(self) -> str:
        batch = f", batch_shape={self.batch_shape}" if self.batch_shape else ""
        return f"n_rx={self.n_rx}, n_tx={self.n_tx}{batch}"
