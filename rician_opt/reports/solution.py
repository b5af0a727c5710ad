"""The picture of one `solve`: where the power goes, and what that gains."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from rician_opt.channels.indices import BatchLabels
from rician_opt.optimizers.result import Result
from rician_opt.problems.problem import Problem
from rician_opt.reports.beams import draw_beams
from rician_opt.reports.distribution import draw_distribution
from rician_opt.reports.link import draw_limits, draw_users
from rician_opt.reports.style import new_figure, save_figure, series, styled

MAX_CURVES, MAX_BEAMS = 8, 3


def plot_solution(
    path: Path,
    problem: Problem,
    result: Result,
    figures: Mapping[str, Any],
    regions: Mapping[int, np.ndarray],
    seed: int,
) -> None:
    """Further rows show the rate's distribution, the users' rates, the limits and the beams.

    `problem` is the one that Q is scored on. `regions` holds the boundary of two users' capacity
    region, at some flat positions of a batch.
    """
    channel, more = problem.channel, list[Callable[[SubFigure], None]]()
    labels = {i: _label(problem, result, figures, i) for i in _spread(result)}
    if problem.fades:
        more.append(lambda row: draw_distribution(row, problem, result, figures, labels, seed))
    if result.users:
        shown = regions or dict.fromkeys(_spread(result))
        more.append(
            partial(
                draw_users,
                result=result,
                regions={
                    i: (_label(problem, result, figures, i), region) for i, region in shown.items()
                },
            )
        )
    if problem.limits:
        more.append(partial(draw_limits, result=result, figures=figures, labels=labels))
    if array := channel.tx_array:
        flat = result.covariance.reshape(-1, problem.n_tx, problem.n_tx)
        beams = {label: flat[i] for i, label in labels.items()}
        more.append(partial(draw_beams, array=array, covariances=beams))
    with styled():
        figure = new_figure(8.4, 3.4 + 3.6 * len(more))
        rows = figure.subfigures(1 + len(more), squeeze=False)[:, 0]
        left, right = rows[0].subplots(1, 2)
        for row, draw in zip(rows[1:], more, strict=True):
            draw(row)
        powers = result.stream_powers / np.asarray(figures["power"])[..., None]
        # A channel that carries nothing has no streams to show.
        powers[np.broadcast_to(channel.entry_power == 0, powers.shape[:-1])] = np.nan
        powers = powers[..., (powers > 0).any(axis=tuple(range(powers.ndim - 1)))]
        if np.ndim(result.objective):
            along = _along(problem, figures)
            _batch(
                left, right, along, powers.reshape(-1, powers.shape[-1]), result.optimizer, figures
            )
        else:
            equal = np.linalg.eigvalsh(problem.equal_power())[::-1] / problem.power
            _single(left, right, powers, equal, result, figures)
        left.set(
            ylabel="Share of the power",
            ylim=(0, 1.08 * max(np.nanmax(powers), 0 if problem.batch_shape else equal[0])),
            title="Power per stream",
        )
        save_figure(figure, path)


def _spread(result: Result) -> list[int]:
    """The flat positions to draw: of a batch, a few that carry something, spread evenly."""
    live = np.flatnonzero(result.objective) if np.any(result.objective) else np.zeros(1, int)
    return np.unique(live[np.linspace(0, len(live) - 1, MAX_BEAMS).round().astype(int)]).tolist()


def _label(problem: Problem, result: Result, figures: Mapping[str, Any], position: int) -> str:
    at = np.unravel_index(position, problem.batch_shape)
    words = [f"{figures['snr_db'][at]:g} dB"] if np.ptp(figures["snr_db"]) else []
    if (labels := BatchLabels(problem.laws)).axes:
        words.append(f"{labels.title} {labels.of(at)}")
    return ", ".join(words) or result.optimizer


def _single(
    left: Axes,
    right: Axes,
    powers: np.ndarray,
    equal: np.ndarray,
    result: Result,
    figures: Mapping[str, Any],
) -> None:
    n_tx = len(result.covariance)
    bars = left.bar(np.arange(len(powers)) + 1, powers, color=series(0)["color"])
    level = left.stairs(
        equal, np.arange(n_tx + 1) + 0.5, baseline=None, color="black", linestyle="--"
    )
    left.legend([bars, level], [result.optimizer, "equal power"])
    left.set(xlabel="Stream", xlim=(0.4, n_tx + 0.6))
    left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    shown = {
        "equal power": "equal_power_rate",
        result.optimizer: "rate",
        "Ī (approximation)": "approximate_rate",
        "perfect CSIT": "perfect_csit_rate",
    }
    shown = {label: name for label, name in shown.items() if name in figures}
    errors = [2 * figures.get(f"{name}_stderr", 0) for name in shown.values()]
    bars = right.barh(
        list(shown), [figures[name] for name in shown.values()], 0.55, xerr=errors, color="0.75"
    )
    right.bar_label(bars, fmt="%.4g", padding=4)
    right.margins(x=0.15)
    right.set(
        xlabel="Rate (bit/s/Hz), ± 2 standard errors", title=f"Rate at {figures['snr_db']:g} dB"
    )


def _along(problem: Problem, figures: Mapping[str, Any]) -> tuple[str, np.ndarray]:
    """The title and values of a batch's x-axis."""
    snr_db, labels = np.ravel(figures["snr_db"]), BatchLabels(problem.laws)
    if len(np.unique(snr_db)) == len(snr_db) > 1:
        return "SNR (dB)", snr_db.astype(float)
    if [len(places) for places in labels.axes.values()] == [len(snr_db)]:
        return labels.title.capitalize(), np.ravel([*labels.axes.values()])
    return "Position in the batch", np.arange(len(snr_db))


def _batch(
    left: Axes,
    right: Axes,
    along: tuple[str, np.ndarray],
    powers: np.ndarray,
    optimizer: str,
    figures: Mapping[str, Any],
) -> None:
    title, x = along
    order = np.argsort(x)
    sparse: dict[str, Any] = {"markevery": max(len(x) // 12, 1)}
    streams = np.unique(np.linspace(0, powers.shape[1] - 1, MAX_CURVES).round().astype(int))
    for number, stream in enumerate(streams):
        left.plot(
            x[order],
            powers[order, stream],
            label=f"stream {stream + 1}",
            **series(number),
            **sparse,
        )
    left.legend(ncols=2)
    curves = {"rate": optimizer, "equal_power_rate": "equal power"}
    curves |= {"perfect_csit_rate": "perfect CSIT"} if "perfect_csit_rate" in figures else {}
    if level := figures.get("outage_probability"):
        curves["outage_rate"] = f"{optimizer}, {100 * level:g} % outage"
    handles = [
        right.plot(x[order], np.ravel(figures[name])[order], **series(number), **sparse)[0]
        for number, name in enumerate(curves)
    ]
    right.legend(handles, curves.values())
    right.set(
        ylabel="Rate (bit/s/Hz)", title="Held-out rate" if figures.get("held_out") else "Rate"
    )
    left.set_xlim(right.get_xlim())
    for axes in (left, right):
        if x.dtype.kind == "i":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel(title)
