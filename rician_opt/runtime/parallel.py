"""Threads over chunks of work. NumPy releases the interpreter lock inside each."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from rician_opt.numerics import validation

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Each thread holds a chunk's temporaries, and beyond this the interpreter lock is the limit.
MAX_DEFAULT_THREADS = 8


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(
    work: Callable[[Item], Outcome], items: Sequence[Item], threads: int | None
) -> list[Outcome]:
    """`[work(item) for item in items]`, on several threads with one BLAS thread each."""
    if threads is not None:
        validation.count("threads", threads)
    threads = min(len(items), threads or min(usable_cores(), MAX_DEFAULT_THREADS))
    if threads <= 1:
        return [work(item) for item in items]
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
