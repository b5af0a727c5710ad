"""A walk over the tagged elements of a v5 MATLAB file, before SciPy reads it.

It counts every array, however deeply nested, against the size limit, and finds the damage that
SciPy would answer with a crash of the whole process.
"""

import struct
import zlib
from collections.abc import Iterator

from rician_opt.errors import InputError
from rician_opt.files.variables import Budget

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _NUMERIC, _OPAQUE = 4, 5, range(6, 16), 17
_COMPLEX_FLAG = 0x800


def check_elements(content: memoryview, budget: Budget) -> None:
    if len(content) < _HEADER_BYTES:
        raise InputError("truncated: it ends inside the header")
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    for kind, body in _elements(content[_HEADER_BYTES:], order, padded=False):
        if kind == _COMPRESSED:
            size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:1024], 8))[1]
            Budget(budget.max_gib).reserve("a compressed variable", (size,), 1)
            body = memoryview(zlib.decompressobj().decompress(body, 8 + size))[8:]
        _check_matrix(body, order, budget)


def _elements(data: memoryview, order: str, padded: bool) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # up to four bytes share the tag's eight
            kind, size, start, room = kind & 0xFFFF, kind >> 16, position + 4, 4
        else:
            start, room = position + 8, size + (-size % 8 if padded else 0)
        if start + size > len(data) and not (padded and size - (len(data) - start) < 8):
            raise InputError("truncated or damaged: a variable is cut short")
        yield kind, data[start : start + size]
        position = start + room


def _check_matrix(body: memoryview, order: str, budget: Budget) -> None:
    parts = list(_elements(body, order, padded=True))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    family, kinds = flags & 0xFF, {kind for kind, _ in parts}
    holds_data = family in (_CHAR, _SPARSE, *_NUMERIC)
    # Flags, shape and name come first; a sparse matrix has two lists of indices before its values.
    expected = 4 + 2 * (family == _SPARSE) + bool(flags & _COMPLEX_FLAG)
    whole = len(parts) == expected and _MATRIX not in kinds
    if len(parts[0][1]) != 8 or kinds - _DATA_TYPES - {_MATRIX} or (holds_data and not whole):
        raise InputError("damaged: a variable is not laid out as MATLAB's format requires")
    if family != _OPAQUE:
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        if len(shape) < 2:
            raise InputError("damaged: a variable has no shape")
        budget.reserve(bytes(parts[2][1][:64]).decode("latin-1") or "a cell or field", shape)
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, order, budget)
