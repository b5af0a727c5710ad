"""report.html, one file that opens offline, with its figures and tables beside it."""

import base64
import itertools
from pathlib import Path
from typing import Any

import jinja2

from rician_opt.errors import InputError
from rician_opt.files.writing import FORMAT_VERSION, write_text
from rician_opt.reports import tables
from rician_opt.reports.figures import Plotter
from rician_opt.reports.style import save_figure, styled
from rician_opt.reports.summary import panels, scored
from rician_opt.runtime.environment import summary
from rician_opt.runtime.progress import counted
from rician_opt.studies.table import StudyResults

MAX_PANELS = 24
SECTIONS = {
    "rate": (
        "Rate against SNR",
        "The true rate of each covariance, on samples that no optimizer saw.",
    ),
    "outage": (
        "Outage rate against SNR",
        "The rate that each covariance falls below with the study's outage probability. The bars "
        "cover its 95 % interval. The built-in optimizers do not aim at it.",
    ),
    "loss": (
        "Loss against the best",
        "Paired differences on common samples, with bars of two standard errors. "
        "The scale is logarithmic, and linear just above zero.",
    ),
    "convergence": (
        "Convergence",
        "The true loss of the iterates against time, in the first repeat.",
    ),
    "time": (
        "Time to equal accuracy",
        "The median time from which an optimizer stays near the best rate. "
        "A missing point never got there.",
    ),
    "streams": ("Power per stream", "The eigenvalues of each covariance, in the first repeat."),
}


def render(results: StudyResults) -> Path:
    folder = results.folder
    _clear(folder)
    drawable = [panel for panel in panels(results) if scored(panel.rows)]
    sections = {kind: own for kind, own in SECTIONS.items() if kind != "outage" or results.outage}
    images: dict[str, list[dict[str, Any]]] = {kind: [] for kind in sections}
    with styled(), counted(len(drawable[:MAX_PANELS]) * len(sections)) as tick:
        for number, panel in enumerate(drawable[:MAX_PANELS], 1):
            plotter = Plotter(results, panel)
            for kind, own in images.items():
                figure, name = plotter.draw(kind), f"figures/{kind}-{number}"
                png = save_figure(figure, folder / f"{name}.png")
                figure.set_layout_engine("none")  # it is laid out now
                save_figure(figure, folder / f"{name}.pdf")
                own.append(
                    {"name": name, "title": panel.title, "png": base64.b64encode(png).decode()}
                )
                tick()

    made = [
        make(results)
        for make in (tables.overview, tables.rates, tables.verification, tables.failures)
    ]
    for table in made:
        write_text(folder / "tables" / f"{table.name}.tex", table.latex())
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("page.html.jinja").render(
        results=results,
        sections=sections,
        images=images,
        tables={table.name: table for table in made},
        undrawn=max(len(drawable) - MAX_PANELS, 0),
        machines=[summary(machine) for machine in results.environments],
        format_version=FORMAT_VERSION,
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"


def _clear(folder: Path) -> None:
    """Make the subfolders, and remove the figures of an earlier, larger study."""
    try:
        for name in ("figures", "tables"):
            (folder / name).mkdir(exist_ok=True)
        for kind, number, suffix in itertools.product(
            SECTIONS, range(1, MAX_PANELS + 1), ("png", "pdf")
        ):
            (folder / "figures" / f"{kind}-{number}.{suffix}").unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from error
