"""Threads over chunks of work. NumPy and the compiled core release the interpreter lock in each."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from rician_opt.numerics import validation

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Each thread holds a chunk's temporaries, and beyond this the interpreter lock is the limit.
MAX_DEFAULT_THREADS = 8


class _Enclosing(threading.local):
    """What a `thread_map` leaves to the work that runs inside it."""

    threads: int | None = None
    abandoned: threading.Event | None = None


_enclosing = _Enclosing()


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(
    work: Callable[[Item], Outcome], items: Sequence[Item], threads: int | None = None
) -> list[Outcome]:
    """`[work(item) for item in items]`, on several threads with one BLAS thread each.

    A map inside another takes, by default, only the threads that the outer one has left unused.
    """
    allowed = _enclosing.threads if threads is None else validation.count("threads", threads)
    used = len(items)
    if used > 1:
        used = min(used, allowed or min(usable_cores(), MAX_DEFAULT_THREADS))

    def one(item: Item) -> Outcome:
        checkpoint()
        return work(item)

    if used <= 1:
        outer, _enclosing.threads = _enclosing.threads, allowed
        try:
            return list(map(one, items))
        finally:
            _enclosing.threads = outer

    abandoned = threading.Event()

    def enter() -> None:
        _enclosing.threads, _enclosing.abandoned = 1, abandoned

    with _blas().limit(limits=1), ThreadPoolExecutor(used, initializer=enter) as pool:
        try:
            return list(pool.map(one, items))
        finally:
            abandoned.set()


def checkpoint() -> None:
    """End this thread's work if nobody waits for it any more, after Ctrl-C or another's error."""
    if _enclosing.abandoned and _enclosing.abandoned.is_set():
        raise CancelledError


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
