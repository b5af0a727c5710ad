"""Which part of its samples a saved result was trained on, so that `verify` can judge it there."""

from typing import Any, NamedTuple

import numpy as np

from rician_opt.channels.fitting import MODELS
from rician_opt.errors import InputError
from rician_opt.files.reading import PathLike, about, read
from rician_opt.files.writing import restored, saved_kind
from rician_opt.objectives.base import ObjectiveKind


class Training(NamedTuple):
    """What a file says of how its covariance was found. Most files say nothing."""

    objective_kind: str | None = None
    holdouts: tuple[float, ...] = ()  # the share that was kept for scoring; a sweep has several
    held_out: int | None = None  # the same as a count, which is all that releases to 0.2.0 wrote
    total_samples: int | None = None
    fitted_model: str | None = None
    align_phase: bool | None = None


def training_variables(
    holdout: float, total_samples: int, fit: bool, model: str | None, align_phase: bool | None
) -> dict[str, Any]:
    """To be saved with a result from samples. With several sets, the total is of the shortest."""
    variables: dict[str, Any] = {"holdout": holdout, "total_samples": total_samples}
    if fit:
        variables["fitted_model"] = model or MODELS[0]
        variables |= {} if align_phase is None else {"align_phase": int(align_phase)}
    return variables


def load_training(path: PathLike, max_gib: float) -> Training:
    variables = read(path, max_gib).variables
    with about(path):
        if saved_kind(variables) != "result":
            return Training()
        try:
            return _training(restored(variables))
        except (ValueError, TypeError) as error:
            raise InputError(f"the saved result is damaged: {error}") from error


def _training(variables: dict[str, Any]) -> Training:
    def distinct(name: str, kind: type) -> list[Any]:
        return list(dict.fromkeys(map(kind, np.ravel(variables.get(name, [])))))

    def single(name: str, kind: type) -> Any:
        return values[0] if len(values := distinct(name, kind)) == 1 else None

    kind, model = single("objective_kind", str), single("fitted_model", str)
    if "held_out" in variables and kind != ObjectiveKind.SAMPLE_AVERAGE:
        model = model or MODELS[0]  # only a fit gives samples an Ī
    holdouts, held_out = tuple(distinct("holdout", float)), single("held_out", int)
    total, align_phase = single("total_samples", int), single("align_phase", bool)
    return Training(kind, holdouts, held_out, total, model, align_phase)
