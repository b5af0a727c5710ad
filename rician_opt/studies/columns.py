"""The columns of results.csv."""

from collections.abc import Iterable, Sequence

FIGURES = (
    "status",
    "rate",
    "rate_stderr",
    "seconds",
    "best",
    "loss",
    "loss_stderr",
    "seconds_to_accuracy",
    "iterations",
    "objective",
    "objective_kind",
    "gap",
    "n_streams",
    "verified",
    "verified_for",
    "loss_bound",
    "rate_samples",
    "message",
    "run",
    "format_version",
    "held_out",
)
# They follow the others, in a study that asks for them.
OUTAGE = ("outage_rate", "outage_low", "outage_high", "outage_enough", "outage_pooled")


def plot_axes(axes: Iterable[str], settings: Iterable[str]) -> tuple[str, ...]:
    """The columns that a figure can run along or be picked by. `settings` are as columns."""
    return (*axes, *settings, "optimizer", "repeat")


def setting_columns(settings: Iterable[str], axes: Sequence[str]) -> dict[str, str]:
    """An optimizer's setting may share its name with another column, as `seed` can."""
    taken = (*axes, *FIGURES, *OUTAGE, "optimizer", "repeat")
    return {name: f"optimizer_{name}" if name in taken else name for name in settings}
