"""MATLAB files: up to v7 by SciPy, and v7.3 (or any HDF5) by h5py."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from rician_opt.errors import InputError
from rician_opt.files.mat_elements import check_elements
from rician_opt.files.variables import Budget, Unreadable, Variables, merge_cells
from rician_opt.numerics.linalg import join_exactly

_MAX_DEPTH = 16


def read_classic(path: Path, budget: Budget) -> Variables:
    from scipy.io import loadmat, whosmat

    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("error")  # SciPy only warns of a variable that it cannot read
        warnings.simplefilter("ignore", DeprecationWarning)
        if stream.read(6) == b"MATLAB":
            check_elements(memoryview(np.memmap(path, mode="r").data), budget)
        else:  # v4 has no tags, nesting or compression
            for name, shape, _ in whosmat(str(path), appendmat=False):
                budget.reserve(name, shape)
        stream.seek(0)
        contents = loadmat(stream)
    variables: Variables = {}
    for name, value in contents.items():
        if not name.startswith("__"):
            variables |= _classic_value(name, value)
    return variables


def _classic_value(name: str, value: Any) -> Variables:
    if hasattr(value, "toarray"):
        return {name: value.toarray()}
    if type(value) is not np.ndarray:
        return {name: Unreadable("a MATLAB object")}
    if value.dtype.kind == "U":
        return {name: "\n".join(row.rstrip() for row in value.ravel())}
    if not value.dtype.hasobject:
        return {name: value}
    if sum(n > 1 for n in value.shape) > 1:
        return {name: Unreadable(f"a {'×'.join(map(str, value.shape))} cell or struct array")}
    cells: list[Variables] = []
    for element in value.ravel():
        fields = [(f"{name}.{key}", element[key]) for key in value.dtype.names or ()]
        cells.append({})
        for key, item in fields or [(name, element)]:
            cells[-1] |= _classic_value(key, item)
    return merge_cells(name, cells)


def read_hdf5(path: Path, budget: Budget, column_major: bool) -> Variables:
    import h5py

    with h5py.File(path, "r") as file:
        octave = any("OCTAVE_NEW_FORMAT" in member.attrs for _, member in _members(file))
        return _Hdf5(budget, column_major or octave).read("", file, 0)


def _members(group: Any) -> list[tuple[str, Any]]:
    """A group's own members. Links are not followed, since they can lead to other files."""
    import h5py

    own = (key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink))
    return [(key, group[key]) for key in own if not key.startswith("#")]


class _Hdf5:
    def __init__(self, budget: Budget, column_major: bool) -> None:
        self.budget, self.column_major = budget, column_major

    def read(self, name: str, node: Any, depth: int) -> Variables:
        if depth > _MAX_DEPTH:
            raise InputError(f"{name[:40]} is nested too deeply, or refers to itself")
        if not hasattr(node, "keys"):
            return self._dataset(name, node, depth)
        if "MATLAB_sparse" in node.attrs:
            return {name: Unreadable("a sparse matrix; save it with full()")}
        members = dict(_members(node))
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            return self._octave(name, members, depth)
        variables: Variables = {}
        for key, member in members.items():
            variables |= self.read(f"{name}.{key}" if name else key, member, depth + 1)
        return variables

    def _octave(self, name: str, members: dict[str, Any], depth: int) -> Variables:
        kind = members["type"][()].decode()
        if kind == "cell":
            cells = [cell for key, cell in sorted(_members(members["value"])) if key != "dims"]
            return merge_cells(name, [self.read(name, cell, depth + 1) for cell in cells])
        if "string" in kind and members["value"].size < 2**16:
            return {name: members["value"][()].T.tobytes().decode(errors="replace")}
        if "string" in kind or "sparse" in kind or "range" in kind:
            return {name: Unreadable(f"an Octave {kind}")}
        return self.read(name, members["value"], depth + 1)

    def _dataset(self, name: str, node: Any, depth: int) -> Variables:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if node.shape is None or node.attrs.get("MATLAB_empty"):
            return {name: "" if kind == "char" else np.zeros((0, 0))}
        if node.external or node.is_virtual or "MATLAB_object_decode" in node.attrs:
            return {name: Unreadable("an object, or data kept in another file")}
        self.budget.reserve(name, node.shape, max(node.dtype.itemsize, 16))
        value = np.asarray(node[()])
        value = value.T if self.column_major else value
        if node.dtype.metadata and "ref" in node.dtype.metadata:
            if sum(n > 1 for n in value.shape) > 1:
                return {name: Unreadable(f"a {'×'.join(map(str, value.shape))} cell array")}
            cells = [self.read(name, node.file[ref], depth + 1) for ref in value.ravel()]
            return merge_cells(name, cells)
        if kind == "char":
            return {
                name: "\n".join("".join(map(chr, row)).rstrip() for row in np.atleast_2d(value))
            }
        if value.dtype.names == ("real", "imag"):
            value = join_exactly(value["real"], value["imag"])
        return {name: value}
