"""report.html, one file that opens offline, with its figures and tables beside it."""

import base64
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from rician_opt.display import names, sheets
from rician_opt.display.layout import Layout
from rician_opt.display.style import figure_bytes, styled
from rician_opt.display.tables import as_html
from rician_opt.errors import InputError, note
from rician_opt.files.writing import FORMAT_VERSION, atomic, write_text
from rician_opt.reports import tables
from rician_opt.reports.figures import OF_ONE_CASE, Plotter
from rician_opt.reports.opening import opening
from rician_opt.reports.panels import study_layout
from rician_opt.reports.summary import group, scored
from rician_opt.runtime.environment import summary
from rician_opt.runtime.progress import counted
from rician_opt.studies.table import StudyData

MAX_PANELS = 24
# The releases whose clock also ran while the driver checked and scored an iterate.
TIMED_WITH_SCORING = ("0.1.0", "0.2.0")
SECTIONS = {
    "rate": ("Rate", "The true rate of each covariance, on samples that no optimizer saw."),
    "outage": (
        "Outage rate",
        "The rate that each covariance falls below with the study's outage probability. The bars "
        "cover its 95 % interval. The built-in optimizers do not aim at it.",
    ),
    "loss": (
        "Loss against the best",
        "Paired differences on common samples, with bars of two standard errors. "
        "The scale is logarithmic, and linear just above zero.",
    ),
    "time": (
        "Time to equal accuracy",
        "The median time from which an optimizer stays near the best rate. "
        "A missing point never got there.",
    ),
    "convergence": ("Convergence", "The true loss of the iterates against time, in one case."),
    "streams": ("Power per stream", "The eigenvalues of each covariance, in that same case."),
}


def render(results: StudyData, x: str | None, curves: str | Sequence[str] | None) -> Path:
    folder, rows = results.folder, scored(results.rows)
    layout = study_layout(results, rows or results.rows, x, curves) if results.rows else None
    _clear(folder)
    sections = {kind: own for kind, own in SECTIONS.items() if kind != "outage" or results.outage}
    images = _images(results, layout, list(sections)) if layout and rows else {}
    made = {
        make.__name__: make(results)
        for make in (tables.overview, tables.rates, tables.verification, tables.failures)
    }
    for name, table in made.items():
        _write_beside(folder / "tables" / f"{name}.tex", table.latex().encode())
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("page.html.jinja").render(
        results=results,
        opening={as_html(title): as_html(text) for title, text in opening(results).items()},
        sections=sections,
        images=images,
        tables=made,
        undrawn=max(len(group(rows, *layout.panels)) - MAX_PANELS, 0) if layout else 0,
        timed_with_scoring=any(
            machine["rician_opt"] in TIMED_WITH_SCORING for machine in results.environments
        ),
        machines=[summary(machine) for machine in results.environments],
        format_version=FORMAT_VERSION,
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"


def _images(results: StudyData, layout: Layout, kinds: list[str]) -> dict[str, list[Any]]:
    """A figure of each kind for each panel. Those of one case are for the first alone."""
    panels = list(group(scored(results.rows), *layout.panels).items())[:MAX_PANELS]
    wanted = [
        (kind, number, key, rows)
        for kind in kinds
        for number, (key, rows) in enumerate(panels, 1)
        if kind not in OF_ONE_CASE or number == 1
    ]
    images: dict[str, list[Any]] = {kind: [] for kind in kinds}
    with styled(), sheets.lean_font(), counted(len(wanted)) as tick:
        for kind, number, key, rows in wanted:
            legend, case = Plotter(results, rows, layout).draw(axes := sheets.new_sheet(), kind)
            panel = names.describe(dict(zip(layout.panels, key, strict=True)))
            title, name = ", ".join(filter(None, (panel, case))), f"figures/{kind}-{number}"
            figure = sheets.finished(axes, title, legend)
            files = {suffix: figure_bytes(figure, suffix) for suffix in ("png", "pdf")}
            for suffix, data in files.items():
                _write_beside(results.folder / f"{name}.{suffix}", data)
            png = base64.b64encode(files["png"]).decode()
            images[kind].append({"name": name, "title": title, "png": png})
            tick()
    return images


def _write_beside(path: Path, data: bytes) -> None:
    """The page needs none of these files, so one that a viewer holds does not stop it."""
    try:
        with atomic(path) as stream:
            stream.write(data)
    except InputError as error:
        note(f"{error}. It is out of date; close it, and run rician-opt report")


def _clear(folder: Path) -> None:
    """Make the subfolders, and remove the figures of an earlier, larger study."""
    try:
        for name in ("figures", "tables"):
            (folder / name).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from error
    for kind, number, suffix in itertools.product(
        SECTIONS, range(1, MAX_PANELS + 1), ("png", "pdf")
    ):
        try:
            (path := folder / "figures" / f"{kind}-{number}.{suffix}").unlink(missing_ok=True)
        except OSError as error:
            note(f"{path}: cannot be removed: {error.strerror}. It is out of date")
