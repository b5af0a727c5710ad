"""The average of log2 det(I + H Q H^H / noise_variance) over a fixed set of samples."""

from collections.abc import Iterable, Iterator

import numpy as np

from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import EPS, LN2, factor, hermitian_part, used_columns
from rician_opt.numerics.streams import Seed, substream
from rician_opt.objectives.base import Evaluation, Objective, ObjectiveKind
from rician_opt.objectives.kernels import whiten
from rician_opt.problems import feasible
from rician_opt.problems.problem import Problem, check_single

# Samples beyond this many complex entries (256 MiB) are drawn again on every pass.
KEPT_ENTRIES = 2**24


def default_samples(problem: Problem) -> int:
    """32,768 samples up to 16×16, and fewer beyond, where each one varies less and costs more."""
    affordable = 2**23 // (problem.n_rx * problem.n_tx)
    return 1 << min(max(affordable.bit_length() - 1, 6), 15)


class SampleAverageRate(Objective):
    """The sample average of I(Q) for one problem, in bounded memory.

    A `SampledChannel` brings its own samples. Any other law is drawn `samples` times from `seed`,
    on scrambled Sobol points if `sobol` is set and the law allows.
    """

    kind = ObjectiveKind.SAMPLE_AVERAGE

    def __init__(
        self, problem: Problem, samples: int | None = None, seed: Seed = 0, sobol: bool = True
    ) -> None:
        check_single(problem)
        self.problem, self._sampler = problem, problem.channel.sampler()
        if samples is None:
            samples = min(default_samples(problem), problem.channel.training_draws)
        self.samples = self._sampler.count(validation.count("samples", samples))
        self._seed, self._sobol = substream(seed, "training"), sobol
        entries = self.samples * min(problem.n_rx, problem.n_tx) * problem.n_tx
        self._kept = list(self._draw()) if entries <= KEPT_ENTRIES else None

    def evaluate(self, covariance: Array) -> Evaluation:
        return self.summarize(covariance, self.terms(covariance))

    def terms(self, covariance: Array) -> Iterator[tuple[Array, Array]]:
        """Chunks of log det(I + H Q H^H / noise_variance) in nats, and of a matrix Y per sample.

        Y has shape (rows, n_tx, samples), and that sample's gradient is Y^H Y / noise_variance.
        """
        precoder = used_columns(factor(covariance / self.problem.noise_variance))
        for h in self._kept or self._draw():
            yield whiten(precoder.T @ h, h)

    def summarize(self, covariance: Array, terms: Iterable[tuple[Array, Array]]) -> Evaluation:
        """The evaluation that `terms(covariance)` adds up to."""
        problem, nats, total = self.problem, 0.0, np.zeros(covariance.shape, complex)
        for values, white in terms:
            nats += values.sum()
            total += _gram(white)
        gradient = hermitian_part(total) / (self.samples * LN2 * problem.noise_variance)
        gap = feasible.gap(gradient, covariance, problem.power)
        floor = 8 * EPS * problem.total_gain
        return Evaluation(covariance, nats / (self.samples * LN2), gradient, gap, floor)

    def _draw(self) -> Iterator[Array]:
        chunks = self._sampler.chunks(self.samples, self._seed, self._sobol)
        if self.problem.n_rx <= 1.5 * self.problem.n_tx:
            return chunks
        # Only H^H H matters, so a tall H gives way to the square factor of its QR decomposition.
        return (_square_factor(h) for h in chunks)


def _square_factor(h: Array) -> Array:
    return np.asarray(np.linalg.qr(h.transpose(2, 0, 1), "r")).transpose(1, 2, 0).copy()


def _gram(white: Array) -> Array:
    """Σ Y^H Y over the samples."""
    rows, n_tx, samples = white.shape
    if samples >= n_tx:
        return (white.conj() @ white.mT).sum(axis=0)
    stacked = white.mT.reshape(rows * samples, n_tx)
    return stacked.conj().T @ stacked
