"""A channel, a noise level and a power budget."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.channels import Channel
from rician_opt.errors import InputError, note
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array, Batched, Index, anywhere, frozen, gather
from rician_opt.numerics.hermitian import semidefinite
from rician_opt.numerics.immutable import Immutable
from rician_opt.numerics.linalg import trace
from rician_opt.problems import feasible

# Limits on power E‖H‖² / noise_variance. Above, the 1 in I + H Q H^H is lost to rounding.
GAIN_RANGE_DB = (-300, 140)


class Problem(Immutable):
    """Maximise E log2 det(I + H Q H^H / noise_variance) over Q ⪰ 0 with tr Q = power.

    Give `noise_variance` or `snr_db` = 10 log10(power / noise_variance). Their axes, and those
    of `power`, broadcast with the channel's leading axes into `batch_shape`.
    """

    channel: Channel
    snr_db: Batched
    noise_variance: Batched
    power: Batched
    batch_shape: tuple[int, ...]

    def __init__(
        self,
        channel: Channel,
        snr_db: ArrayLike | None = None,
        *,
        noise_variance: ArrayLike | None = None,
        power: ArrayLike = 1.0,
    ) -> None:
        if not isinstance(channel, Channel):
            raise InputError(
                f"channel must be a law, found {type(channel).__name__}; wrap a matrix in "
                "KnownChannel, a mean in RicianChannel, samples in SampledChannel, or a function "
                "in SimulatedChannel"
            )
        if not hasattr(channel, "entry_power"):
            raise InputError(f"{type(channel).__name__} must call super().__init__ as it is built")
        budget = validation.real("power", power, positive=True)
        if snr_db is not None and noise_variance is None:
            name, level = "snr_db", validation.real("snr_db", snr_db)
        elif noise_variance is not None and snr_db is None:
            name = "noise_variance"
            level = validation.real(name, noise_variance, positive=True)
        else:
            found = "neither" if snr_db is None else "both"
            raise InputError(f"give exactly one of snr_db and noise_variance, found {found}")
        shapes = {"channel": channel.batch_shape, name: level.shape, "power": budget.shape}
        batch_shape = validation.broadcast(shapes)

        decibels = level if name == "snr_db" else 10 * (np.log10(budget) - np.log10(level))
        _check_gain(channel, decibels, name)
        noise = budget / 10 ** (level / 10) if name == "snr_db" else level
        self._set(channel=channel, snr_db=decibels, noise_variance=noise, power=budget)
        self._set(batch_shape=batch_shape)

    @property
    def n_rx(self) -> int:
        return self.channel.n_rx

    @property
    def n_tx(self) -> int:
        return self.channel.n_tx

    @property
    def snr(self) -> Batched:
        """power / noise_variance, linear."""
        return self.power / self.noise_variance

    @property
    def receive_snr_db(self) -> Batched:
        """The SNR at one receive antenna under equal power, with the channel's gain counted."""
        with np.errstate(divide="ignore"):
            return frozen(self.snr_db + 10 * np.log10(self.channel.entry_power))

    @property
    def size(self) -> int:
        """How many problems the batch holds."""
        return math.prod(self.batch_shape)

    def equal_power(self) -> Array:
        """Q = (power / n_tx) I."""
        return feasible.equal_power(self.n_tx, self.power)

    def project(self, matrix: ArrayLike) -> Array:
        """The feasible covariance nearest to a Hermitian matrix."""
        return feasible.project(matrix, self.power)

    def take(self, index: Index, batch_shape: tuple[int, ...] | None = None) -> "Problem":
        """The problem at a flat position, or the flat batch at an array of them."""
        shape = self.batch_shape if batch_shape is None else batch_shape
        levels = {
            name: gather(getattr(self, name), 0, shape, index)
            for name in ("snr_db", "noise_variance", "power")
        }
        channel = self.channel.take(index, shape)
        kept = np.shape(index) if self.batch_shape else ()
        return self._with(channel=channel, batch_shape=kept, **levels)

    def with_channel(self, channel: Channel) -> "Problem":
        """The same noise and power on a part or a model of this problem's channel."""
        sizes = [(c.batch_shape, c.n_rx, c.n_tx) for c in (channel, self.channel)]
        if sizes[0] != sizes[1]:
            raise InputError(f"{channel!r} differs in size from {self.channel!r}")
        return self._with(channel=channel)

    def batch_shape_with(self, name: str, q: Array) -> tuple[int, ...]:
        """The batch shape that this problem and the n_tx × n_tx matrices `q` span."""
        if q.shape[-2:] != (self.n_tx, self.n_tx):
            raise InputError(
                f"{name} must be {self.n_tx}×{self.n_tx}, one row per transmit antenna, "
                f"found shape {q.shape}"
            )
        return validation.broadcast({"problem": self.batch_shape, name: q.shape[:-2]})

    def checked_covariance(self, value: ArrayLike, name: str = "covariance") -> Array:
        """A user's covariance, checked. Any trace is allowed, since rates are defined for it."""
        q = semidefinite(name, value, quiet_below=1e-6)
        self.batch_shape_with(name, q)
        excess = trace(q) / self.power
        if anywhere(excess > 1.001):
            found = f"{name} has {np.max(excess):.4g} times the problem's power as its trace"
            if anywhere(excess * self.total_gain > 10 ** ((GAIN_RANGE_DB[1] + 1) / 10)):
                raise InputError(f"{found}, which is beyond the range of SNR; scale it down")
            note(f"{found}, so it is not feasible. The paper's Q̃ must be divided by n_tx")
        return q

    @property
    def total_gain(self) -> Batched:
        """power E‖H‖² / noise_variance, which sets the scale of rounding errors."""
        return self.snr * self.channel.entry_power * self.n_rx * self.n_tx

    def __repr__(self) -> str:
        if self.batch_shape:
            return f"Problem({self.channel!r}, batch_shape={self.batch_shape})"
        return f"Problem({self.channel!r}, snr_db={self.snr_db:g}, power={self.power:g})"


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, found {type(problem).__name__}; "
            "write Problem(channel, snr_db=...)"
        )


def check_single(problem: Problem) -> None:
    check_problem(problem)
    if problem.batch_shape:
        raise InputError(f"problem must be a single one, found a batch {problem.batch_shape}")


def _check_gain(channel: Channel, snr_db: Batched, name: str) -> None:
    # A silent channel in a batch has rate 0 at any SNR, and passes as one of unit power.
    entry_db = 10 * np.log10(channel.entry_power + (channel.entry_power == 0))
    gain_db = snr_db + entry_db + 10 * math.log10(channel.n_rx * channel.n_tx)
    least, most = GAIN_RANGE_DB
    outside = (gain_db < least) | (gain_db > most) | (np.abs(snr_db) > 1000)
    if anywhere(outside):
        raise InputError(
            f"{name} gives a total gain, power E‖H‖² / noise_variance, of "
            f"{np.asarray(gain_db)[validation.first(outside)]:.0f} dB, outside the {least} to "
            f"{most} dB that double precision resolves. Check the units of {name} and the channel"
        )
    if name == "snr_db" and anywhere(abs(entry_db) > 10):
        power = np.mean(channel.entry_power)
        if not 0.1 <= power <= 10:
            received = np.mean(snr_db) + 10 * np.log10(power)
            note(
                f"the channel's entries have mean power {power:.3g}, not 1, so snr_db = "
                f"{np.mean(snr_db):g} means a receive SNR of {received:.1f} dB. To set the receive "
                "SNR, normalise with channel.normalized() (--normalize); to keep the path loss, "
                "give noise_variance"
            )
