"""Do the runs of a study that its folder does not hold yet."""

from collections.abc import Callable
from pathlib import Path
from time import monotonic

from rician_opt.studies import backends, store
from rician_opt.studies.spec import Study
from rician_opt.studies.table import SPARE_CSV, StudyData, read_folder, write_csv

REFRESH_SECONDS = 1.0


def complete(
    study: Study,
    folder: Path,
    jobs: int,
    scheduler: str | None,
    retry_failed: bool,
    progress: Callable[[int, int], None],
) -> StudyData:
    rewritten = (store.MANIFEST, "results.csv", SPARE_CSV, "report.html")
    outputs = [folder / name for name in rewritten]
    outputs += [store.run_path(folder, run.key) for run in study.runs]
    study.inputs.refuse_as_outputs(*outputs)
    store.save_manifest(folder, study)
    results = _refresh(folder, final=False)
    finished = {
        row["run"]
        for row in results.rows
        if not (retry_failed and row["status"] in ("failed", "time_limit"))
    }
    runs = {run.key: run for run in study.runs}  # two labels for one optimizer share a run
    waiting = [run for key, run in runs.items() if key not in finished]
    done = len(runs) - len(waiting)
    progress(done, len(runs))
    if not waiting:
        write_csv(results)
        return results

    outcomes = (
        backends.run_on_dask(waiting, scheduler)
        if scheduler
        else backends.run_locally(waiting, min(jobs, len(waiting)))
    )
    due = 0.0
    try:
        for run, outcome in outcomes:
            store.save_outcome(folder, run.key, outcome)
            progress(done := done + 1, len(runs))
            if (now := monotonic()) > due:
                _refresh(folder, final=False)
                # Rebuilding the table takes longer as it grows; keep it to a small share.
                due = now + max(REFRESH_SECONDS, 50 * (monotonic() - now))
    finally:  # after an interruption too, the table shows every run that was kept
        outcomes.close()
        results = _refresh(folder)
    return results


def _refresh(folder: Path, final: bool = True) -> StudyData:
    results = read_folder(folder)
    write_csv(results, final)
    return results
