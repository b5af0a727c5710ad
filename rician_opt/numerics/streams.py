"""Seeded streams of CN(0, 1) entries or random phases, pseudo-random or on Sobol points."""

import zlib
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

# Beyond this many entries, scrambling costs more time than the lower variance saves.
SOBOL_ENTRIES = 256
SOBOL_BITS = 30


def substream(seed: Seed, *path: str | int) -> np.random.SeedSequence:
    """The stream that `path` names within `seed`.

    Training and scoring take different paths, so they share no sample even under one seed.
    """
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if not isinstance(seed, np.random.SeedSequence):
        entropy = None if seed is None else validation.count("seed", seed, least=0)
        seed = np.random.SeedSequence(entropy)
    steps = (zlib.crc32(step.encode()) if isinstance(step, str) else step for step in path)
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *steps))


def gaussian_chunks(
    entries: int, total: int, chunk: int, seed: np.random.SeedSequence, sobol: bool
) -> Iterator[Array]:
    """`total` vectors of CN(0, 1) entries, in arrays of shape (entries, at most `chunk`)."""
    if not sobol or entries > SOBOL_ENTRIES:
        rng = generator(seed)
        for size in chunk_sizes(total, chunk):
            yield np.sqrt(0.5) * rng.standard_normal((entries, 2 * size)).view(complex)
        return

    from scipy.special import ndtri

    for points in _sobol_points(2 * entries, total, chunk, seed):
        yield np.multiply(ndtri(points, out=points).view(complex).T, np.sqrt(0.5), order="C")


def phasor_chunks(
    entries: int, total: int, chunk: int, seed: np.random.SeedSequence, sobol: bool
) -> Iterator[Array]:
    """The same with entries of magnitude 1 and uniform phase."""
    if sobol and entries <= SOBOL_ENTRIES:
        turns = _sobol_points(entries, total, chunk, seed)
    else:
        rng = generator(seed)
        turns = (rng.random((size, entries)) for size in chunk_sizes(total, chunk))
    return (np.exp(2j * np.pi * each.T) for each in turns)


def generator(seed: np.random.SeedSequence) -> np.random.Generator:
    # A copy, since SciPy spawns from the seed that it is given and so changes it.
    return np.random.default_rng(substream(seed))


def chunk_sizes(total: int, chunk: int) -> Iterator[int]:
    return (min(chunk, total - start) for start in range(0, total, chunk))


def _sobol_points(
    dimensions: int, total: int, chunk: int, seed: np.random.SeedSequence
) -> Iterator[Array]:
    from scipy.stats.qmc import Sobol

    engine = Sobol(dimensions, bits=SOBOL_BITS, rng=generator(seed))
    for size in chunk_sizes(total, chunk):
        points = engine.random(1 << (size - 1).bit_length())[:size]
        points += 0.5 ** (SOBOL_BITS + 1)  # the cell's centre, so never 0
        yield points
