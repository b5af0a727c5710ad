"""One look for every figure. Series differ in marker and dash too, so they read in greyscale."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rician_opt.files.writing import atomic

# From the palette of Okabe and Ito, which survives colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^DvPX*<>h"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "----", "oo", "++")
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a label is text, whatever dollar signs it holds
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this, whatever the user's own Matplotlib settings are."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(width: float = 4.6, height: float = 3.7) -> Figure:
    return Figure((width, height), layout="constrained")


def series(number: int) -> dict[str, Any]:
    """Hollow markers of falling size keep curves that coincide visible."""
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "markerfacecolor": "none",
        "markersize": max(8.5 - 1.1 * number, 4.5),
        "linewidth": 1.2,
    }


def logarithmic(axes: Axes, which: str, linear_below: float | None = None) -> None:
    """A logarithmic axis with plain labels. With `linear_below` it reaches zero."""
    axis, scale = (axes.xaxis, axes.set_xscale) if which == "x" else (axes.yaxis, axes.set_yscale)
    scale("log") if linear_below is None else scale("symlog", linthresh=linear_below, linscale=0.6)
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter("")


def legend_below(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    if handles:
        longest = max(map(len, labels := [shortened(label) for label in labels]))
        columns = max(1, min(int(11 * figure.get_figwidth() / (longest + 6)), len(labels)))
        figure.set_figheight(figure.get_figheight() + 0.18 * (len(labels) // columns))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def shortened(text: str, most: int = 48) -> str:
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def save_figure(figure: Figure, path: Path) -> bytes:
    kind, data = path.suffix.lower()[1:], io.BytesIO()
    undated = {"pdf": {"CreationDate": None}, "png": {"Software": None}, "svg": {"Date": None}}
    figure.savefig(data, format=kind, metadata=undated[kind])
    with atomic(path) as stream:
        stream.write(data.getvalue())
    return data.getvalue()
