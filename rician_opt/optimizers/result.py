"""What every optimizer returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from rician_opt.numerics.batches import Array, Batched, Mask, frozen, read_only
from rician_opt.numerics.immutable import Immutable
from rician_opt.numerics.linalg import diagonal, spans, spectrum, used_columns
from rician_opt.objectives.base import ObjectiveKind

# A stream with less than this share of the strongest one's power is rounding.
IDLE_SHARE = 1e-12


class Status(StrEnum):
    """Why a run ended. Only "converged" certifies the covariance."""

    CONVERGED = "converged"
    CLOSED_FORM = "closed_form"
    CYCLING = "cycling"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    FAILED = "failed"

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True)
class Notice:
    """A sentence for `Result.message`. With a status, it also ends the run."""

    message: str
    status: Status | None = None


class Record(NamedTuple):
    """One iteration. In a batch each figure is an array, NaN where a problem had finished."""

    iteration: int
    seconds: Batched
    objective: Batched
    gap: Batched
    delta: Batched
    delta_tilde: Batched
    covariance: Array | None = None


class History(Immutable, Sequence[Record]):
    """The records of a run, in order.

    `table` has a row per problem and iteration, so a slow problem costs no memory for the rest.
    A long batch's is large all the same, and is laid out when it is first read.
    """

    COLUMNS = ("problem", "iteration", "seconds", "objective", "gap", "delta", "delta_tilde")

    _table: Array | Callable[[], Array]
    batch_shape: tuple[int, ...]
    covariances: Array | None

    def __init__(
        self,
        table: Array | Callable[[], Array],
        batch_shape: tuple[int, ...],
        covariances: Array | None = None,
    ) -> None:
        self._set(_table=table, batch_shape=batch_shape, covariances=covariances)

    @property
    def table(self) -> Array:
        if callable(table := self._table):
            self._set(_table=(table := table()))
        return table

    def __getstate__(self) -> dict[str, Any]:
        return {
            "table": self.table,
            "batch_shape": self.batch_shape,
            "covariances": self.covariances,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        History.__init__(self, **state)

    def __len__(self) -> int:
        return int(self.table[:, 1].max(initial=0))

    def __getitem__(self, position: Any) -> Any:
        chosen = range(len(self))[position]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        rows = self.table[self.table[:, 1] == chosen + 1]
        figures = np.full((5, math.prod(self.batch_shape)), np.nan)
        figures[:, rows[:, 0].astype(int)] = rows[:, 2:].T
        kept = None if self.covariances is None else self.covariances[chosen]
        return Record._make(
            [chosen + 1, *(frozen(f.reshape(self.batch_shape)) for f in figures), kept]
        )

    def __repr__(self) -> str:
        return f"History({len(self)} iterations)"


class Users(Immutable):
    """How an uplink's result divides. Each rate costs an evaluation, so it waits to be asked."""

    sizes: tuple[int, ...]
    decoding_order: tuple[int, ...]
    _rates: Array | Callable[[], Array]

    def __init__(
        self,
        sizes: Sequence[int],
        decoding_order: Sequence[int],
        rates: Array | Callable[[], Array],
    ) -> None:
        self._set(sizes=tuple(sizes), decoding_order=tuple(decoding_order), _rates=rates)

    @property
    def rates(self) -> Array:
        if callable(self._rates):
            self._set(_rates=self._rates())
        return cast(Array, self._rates)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rates": self.rates}


class Caution(NamedTuple):
    """Where the optimum of Ī may lose 0.01 bit or more, and the loss where it was measured."""

    text: str
    flagged: Array
    measured: Array


