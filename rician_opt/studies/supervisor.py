"""Each run happens in a worker process, which can hang or crash without harm to the study."""

import json
import os
import pickle
import re
import socket
import subprocess
import sys
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from rician_opt.errors import InputError, crash_place
from rician_opt.studies import worker
from rician_opt.studies.spec import Run
from rician_opt.studies.store import Outcome

# An optimizer that yields stops itself at the timeout. One that does not is killed a little later:
# after this many seconds, or this share of the timeout if that is more.
GRACE_SECONDS, GRACE_SHARE = 0.9, 0.09
_THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from rician_opt.studies.worker import serve; serve(sys.argv[2])"
)


class _RunEndedError(Exception):
    def __init__(self, status: str, reason: str, crashed: bool = False) -> None:
        self.status, self.reason, self.crashed = status, reason, crashed


def _apart_from_ctrl_c() -> dict[str, Any]:
    """Options of `Popen` that keep Ctrl-C from a worker, or its run would be saved as failed."""
    if sys.platform == "win32":  # which has no sessions, and ignores the option for one
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


class _Worker:
    def __init__(self) -> None:
        handle, self.last_words = tempfile.mkstemp(prefix="rician-opt-")
        os.close(handle)
        search_path = json.dumps([str(path) for path in sys.path])
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, search_path, self.last_words],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(_THREAD_SETTINGS, "1"),
            **_apart_from_ctrl_c(),
        )

    def call(
        self, function: Callable[..., Any], *arguments: Any, timeout: float | None = None
    ) -> Any:
        assert self.process.stdin and self.process.stdout
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            self.process.kill()

        latest = max(timeout + GRACE_SECONDS, timeout * (1 + GRACE_SHARE)) if timeout else 1e9
        alarm = threading.Timer(min(latest, threading.TIMEOUT_MAX), expire)
        alarm.daemon = True
        alarm.start()
        try:
            self.process.stdin.write(pickle.dumps((function, arguments)))
            self.process.stdin.flush()
            status, value = pickle.load(self.process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            where = self._where()
            self.close()
            if expired.is_set():
                raise _RunEndedError(
                    "time_limit", f"Killed after the timeout of {timeout:g} s."
                ) from None
            reason = f"The worker process died, with exit code {self.process.returncode}{where}."
            raise _RunEndedError("failed", reason, crashed=True) from None
        finally:
            alarm.cancel()
        if status == "refused":
            raise InputError(
                f"the worker on {socket.gethostname()} has other code for {value} than this study "
                "was read with, so its rows would be wrong. Install the same on every worker, or "
                "if it has just been changed, start Python and the workers again"
            )
        if status != "done":
            raise _RunEndedError(status, value)
        return value

    def _where(self) -> str:
        """The line at which the interpreter crashed: a user's own, if any led there."""
        with suppress(OSError):
            text = Path(self.last_words).read_text(errors="replace")
            return crash_place(re.findall(r'File "(.*)", line (\d+) in (.*)', text))
        return ""

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        with suppress(OSError):
            Path(self.last_words).unlink()

    def close(self) -> None:
        self.kill()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()  # type: ignore[union-attr]


# Workers by the study that started them. They are kept between runs, since starting takes a second.
_idle: defaultdict[str, list[_Worker]] = defaultdict(list)
_started: defaultdict[str, list[_Worker]] = defaultdict(list)
_released: set[str] = set()


def execute(run: Run, study: str) -> Outcome:
    """The outcome of a run, whatever the optimizer does. A crash gets a second try."""
    try:
        try:
            return _attempt(run, study)
        except _RunEndedError as ending:
            if not ending.crashed:
                raise
            return _attempt(run, study)
    except _RunEndedError as ending:
        return Outcome({"status": ending.status, "message": ending.reason})


def release(study: str) -> None:
    """End a study's workers, busy or not."""
    _released.add(study)
    idle = _idle.pop(study, [])
    for each in _started.pop(study, []):
        each.close() if each in idle else each.kill()


def _attempt(run: Run, study: str) -> Outcome:
    if study in _released:
        raise _RunEndedError("failed", "The study was stopped.")
    try:
        own = _idle[study].pop()
    except IndexError:
        _started[study].append(own := _Worker())
    try:
        own.call(worker.prepare, run)
        own.call(worker.warm_up, run, timeout=run.timeout)
        result, times = own.call(worker.optimize, run, timeout=run.timeout)
        if not result.iterations:
            raise _RunEndedError(
                result.status, f"No iterate within the timeout of {run.timeout:g} s."
            )
        return Outcome.of(result, **own.call(worker.score, run, result, times))
    finally:
        if own.process.poll() is None:
            _idle[study].append(own)
