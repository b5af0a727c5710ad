"""Which names fit an array's shape, going by the sizes and orders that people's tools have."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

from rician_opt.errors import note
from rician_opt.screening.axes import ANTENNAS, Role, role_of
from rician_opt.screening.labelled import Labelled

WIFI_TONES = {30, 52, 56, 114, 234, 242, 484, 996}
# Names are queried where others would be this much less odd.
_MUCH_ODDER = 5


class Order(NamedTuple):
    axes: str
    source: str = ""

    def __str__(self) -> str:
        return f"--axes {self.axes}" + f" ({self.source})" * bool(self.source)


_INTEL = Order("packet,tx,rx,subcarrier", "the Intel CSI Tool")
_ATHEROS = Order("packet,rx,tx,subcarrier", "the Atheros CSI Tool")
_USUAL = (
    Order("packet,subcarrier", "one antenna at each end"),
    Order("sample,tx", "one receive antenna"),
    Order("sample,rx", "one transmit antenna"),
    Order("tx,sample", "one receive antenna"),
    Order("rx,sample", "one transmit antenna"),
    Order("sample,rx,tx", "NumPy"),
    Order("rx,tx,sample", "MATLAB"),
    Order("sample,tx,rx", "MATLAB's toolboxes"),
    Order("packet,subcarrier,rx,tx", "csiread"),
    _INTEL,
    _ATHEROS,
    Order("rx,tx,subcarrier,packet", "MATLAB"),
)


def suggested(shape: Sequence[int], cells: bool = False) -> list[Order]:
    """The likeliest orders, the best first. `cells` says that the first axis is of packets."""
    orders = [o for o in _orders(shape) if not cells or o.axes.startswith(("packet", "sample"))]
    scores = [_oddness(order.axes.split(","), shape) for order in orders]
    least = min(scores, default=0)
    ranked = sorted(zip(scores, orders, strict=True), key=lambda pair: pair[0])
    # An order that no tool is known for must be plainly better than the usual ones.
    usual = [order for score, order in ranked if order.source and score <= least + 1]
    return usual[:3] or [order for _, order in ranked[:1]]


def either(orders: Sequence[Order]) -> str:
    return " or ".join(map(str, orders))


def in_two_parts(shape: Sequence[int], cells: bool = False) -> list[Order]:
    """The likeliest orders if an axis is complex: the last, the first or the second."""
    for place in (len(shape) - 1, int(cells), 1):
        if len(shape) > 1 and shape[place] == 2:
            rest = suggested([*shape[:place], *shape[place + 1 :]], cells)[:2]
            lists = ((order.axes.split(","), order.source) for order in rest)
            return [
                Order(
                    ",".join([*names[:place], "complex", *names[place:]]),
                    source * (len(shape) == 3),
                )
                for names, source in lists
            ]
    return []


def query(a: Labelled, cells: bool = False) -> None:
    """Speak up where the names make odd sizes, and others would not."""
    if any(axis.role not in (Role.SAMPLE, Role.TONE, *ANTENNAS) for axis in a.axes):
        return
    shape = a.values.shape
    own = _oddness(a.names, shape) + cells
    if own < _MUCH_ODDER or not (better := suggested(shape, cells=cells)):
        return
    if own - min(_oddness(order.axes.split(","), shape) for order in better) >= _MUCH_ODDER:
        sizes = (f"{n} {axis.noun}{'s' * (n > 1)}" for axis, n in zip(a.axes, shape, strict=True))
        note(
            f"the axes {','.join(a.names)} make {', '.join(sizes)}. Is that so? "
            f"The shape fits {either(better)}",
            axes=better[0].axes,
        )


def _orders(shape: Sequence[int]) -> Iterator[Order]:
    usual = [order for order in _USUAL if order.axes.count(",") + 1 == len(shape)]
    if len(shape) == 4 and shape[-1] in (56, 114):
        usual.insert(0, usual.pop(usual.index(_ATHEROS)))
    yield from usual
    names = {
        1: ["sample"],
        2: ["packet", "subcarrier"],
        3: ["packet", "subcarrier", "rx"],
        4: ["packet", "subcarrier", "rx", "tx"],
    }.get(len(shape), ["packet", *["user"] * (len(shape) - 4), "subcarrier", "rx", "tx"])
    if 0 < len(shape) <= 7:
        yield from (Order(",".join(order)) for order in dict.fromkeys(permutations(names)))


def _oddness(names: Sequence[str], shape: Sequence[int]) -> int:
    return sum(_odd_size(role_of(name), n) for name, n in zip(names, shape, strict=True))


def _odd_size(role: Role, n: int) -> int:
    """From 0 for an everyday size, to 6 for one that nearly always means another axis."""
    if role in ANTENNAS:
        if n <= 16:
            return int(n > 4 and n != 8)
        return 6 if n in WIFI_TONES else 2 if n <= 256 and n.bit_count() == 1 else 5
    if role is Role.TONE:
        return 0 if n in WIFI_TONES else 1 if n >= 16 else 2 if n > 4 else 3 if n in (1, 4) else 4
    if role is Role.SAMPLE:
        return 0 if n >= 20 else 1 if n >= 8 or n == 1 else 4
    return 0