class Deferred:
    """A `Caution` that waits to be asked for."""

    def __init__(self, caution: Caution | Callable[[], Caution]) -> None:
        self._caution = caution

    def get(self) -> Caution:
        if callable(caution := self._caution):
            self._caution = caution = caution()
        return caution

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Deferred):
            return NotImplemented
        (text, *ours), (their_text, *theirs) = self.get(), other.get()
        return text == their_text and np.array_equal(ours, theirs, equal_nan=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A covariance and the figures that describe it. Fields carry the problem's leading axes.

    `objective` is the value, in bit/s/Hz, of the function that `objective_kind` names, and no
    feasible covariance exceeds it by more than `gap`. `seconds` and `message` are the whole run's.

    `multipliers` says, along a last axis, what a unit more of each limit is worth in bit/s/Hz.
    `limit_names` gives their order: the total power, then each limit, with an entry per antenna for
    an `AntennaLimit`, and all that for each user in turn.

    A result that `solve --exact` saved also has `capacity_low` and `capacity_high`, and the
    `capacity_covariance` that reaches the lower end.
    """

    covariance: Array = field(repr=False)
    objective: Batched
    objective_kind: ObjectiveKind
    gap: Batched
    status: Status | Array
    iterations: Batched
    seconds: float
    optimizer: str
    message: str
    rounding_floor: Batched = field(repr=False)
    delta: Batched = field(repr=False)
    delta_tilde: Batched = field(repr=False)
    history: History = field(repr=False)
    multipliers: Array | None = field(default=None, repr=False)
    limit_names: tuple[str, ...] = field(default=(), repr=False)
    users: Users | None = field(default=None, repr=False)
    capacity_low: Batched | None = field(default=None, repr=False)
    capacity_high: Batched | None = field(default=None, repr=False)
    capacity_covariance: Array | None = field(default=None, repr=False)
    caution: Deferred | None = field(default=None, repr=False)

    @property
    def converged(self) -> Mask:
        return self.status == Status.CONVERGED

    @property
    def warning(self) -> str:
        """A sentence if this optimum of Ī may lose 0.01 bit or more of the true rate, or else "".

        It is worked out when first read, with a short simulation where that is cheap.
        """
        return self.caution.get().text if self.caution else ""

    @property
    def may_lose(self) -> Mask:
        """The problems that `warning` is about."""
        flagged = self.caution.get().flagged if self.caution else np.zeros(np.shape(self.gap), bool)
        return cast(Mask, frozen(flagged))

    @property
    def measured_loss(self) -> Batched:
        """What the optimum of Ī loses, in bit/s/Hz, where `warning` simulated it; elsewhere NaN."""
        if self.caution:
            return frozen(self.caution.get().measured)
        return frozen(np.full(np.shape(self.gap), np.nan))

    @cached_property
    def precoder(self) -> Array:
        """F with F F^H = Q and a column per active stream, strongest first.

        In a batch, problems with fewer streams than the most have columns of zeros.
        """
        powers, vectors = spectrum(self.covariance)
        powers *= powers > IDLE_SHARE * powers[..., -1:]
        columns = (vectors * np.sqrt(powers)[..., None, :])[..., ::-1]
        return read_only(used_columns(columns).astype(complex))

    @property
    def stream_powers(self) -> Array:
        """The power on each column of `precoder`."""
        return np.sum(np.abs(self.precoder) ** 2, axis=-2)

    @property
    def n_streams(self) -> Batched:
        return frozen(np.count_nonzero(self.stream_powers, axis=-1))

    @property
    def antenna_powers(self) -> Array:
        """The diagonal of Q."""
        return diagonal(self.covariance)

    @property
    def user_covariances(self) -> list[Array]:
        """Each user's block of Q. A single link has one user."""
        sizes = self.users.sizes if self.users else self.covariance.shape[-1:]
        return [self.covariance[..., own, own] for own in spans(sizes)]

    @property
    def user_rates(self) -> Array:
        """Each user's rate under `decoding_order`, on a last axis, of the kind of `objective`."""
        return self.users.rates if self.users else np.asarray(self.objective)[..., None]

    @property
    def decoding_order(self) -> tuple[int, ...]:
        """The users from the first decoded, against all the others, to the last, against none."""
        return self.users.decoding_order if self.users else (0,)


def without_pending(result: Result) -> Result:
    """Less what is still to be worked out on demand: no warning, and users' rates of NaN."""
    users, caution = result.users, result.caution
    if users and callable(users._rates):
        blank = np.full((*np.shape(result.gap), len(users.sizes)), np.nan)
        users = Users(users.sizes, users.decoding_order, blank)
    pending = caution and callable(caution._caution)
    return replace(result, users=users, caution=None if pending else caution)
