"""Where runs happen: on this machine, or on a Dask cluster. Outcomes come as they finish."""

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

    study = secrets.token_hex(8)
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
            # Dask hands the runs of a worker that dies to the others.
            futures = {client.submit(execute, run, study, pure=False): run for run in runs}
            for future in as_completed(list(futures), loop=client.loop):
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = Outcome(
                        {"status": "failed", "message": "Every Dask worker that took it died."}
                    )
                yield futures[future], outcome
        except Exception as error:
            raise InputError(
                f"the cluster at {address} failed: {type(error).__name__}: {error}. Its workers "
                "need this version of rician-opt. Finished runs are kept; run again to resume"
            ) from error
        finally:
            with suppress(Exception):
                client.run(release, study, on_error="ignore")
