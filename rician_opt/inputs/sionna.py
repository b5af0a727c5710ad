"""Sionna's arrays, which are known by their many axes."""

from typing import Any

import numpy as np

from rician_opt.errors import InputError, advising, note
from rician_opt.files.variables import Variables, is_numeric, leaf, size_of
from rician_opt.numerics.batches import Array

# Sionna calls the receivers and the transmitters rx and tx, and their antennas rx_ant and tx_ant.
_ENDS = "user,rx,link,tx"
_PATHS, _GRID, _TAPS = (
    f"sample,{_ENDS},{last}" for last in ("path,symbol", "symbol,subcarrier", "symbol,tap")
)
_BY_NAME = {"a": _PATHS, "h_time": _TAPS, "h_t": _TAPS, "hm": _TAPS, "taps": _TAPS}
_BY_NAME |= dict.fromkeys(("h_freq", "h_f", "cfr"), _GRID)


def find(variables: Variables) -> str | None:
    """The path gains `a`, which anywhere else would be the name of a mean."""
    for name, value in variables.items():
        if leaf(name) == "a" and is_numeric(value):
            beside: Any = variables.get(f"{name[:-1]}tau")
            paths = np.shape(beside)[-1:] if is_numeric(beside) and np.size(beside) > 1 else ()
            if value.ndim == 7 or (value.ndim > 2 and {*paths} & {*value.shape}):
                return name
    return None


def axes_of(name: str, h: Array, delays: Array | None) -> str | None:
    """The axes of an array of Sionna's, or None for any other."""
    if h.ndim == 6 and delays is not None:
        # The ray tracer has no batch, and MATLAB drops a last axis with one time step.
        axes = _PATHS.removeprefix("sample,") if delays.ndim % 2 else _PATHS.removesuffix(",symbol")
    elif h.ndim != 7:
        return None
    elif leaf(name) in _BY_NAME:
        axes = _BY_NAME[leaf(name)]
    elif h.shape[-1] == 1 or (delays is not None and delays.shape[-1:] == h.shape[-2:-1] != (1,)):
        axes = _PATHS
    else:
        found = f"{name} is {size_of(h.shape)}, as Sionna's arrays are"
        others = f"--axes {_PATHS} (a) or --axes {_TAPS} (h_time)"
        if h.shape[-2] not in (1, 14) or h.shape[-1] < 12:  # one OFDM symbol, or a slot of them
            message = f"{found}. Say which it is: --axes {_GRID} (h_freq), {others}"
            raise advising(InputError(message), axes=_GRID)
        note(f"{found}, and is taken as h_freq, with axes {_GRID}. If not, say {others}")
        return _GRID
    note(f"{name} ({size_of(h.shape)}) is taken as Sionna's, with axes {axes}")
    return axes
