"""A study from its file to its report."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rician_opt.files.reading import PathLike
from rician_opt.numerics import validation
from rician_opt.studies.runner import complete
from rician_opt.studies.spec import read_study
from rician_opt.studies.table import StudyResults, load_study


def run_study(
    study: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    retry_failed: bool = False,
    report: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> StudyResults:
    """Run a study, given as a TOML file or the same as a dict, into the folder `out`.

    Runs that `out` already holds are kept, unless something that they depend on has changed or
    `retry_failed` covers them. The rest run in `jobs` local processes, or on the Dask cluster at
    `scheduler`. `progress(done, total)` is called after each.
    """
    jobs = validation.count("jobs", jobs)
    results = complete(
        read_study(study), Path(out), jobs, scheduler, retry_failed, progress or (lambda *_: None)
    )
    if report:
        write_report(out)
    return results


def write_report(folder: PathLike) -> Path:
    """Build report.html, figures/ and tables/ from the data saved in a study's folder."""
    from rician_opt.reports.page import render  # Matplotlib is slow to import

    return render(load_study(folder))
