""".npy and .npz, with each header checked before its array is read."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from rician_opt.errors import InputError
from rician_opt.files.variables import UNNAMED, Budget, Variables
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import join_exactly


def read_npy(path: Path, budget: Budget) -> Variables:
    with path.open("rb") as stream:
        return {UNNAMED: _array(stream, path.stat().st_size, "the array", budget)}


def read_npz(path: Path, budget: Budget) -> Variables:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                raise InputError(
                    f"a zip archive, but not .npz: it holds {member.filename!r}. "
                    "Save a spreadsheet as CSV, and tensors with numpy.savez"
                )
            with archive.open(member) as stream:
                variables[name] = _array(stream, member.file_size, name, budget)
    return variables


def _array(stream: IO[bytes], length: int, name: str, budget: Budget) -> Array:
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded since they can run "
            "code. Save plain numeric arrays"
        )
    budget.reserve(name, shape, max(dtype.itemsize, 16))
    if (missing := math.prod(shape) * dtype.itemsize - (length - stream.tell())) > 0:
        raise InputError(f"truncated: {name}, of shape {shape}, lacks {missing} bytes")
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    if array.dtype.names == ("real", "imag"):  # as h5py hands over a MATLAB array
        return join_exactly(array["real"], array["imag"])
    return np.asarray(array)
