"""The picture of one `solve`: where the power goes, and what that gains."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rician_opt.channels import Channel
from rician_opt.optimizers.result import Result
from rician_opt.reports.beams import draw_beams
from rician_opt.reports.style import new_figure, save_figure, series, styled

MAX_CURVES, MAX_BEAMS = 8, 3


def plot_solution(path: Path, channel: Channel, result: Result, figures: Mapping[str, Any]) -> None:
    """Where the transmitter's array is known, a second row shows the beam pattern."""
    array = channel.tx_array
    with styled():
        figure = new_figure(8.4, 7 if array else 3.4)
        rows = figure.subfigures(2 if array else 1, squeeze=False)[:, 0]
        left, right = rows[0].subplots(1, 2)
        if array:
            draw_beams(rows[1], array, _beams(channel, result, figures))
        powers = result.stream_powers / np.asarray(figures["power"])[..., None]
        # A channel that carries nothing has no streams to show.
        powers[np.broadcast_to(channel.entry_power == 0, powers.shape[:-1])] = np.nan
        powers = powers[..., (powers > 0).any(axis=tuple(range(powers.ndim - 1)))]
        if np.ndim(result.objective):
            _batch(left, right, powers.reshape(-1, powers.shape[-1]), result.optimizer, figures)
        else:
            _single(left, right, powers, result, figures)
        left.set(
            ylabel="Share of the power",
            ylim=(0, 1.08 * np.nanmax(powers)),
            title="Power per stream",
        )
        save_figure(figure, path)


def _beams(channel: Channel, result: Result, figures: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The covariances to draw, by label: of a batch, a few that carry something, spread evenly."""
    if not np.ndim(result.objective):
        return {result.optimizer: result.covariance}
    live, beams = np.argwhere(result.objective), {}
    for at in map(tuple, live[np.linspace(0, len(live) - 1, MAX_BEAMS).round().astype(int)]):
        words = [f"{figures['snr_db'][at]:g} dB"] if np.ptp(figures["snr_db"]) else []
        if own := at[len(at) - len(channel.batch_shape) :]:
            words.append(f"channel {','.join(map(str, own))}")
        beams[", ".join(words) or result.optimizer] = result.covariance[at]
    return beams


def _single(
    left: Axes, right: Axes, powers: np.ndarray, result: Result, figures: Mapping[str, Any]
) -> None:
    n_tx = len(result.covariance)
    bars = left.bar(np.arange(len(powers)) + 1, powers, color=series(0)["color"])
    level = left.axhline(1 / n_tx, color="black", linestyle="--", linewidth=1)
    left.legend([bars, level], [result.optimizer, "equal power"])
    left.set(xlabel="Stream", xlim=(0.4, n_tx + 0.6))
    left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    shown = {
        "equal power": "equal_power_rate",
        result.optimizer: "rate",
        "Ī (approximation)": "approximate_rate",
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


def _batch(
    left: Axes, right: Axes, powers: np.ndarray, optimizer: str, figures: Mapping[str, Any]
) -> None:
    snr_db = np.ravel(figures["snr_db"])
    by_snr = len(np.unique(snr_db)) == len(snr_db) > 1
    x = snr_db if by_snr else np.arange(len(snr_db))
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
    handles = [
        right.plot(x[order], np.ravel(figures[name])[order], **series(number), **sparse)[0]
        for number, name in enumerate(("rate", "equal_power_rate"))
    ]
    right.legend(handles, [optimizer, "equal power"])
    right.set(
        ylabel="Rate (bit/s/Hz)", title="Held-out rate" if figures.get("held_out") else "Rate"
    )
    left.set_xlim(right.get_xlim())
    for axes in (left, right):
        if not by_snr:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("SNR (dB)" if by_snr else "Position in the batch")
