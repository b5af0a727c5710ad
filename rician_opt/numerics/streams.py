"""Seeded streams of CN(0, 1) entries or random phases, pseudo-random or on Sobol points."""

import threading
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array, read_only
from rician_opt.numerics.sobol import Scramble

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

# Beyond this many entries, scrambling costs more time than the lower variance saves.
SOBOL_ENTRIES = 256
# The most complex entries (256 MiB) that a shared seed keeps. Beyond them it draws again.
STORED_ENTRIES = 2**24


class _Store:
    """Noise that has been drawn, while there is room. The earliest is the most often wanted."""

    def __init__(self) -> None:
        self.chunks: dict[Hashable, list[Array]] = {}
        self.room, self.lock = STORED_ENTRIES, threading.Lock()

    def fetch(self, key: Hashable, entries: int, draw: Iterator[Array]) -> Iterator[Array]:
        with self.lock:
            if key not in self.chunks and entries <= self.room:
                self.chunks[key] = list(map(read_only, draw))
                self.room -= entries
            return iter(self.chunks.get(key, draw))


class _SharedSeed(np.random.SeedSequence):
    store: _Store | None = None


def shared(seed: Seed) -> np.random.SeedSequence:
    """The same stream, but it and those within it draw their noise only once, whoever asks."""
    plain = substream(seed)
    stream = _SharedSeed(plain.entropy, spawn_key=plain.spawn_key)
    stream.store = _store_of(plain) or _Store()
    return stream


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
    if not (store := _store_of(seed)):
        return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *steps))
    stream = _SharedSeed(seed.entropy, spawn_key=(*seed.spawn_key, *steps))
    stream.store = store
    return stream


def _store_of(seed: np.random.SeedSequence) -> _Store | None:
    return seed.store if isinstance(seed, _SharedSeed) else None


def gaussian_chunks(
    entries: int, total: int, chunk: int, seed: np.random.SeedSequence, sobol: bool
) -> Iterator[Array]:
    """`total` vectors of CN(0, 1) entries, in arrays of shape (entries, at most `chunk`)."""
    return _drawn(_gaussian, entries, total, chunk, seed, sobol and entries <= SOBOL_ENTRIES)


def phasor_chunks(
    entries: int, total: int, chunk: int, seed: np.random.SeedSequence, sobol: bool
) -> Iterator[Array]:
    """The same with entries of magnitude 1 and uniform phase."""
    return _drawn(_phasors, entries, total, chunk, seed, sobol and entries <= SOBOL_ENTRIES)


def _drawn(
    source: Callable[..., Iterator[Array]],
    entries: int,
    total: int,
    chunk: int,
    seed: np.random.SeedSequence,
    sobol: bool,
) -> Iterator[Array]:
    draw = source(entries, chunk_sizes(total, chunk), seed, sobol)
    if store := _store_of(seed):
        key = (source, entries, total, chunk, seed.spawn_key, sobol)
        return store.fetch(key, entries * total, draw)
    return draw


def _gaussian(
    entries: int, sizes: Iterable[int], seed: np.random.SeedSequence, sobol: bool
) -> Iterator[Array]:
    if sobol:
        yield from _along(_scramble(2 * entries, seed).normals, sizes)
        return
    rng = generator(seed)
    for size in sizes:
        parts = rng.standard_normal((entries, 2 * size))
        yield np.multiply(parts, np.sqrt(0.5), out=parts).view(complex)


def _phasors(
    entries: int, sizes: Iterable[int], seed: np.random.SeedSequence, sobol: bool
) -> Iterator[Array]:
    if sobol:
        turns = _along(_scramble(entries, seed).points, sizes)
    else:
        rng = generator(seed)
        turns = (rng.random((size, entries)).T for size in sizes)
    for each in turns:
        yield np.exp(2j * np.pi * each)


def _scramble(dimensions: int, seed: np.random.SeedSequence) -> Scramble:
    return Scramble.of(dimensions, generator(seed, 0))


def _along(sequence: Callable[[int, int], Array], sizes: Iterable[int]) -> Iterator[Array]:
    start = 0
    for size in sizes:
        yield sequence(start, size)
        start += size


def generator(seed: np.random.SeedSequence, *path: int) -> np.random.Generator:
    # On a copy, since whoever spawns from the generator changes its seed.
    copy = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *path))
    return np.random.default_rng(copy)


def chunk_sizes(total: int, chunk: int) -> Iterator[int]:
    return (min(chunk, total - start) for start in range(0, total, chunk))
