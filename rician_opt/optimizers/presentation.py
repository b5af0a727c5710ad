"""A result as columns, as a table and as a picture."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rician_opt.display import names
from rician_opt.display.layout import arrange, chosen_axes
from rician_opt.display.records import SHOWN_ROWS
from rician_opt.display.tables import Table
from rician_opt.errors import InputError
from rician_opt.numerics.batches import Array
from rician_opt.numerics.indexing import completed, flat_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rician_opt.optimizers.result import Result

TITLES = {"approximant": "Ī", "surrogate": "V", "sample_average": "Training rate"}
SHOWN_STREAMS = 8


def cases(result: "Result") -> dict[str, Array]:
    """Each coordinate's value in each problem."""
    return flat_columns(completed(result.coordinates, result.batch_shape), result.batch_shape)


def columns(result: "Result") -> dict[str, Array]:
    own: dict[str, Any] = {
        name: getattr(result, name)
        for name in ("optimizer", "objective_kind", "objective", "gap", "status", "iterations")
    }
    own |= {name: np.asarray(own[name]).astype(str) for name in ("objective_kind", "status")}
    own["n_streams"] = result.n_streams
    if result.users:
        own |= per_user("user_rate", result.user_rates)
    if result.capacity_low is not None:
        own |= {"capacity_low": result.capacity_low, "capacity_high": result.capacity_high}
    return cases(result) | flat_columns(own, result.batch_shape)


def per_user(name: str, values: Array) -> dict[str, Array]:
    return {f"{name}_{k}": own for k, own in enumerate(np.moveaxis(values, -1, 0))}


def streams_text(powers: Array) -> str:
    used = powers[powers > 0]
    more = f" ... ({len(used)} streams)" if len(used) > SHOWN_STREAMS else ""
    return " ".join(f"{power:.3g}" for power in used[:SHOWN_STREAMS]) + more


def table(result: "Result") -> Table:
    size = math.prod(shape := result.batch_shape)
    shown = result[np.unravel_index(range(min(size, SHOWN_ROWS)), shape)] if shape else result
    cells = {name: map(names.value_text, own.tolist()) for name, own in cases(shown).items()}
    cells = {name: cells[name] for name in completed(result.coordinates, shape) if name in cells}
    cells |= {
        TITLES[result.objective_kind]: map("{:.6f}".format, np.ravel(shown.objective)),
        "Gap": map("{:.1e}".format, np.ravel(shown.gap)),
        "Status": map(str, np.ravel(shown.status)),
        "Power per stream": map(streams_text, shown.stream_powers.reshape(np.size(shown.gap), -1)),
    }
    remarks = [f"... and {size - SHOWN_ROWS:,} more; to_dataframe() has all."] * (size > SHOWN_ROWS)
    remarks += filter(None, [result.message, result.caution.preview() if result.caution else ""])
    rows = list(zip(*cells.values(), strict=True))
    caption = f"{result.optimizer}, in {result.seconds:.2g} s. Rates are in bit/s/Hz."
    return Table(list(cells), rows, "r" * (len(cells) - 2) + "ll", caption, remarks)


def plot(
    result: "Result",
    ax: "Axes | None",
    x: str | None,
    family: str | Sequence[str] | None,
    given: Mapping[str, Any],
) -> "Axes":
    from rician_opt.display import curves, style  # Matplotlib is slow to import

    axes = {name: own.tolist() for name, own in cases(result).items()}
    layout = arrange(axes, *chosen_axes(x, family, axes))
    # With no panels to divide them, all the rest of the axes tell the curves apart.
    layout = layout._replace(curves=layout.curves + layout.panels)
    size, given = np.size(result.objective), dict(given)
    if size > 1 and not (layout.x or layout.crowd):
        raise InputError(f"no axis is left for x; give one of {', '.join(axes)}")
    ax, label = style.given_or_new(ax), str(given.pop("label", result.optimizer))
    if size == 1:
        powers = result.stream_powers.ravel()
        look = {"color": style.looks([label])[label]["color"], "label": style.literal(label)}
        ax.bar(np.arange(len(powers)) + 1, powers, **look | given)
        ax.set(xlabel="Stream", ylabel="Power")
        ax.locator_params("x", integer=True, min_n_ticks=1)
        return ax
    every = curves.Cases(axes, range(size))
    layout = (None if x else curves.as_distribution(every, layout)) or layout
    title = f"{TITLES[result.objective_kind]} (bit/s/Hz)"
    # A second result on the same axes takes the next dash.
    earlier = len({line.get_gid() for line in ax.lines} - {None})
    figures, given = {label: np.ravel(result.objective)}, {"gid": f"result {earlier}", **given}
    curves.draw(ax, every, layout, figures, title, earlier, **given)
    ax.legend()
    return ax
