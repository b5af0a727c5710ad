"""The logs of the Intel 5300 and Atheros CSI Tools, decoded by csiread.

csiread trusts the lengths in a file, and a wrong one crashes the process. So it gets a copy that
holds only the records which add up.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

from rician_opt.errors import InputError
from rician_opt.files.records import chain, commonest, sound
from rician_opt.files.variables import Budget
from rician_opt.numerics.batches import Array

_Order = Literal["little", "big"]
_INTEL_CODE, _INTEL_TONES, _INTEL_HEADER = b"\xbb", 30, 23
_ATHEROS_TONES, _ATHEROS_HEADER = (56, 114), 27
# A format is recognised by a packet that adds up among this many records.
_FIRST_RECORDS = 20


class _Packet(NamedTuple):
    record: bytes
    tones: int
    n_rx: int
    n_tx: int


def is_intel(head: bytes) -> bool:
    return any(map(_intel_packet, islice(_records(head, 0, "big"), _FIRST_RECORDS)))


def read_intel(data: bytes, budget: Budget) -> Array:
    """Scaled so that the noise has unit variance, as the tool's get_scaled_csi does."""
    records = list(_records(data, 0, "big"))
    tried = [_intel_packet(record) for record in records if record[2:3] == _INTEL_CODE]
    unread = len(data) - sum(map(len, records))
    packets = sound(tried, unread, "the Intel CSI Tool")
    with _reader("Intel", packets, budget) as reader:
        reader.read()
    empty = ~reader.csi.any(axis=(1, 2, 3))
    reader.csi[empty] = 1  # the scale divides by a packet's power
    csi: Array = reader.get_scaled_csi(inplace=True)
    csi[empty] = 0
    return csi


def _intel_packet(record: bytes) -> _Packet | None:
    if len(record) < _INTEL_HEADER or record[2:3] != _INTEL_CODE:
        return None
    n_rx, n_tx, size = record[11], record[12], int.from_bytes(record[19:21], "little")
    antennas = {record[18] >> 2 * k & 3 for k in range(n_rx)}  # the one behind each receive chain
    whole = size == 60 * n_rx * n_tx + 12 == len(record) - _INTEL_HEADER
    if whole and 0 < len(antennas) == n_rx and 3 not in antennas and 0 < n_tx <= 3:
        return _Packet(record, _INTEL_TONES, max(antennas) + 1, n_tx)
    return None


def is_atheros(head: bytes) -> bool:
    return _atheros_layout(head) is not None


def read_atheros(data: bytes, budget: Budget) -> Array:
    start, order = _atheros_layout(data) or (0, "little")
    records = list(_records(data, start, order))
    tried = [_atheros_packet(record, order) for record in records if any(record[10:12])]
    unread = len(data) - start - sum(map(len, records))
    packets = sound(tried, unread, "the Atheros CSI Tool")
    packets = commonest(packets, lambda packet: f"{packet.tones} subcarriers", "bandwidth")
    with _reader("Atheros", packets, budget, tones=packets[0].tones) as reader:
        reader.read(order)
    csi: Array = reader.csi
    return csi


def _atheros_layout(data: bytes) -> tuple[int, _Order] | None:
    """Where the records start, and the logger's byte order, which some state in a first byte."""
    layouts: list[tuple[int, _Order]] = [(0, "little"), (0, "big"), (1, "little"), (1, "big")]
    for start, order in layouts:
        first = islice(_records(data, start, order), _FIRST_RECORDS)
        if any(_atheros_packet(record, order) for record in first):
            return start, order
    return None


def _atheros_packet(record: bytes, order: _Order) -> _Packet | None:
    """The packet without its payload."""
    if len(record) < _ATHEROS_HEADER:
        return None
    size, payload = (int.from_bytes(record[at : at + 2], order) for at in (10, 25))
    (tones, n_rx, n_tx), end = record[18:21], _ATHEROS_HEADER + size
    sized = tones in _ATHEROS_TONES and {n_rx, n_tx} <= {1, 2, 3}
    # An entry takes 20 bits, and the whole is padded to a multiple of four bytes at most.
    if sized and 0 <= size - 2.5 * tones * n_rx * n_tx < 4 and end + payload <= len(record):
        header = (end - 2).to_bytes(2, order) + record[2:25] + bytes(2)
        return _Packet(header + record[_ATHEROS_HEADER:end], tones, n_rx, n_tx)
    return None


def _records(data: bytes, start: int, order: _Order) -> Iterator[bytes]:
    return chain(data, start, 2, lambda header: int.from_bytes(header, order))


@contextmanager
def _reader(name: str, packets: list[_Packet], budget: Budget, **more: int) -> Iterator[Any]:
    try:
        import csiread
    except ImportError:
        raise InputError(
            f"a log of the {name} CSI Tool is decoded by csiread, the extra called captures. "
            "Install it with: pip install csiread"
        ) from None
    n_rx, n_tx = max(p.n_rx for p in packets), max(p.n_tx for p in packets)
    budget.reserve("the capture", (len(packets), packets[0].tones, n_rx, n_tx))
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "log")).write_bytes(b"".join(p.record for p in packets))
        yield getattr(csiread, name)(
            str(copy), n_rx, n_tx, if_report=False, bufsize=len(packets), **more
        )
