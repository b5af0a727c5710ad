"""The figures of a study, one of each kind per channel."""

import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rician_opt.reports import style
from rician_opt.reports.summary import Panel, Row, group, mean_of, median_of, outage_of, scored
from rician_opt.studies.table import StudyResults

# Losses below this are drawn on a linear scale, which reaches zero.
SMALL_LOSS = 1e-5
MAX_BAR_STREAMS = 8


class Plotter:
    """Draws one channel. An optimizer has the same look in every figure of a study."""

    def __init__(self, results: StudyResults, panel: Panel) -> None:
        self.results, self.title, self.rows = results, panel.title, scored(panel.rows)
        self.labels = [label for (label,) in group(results.rows, "optimizer")]
        levels = sorted({row["snr_db"] for row in self.rows})
        self.middle = levels[len(levels) // 2]

    def draw(self, kind: str) -> Figure:
        figure = style.new_figure()
        axes = figure.subplots()
        handles: dict[str, Any] = getattr(self, f"_{kind}")(axes)
        at = f"{self.middle:g} dB" if kind in ("convergence", "streams") else ""
        axes.set_title(textwrap.fill(", ".join(filter(None, (self.title, at))), 52))
        style.legend_below(figure, list(handles.values()), list(handles))
        return figure

    def _each(self, snr_db: float | None = None) -> Iterator[tuple[str, list[Row], dict[str, Any]]]:
        chosen = (row for row in self.rows if snr_db in (None, row["snr_db"]))
        for (label,), rows in group(chosen, "optimizer").items():
            yield label, rows, style.series(self.labels.index(label))

    def _against_snr(
        self,
        axes: Axes,
        figure_of: Callable[[list[Row]], tuple[float, float]],
        blank: str = "never",
    ) -> dict[str, Any]:
        handles = {}
        for label, rows, look in self._each():
            points = sorted(
                (level, *figure_of(own)) for (level,), own in group(rows, "snr_db").items()
            )
            x, y, error = np.array(points).T
            y[np.isinf(y)] = np.nan
            bars = axes.errorbar(
                x, y, 2 * error, capsize=2 if error.any() else 0, elinewidth=0.8, **look
            )
            handles[label if np.isfinite(y).any() else f"{label} ({blank})"] = bars[0]
        axes.set_xlabel("SNR (dB)")
        if len(levels := {row["snr_db"] for row in self.rows}) <= 8:
            axes.set_xticks(sorted(levels), [f"{level:.3g}" for level in sorted(levels)])
        return handles

    def _rate(self, axes: Axes) -> dict[str, Any]:
        axes.set_ylabel("Ergodic rate (bit/s/Hz)")
        return self._against_snr(axes, lambda rows: mean_of(rows, "rate"))

    def _outage(self, axes: Axes) -> dict[str, Any]:
        def figure_of(rows: list[Row]) -> tuple[float, float]:
            value, low, high = outage_of(rows)
            return value, np.nan_to_num(max(value - low, high - value) / 2, posinf=0)

        axes.set_ylabel(f"{100 * (self.results.outage or 0):g} % outage rate (bit/s/Hz)")
        return self._against_snr(axes, figure_of, "too few samples")

    def _loss(self, axes: Axes) -> dict[str, Any]:
        handles = self._against_snr(axes, lambda rows: mean_of(rows, "loss"))
        _loss_axis(axes)
        return handles

    def _time(self, axes: Axes) -> dict[str, Any]:
        handles = self._against_snr(axes, lambda rows: (median_of(rows, "seconds_to_accuracy"), 0))
        axes.set_ylabel(f"Seconds to within {self.results.accuracy:g} bit of the best")
        _decades(axes, "y", [row["seconds_to_accuracy"] for row in self.rows])
        return handles

    def _convergence(self, axes: Axes) -> dict[str, Any]:
        handles, times = {}, []
        for label, (row, *_), look in self._each(self.middle):
            seconds, rates = self.results.arrays(row)["trace"].T
            handles[label] = axes.plot(
                seconds, np.maximum(row["rate"] + row["loss"] - rates, 0), **look
            )[0]
            times += list(seconds)
        axes.set_xlabel("Seconds")
        _decades(axes, "x", times)
        _loss_axis(axes)
        return handles

    def _streams(self, axes: Axes) -> dict[str, Any]:
        entries = list(self._each(self.middle))
        n_tx = len(self.results.arrays(entries[0][1][0])["covariance"])
        handles: dict[str, Any] = {}
        streams, width = np.arange(1, n_tx + 1), 0.84 / len(entries)
        for place, (label, (row, *_), look) in enumerate(entries):
            powers = self.results.arrays(row)["stream_powers"]
            shares = np.pad(powers / powers.sum(), (0, n_tx - len(powers)))
            if n_tx > MAX_BAR_STREAMS:
                handles[label] = axes.plot(streams, shares, markevery=max(n_tx // 12, 1), **look)[0]
                continue
            hatch = style.HATCHES[self.labels.index(label) % len(style.HATCHES)]
            x = streams + (place + 0.5) * width - 0.42
            paint: dict[str, Any] = {
                "facecolor": (look["color"], 0.45),
                "edgecolor": "0.15",
                "linewidth": 0.5,
            }
            handles[label] = axes.bar(x, shares, width, hatch=hatch, **paint)
        axes.set(xlabel="Stream", ylabel="Share of the power")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return handles


def _loss_axis(axes: Axes) -> None:
    top = max(3 * axes.dataLim.y1, 10 * SMALL_LOSS)
    style.logarithmic(axes, "y", SMALL_LOSS)
    axes.set(ylabel="Loss against the best (bit/s/Hz)", ylim=(-0.4 * SMALL_LOSS, top))


def _decades(axes: Axes, which: str, values: list[float | None]) -> None:
    """A logarithmic axis from one power of ten to another, so that it always has labels."""
    logs = np.log10([value for value in values if value] or [1.0])
    axes.set(
        **{f"{which}lim": (10 ** np.floor(logs.min() - 0.05), 10 ** np.ceil(logs.max() + 0.05))}
    )
    style.logarithmic(axes, which)
