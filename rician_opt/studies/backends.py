"""Where runs happen: on this machine, or on a Dask cluster. Outcomes come as they finish."""

import pickle
import secrets
from collections.abc import Generator, Sequence
from contextlib import suppress

from rician_opt.errors import InputError
from rician_opt.studies.spec import Run
from rician_opt.studies.store import Outcome
from rician_opt.studies.supervisor import execute, release

CONNECT_SECONDS, WORKER_SECONDS = 10, 120


def run_locally(runs: Sequence[Run], jobs: int) -> Generator[tuple[Run, Outcome], None, None]:
    from joblib import Parallel, delayed

    study = secrets.token_hex(8)
    # Each thread only waits on its worker process.
    pool = Parallel(jobs, backend="threading", batch_size=1, return_as="generator_unordered")
    try:
        yield from pool(delayed(lambda run: (run, execute(run, study)))(run) for run in runs)
    finally:
        release(study)


def run_on_dask(runs: Sequence[Run], address: str) -> Generator[tuple[Run, Outcome], None, None]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError(
            'a scheduler needs the dask extra: pip install ".[dask]" in a clone'
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler {address!r} cannot be reached: {error}") from error

    study, library = secrets.token_hex(8), runs[0].library

    # These two travel by value, so they run as they stand here whatever a worker's release is.
    def is_alike() -> bool:
        try:
            from rician_opt.studies.fingerprint import library_digest
        except ImportError:
            return False
        return library_digest() == library

    def guarded(packed: bytes) -> "Outcome | None":
        if not is_alike():  # it joined later
            return None
        from rician_opt.studies.supervisor import execute

        return execute(pickle.loads(packed), study)

    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
            if others := [name for name, alike in client.run(is_alike).items() if not alike]:
                raise _other_code(f"the Dask worker {others[0]}")
            # Dask hands the runs of a worker that dies to the others.
            futures = {client.submit(guarded, pickle.dumps(run), pure=False): run for run in runs}
            for future in as_completed(list(futures), loop=client.loop):
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = Outcome(
                        {"status": "failed", "message": "Every Dask worker that took it died."}
                    )
                if outcome is None:
                    raise _other_code("a Dask worker that joined the cluster")
                yield futures[future], outcome
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"the cluster at {address} failed: {type(error).__name__}: {error}. Its workers "
                "need this version of rician-opt. Finished runs are kept; run again to resume"
            ) from error
        finally:
            with suppress(Exception):
                client.run(release, study, on_error="ignore")


def _other_code(worker: str) -> InputError:
    return InputError(
        f"{worker} has other code for rician-opt than this machine, or none, so its rows would be "
        "wrong. Install the same on every worker, start them again, and run the study to resume"
    )
