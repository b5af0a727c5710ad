"""One problem or a batch of them: the types of both, and helpers that treat them alike."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# One number per problem: a scalar for a single problem, an array for a batch.
Batched: TypeAlias = Any


def choose(condition: Batched, a: Batched, b: Batched) -> Batched:
    """`np.where`, without its overhead on a single problem."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, a, b)
    return a if condition else b


def anywhere(condition: Batched) -> bool:
    """`np.any`, without its overhead on a single problem."""
    return bool(condition.any() if isinstance(condition, np.ndarray) else condition)


def gather(a: Batched, core: int, batch_shape: tuple[int, ...], index: Batched) -> Batched:
    """The entries at flat positions `index` of `a`, whose last `core` axes are not batch axes.

    An array that the whole batch shares stays shared.
    """
    shape = np.shape(a)
    if len(shape) == core:
        return a
    full = np.broadcast_to(a, batch_shape + shape[len(shape) - core :])
    return full[np.unravel_index(index, batch_shape)]


def frozen(a: Batched) -> Batched:
    """An array made read-only, or the Python scalar that a 0-d value holds."""
    if not isinstance(a, (np.ndarray, np.generic)):
        return a
    if not a.ndim:
        return a.item()
    a.setflags(write=False)
    return a


def pick(values: Batched, mask: Batched) -> Batched:
    """The entries of a flat batch where `mask` holds. A single problem is its own selection."""
    return values[mask] if isinstance(mask, np.ndarray) else values
