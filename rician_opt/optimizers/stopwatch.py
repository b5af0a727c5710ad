"""The clock of an optimizer's own work, which is what a comparison of times should show."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from time import perf_counter
from typing import TypeVar

_Item = TypeVar("_Item")


class Stopwatch:
    """Adds up the time during which at least one thread is inside `running`."""

    def __init__(self) -> None:
        self._lock, self._threads_running = threading.Lock(), 0
        self._total = self._last_change = 0.0

    def seconds(self) -> float:
        with self._lock:
            under_way = perf_counter() - self._last_change if self._threads_running else 0.0
            return self._total + under_way

    def running(self) -> AbstractContextManager[None]:
        """Count the work inside."""
        return self._changed_by(+1)

    def paused(self) -> AbstractContextManager[None]:
        """Leave out a part of the work inside `running`."""
        return self._changed_by(-1)

    def timed(self, items: Iterable[_Item]) -> Iterator[_Item]:
        """The same items. The time to produce each counts, and the time to use it does not."""
        iterator = iter(items)
        while True:
            with self.running():
                try:
                    item = next(iterator)
                except StopIteration:
                    return
            yield item

    @contextmanager
    def _changed_by(self, threads: int) -> Iterator[None]:
        self._add_threads(threads)
        try:
            yield
        finally:
            self._add_threads(-threads)

    def _add_threads(self, threads: int) -> None:
        with self._lock:
            now = perf_counter()
            if self._threads_running:
                self._total += now - self._last_change
            self._threads_running += threads
            self._last_change = now
