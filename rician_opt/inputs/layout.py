"""The order of axes in a file: as named, as its source's habit makes plain, or asked for."""

import re

import numpy as np

from rician_opt.channels.axes import arrange, parse_axes
from rician_opt.errors import InputError, note
from rician_opt.files.variables import Cells, describe
from rician_opt.numerics.batches import Array


def samples_in_order(name: str, h: Array, family: str, axes: str | None) -> Array:
    """`h` as (..., n_samples, n_rx, n_tx)."""
    if axes is None:
        axes = _assume(name, h, family)
        shape = dict(zip(axes.split(","), h.shape, strict=True))
        note(
            f"{name} ({describe(h)}) is taken as {shape['sample']} samples of {shape['rx']} rx × "
            f"{shape['tx']} tx, with axes {axes}; if that is wrong, name them with --axes"
        )
    roles = parse_axes(axes)
    if isinstance(h, Cells):  # the cells are the samples, wherever the user has listed them
        if len(roles) == h.ndim and "sample" in roles:
            roles.remove("sample")
        roles.insert(0, "sample")
    elif family == "matlab" and len(roles) > h.ndim:  # MATLAB drops final axes of length one
        h = h.reshape(h.shape + (1,) * (len(roles) - h.ndim))
    return arrange(np.asarray(h), roles if len(roles) == h.ndim else axes)


def _assume(name: str, h: Array, family: str) -> str:
    found = f"{name} is {describe(h)}"
    if h.ndim < 3:
        raise InputError(
            f"{found}, which is too few axes for samples. If it is a known channel, say --known; "
            f"if it is a line of sight with scattering around it, use --var mean={name}; "
            "otherwise name its axes with --axes"
        )
    if h.ndim > 3:
        raise InputError(
            f"{found}, and the order of its axes is ambiguous. Name them, as in "
            "--axes packet,subcarrier,rx,tx (the order of csiread)"
        )
    first, middle, last = h.shape
    if isinstance(h, Cells) or (family != "matlab" and first >= 2 * max(middle, last)):
        return "sample,rx,tx"
    if family == "matlab" and last >= 2 * max(first, middle):
        return "rx,tx,sample"
    raise InputError(
        f"{found}, and the order of its axes is ambiguous. Name them: --axes sample,rx,tx (NumPy), "
        "rx,tx,sample (MATLAB) or sample,tx,rx (MATLAB's toolboxes)"
    )


def note_known(name: str, h: object, family: str) -> None:
    """Say how a stack of known channels is read. MATLAB's are asked about instead."""
    if isinstance(h, np.ndarray) and h.ndim > 2 and family not in ("matlab", "saved"):
        note(
            f"{name} ({describe(h)}) is taken as a batch of channels of {h.shape[-2]} rx × "
            f"{h.shape[-1]} tx; if that is wrong, name the axes, as in --axes rx,tx,batch"
        )


def clusters_as_batch(axes: str) -> str:
    """Clusters lie on the last leading axis, so as the only one they are read like a batch."""
    names = re.findall(r"\w+", str(axes).lower())
    lone = len(names) == 3
    return ",".join("batch" if n.startswith("cluster") else n for n in names) if lone else axes


def statistics_in_order(
    matrices: dict[str, Array], family: str, axes: str | None
) -> dict[str, Array]:
    """The mean and correlations with their batch axes first. `axes` names those of the mean."""
    if axes is not None:
        roles = ["batch" if role == "sample" else role for role in parse_axes(axes)]
        return {role: _named(role, a, roles) for role, a in matrices.items()}
    stacks = [a for a in matrices.values() if a.ndim > 2 and not isinstance(a, Cells)]
    if family != "matlab" or not stacks:
        return matrices
    correlations = [a for role, a in matrices.items() if role != "mean" and a.ndim > 2]
    pages = all(a.shape[0] == a.shape[1] for a in correlations)
    leading = all(a.shape[-2] == a.shape[-1] for a in correlations)
    if pages == leading:
        raise InputError(
            "its statistics have more than two axes, in an ambiguous order. "
            "Name those of the mean: --axes rx,tx,batch or --axes batch,rx,tx"
        )
    if leading:
        return matrices
    note("the statistics are taken as MATLAB pages, with axes rx,tx,batch")
    return {
        role: a if isinstance(a, Cells) else np.moveaxis(a, (0, 1), (-2, -1))
        for role, a in matrices.items()
    }


def _named(role: str, a: Array, roles: list[str]) -> Array:
    if a.ndim == 2:  # shared by the whole batch
        roles = [name for name in roles if name != "batch"]
    if role != "mean":  # a correlation's row comes before its column
        sides = iter(("rx", "tx"))
        roles = [name if name == "batch" else next(sides) for name in roles]
    return arrange(a, roles)[..., 0, :, :]
