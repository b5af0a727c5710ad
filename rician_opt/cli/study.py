"""rician-opt study and rician-opt report."""

from pathlib import Path
from typing import Annotated

import typer

from rician_opt.cli.console import print_table, progress_bar, say
from rician_opt.numerics import validation
from rician_opt.reports import tables
from rician_opt.reports.publish import write_report
from rician_opt.studies.runner import complete
from rician_opt.studies.spec import read_study


def study(
    file: Annotated[Path, typer.Argument(help="The study, in TOML.")],
    *,
    out: Annotated[Path, typer.Option(help="The folder for results. A study there is resumed.")],
    jobs: Annotated[int, typer.Option(help="Worker processes. One gives the steadiest times.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Repeat the runs that failed or timed out.")
    ] = False,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
) -> bool:
    """Compare optimizers over a grid of channels, and write the report."""
    validation.count("--jobs", jobs)
    plan = read_study(file)
    with progress_bar("Study") as show:
        results = complete(
            plan,
            out,
            jobs,
            scheduler,
            retry_failed,
            lambda done, total: show(done / total, f"{done} of {total} runs"),
        )
    overview = tables.overview(results)
    print_table(overview.header, overview.rows)
    if troubled := len(tables.failures(results).rows):
        say(f"note: {troubled} runs did not finish or converge; each row gives the reason")
    print(f"\nResults: {out / 'results.csv'}")
    if report:
        print(f"Report: {write_report(out)}")
    return True


def report(folder: Annotated[Path, typer.Argument(help="A study's folder.")]) -> bool:
    """Rebuild a study's report from its saved data."""
    print(f"Report: {write_report(folder)}")
    return True
