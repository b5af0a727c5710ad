"""The benchmarks. Each takes a time budget in seconds and yields its rows."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from rician_opt.benchmarks.memory import capture_memory, peak_memory
from rician_opt.benchmarks.timing import Row, race
from rician_opt.benchmarks.workloads import (
    SNR_DB,
    assorted,
    clustered,
    from_capture,
    from_raw,
    known,
    random_hermitian,
    standard,
    uplink_from_raw,
    users,
    write_capture,
)
from rician_opt.builders.cdl import cdl_channel
from rician_opt.channels import ClusteredChannel, KnownChannel, RicianChannel, SampledChannel
from rician_opt.errors import unknown
from rician_opt.feasible.total import TotalPower
from rician_opt.objectives.ergodic import ergodic_rate
from rician_opt.objectives.formulas import effective_gain
from rician_opt.optimizers.conic_program import solve_log_det
from rician_opt.optimizers.registry import make_optimizer, solve
from rician_opt.optimizers.result import Result
from rician_opt.problems.problem import Problem
from rician_opt.runtime.parallel import usable_cores


def run_benchmarks(names: Sequence[str] = (), budget: float = 3.0) -> Iterator[Row]:
    """The rows of the named benchmarks, or of all, on one BLAS thread."""
    for name in names:
        if name not in BENCHMARKS:
            raise unknown("benchmark", name, BENCHMARKS)
    with threadpool_limits(1):
        for name in names or BENCHMARKS:
            yield from BENCHMARKS[name](budget)


def _compare(
    work: str,
    ours: Callable[[], object],
    beside: str,
    other: Callable[[], object],
    sense: Literal["faster", "the time"],
    target: float | None,
    budget: float,
) -> Row:
    answers = [answer for answer in (ours(), other()) if isinstance(answer, Result)]
    seconds = race(ours, other, budget=budget)
    ratio = seconds[1] / seconds[0] if sense == "faster" else seconds[0] / seconds[1]
    gap = max((float(np.max(answer.gap)) for answer in answers), default=None)
    correct = all(np.all(answer.converged) for answer in answers)
    return Row(work, beside, ratio, sense, target, seconds, gap, correct)


def _small(budget: float) -> Iterator[Row]:
    raw = standard(4, 4)
    result = from_raw(raw)
    gain = effective_gain(Problem(RicianChannel(*raw), SNR_DB), result.delta, result.delta_tilde)
    conic = partial(solve_log_det, gain[None], TotalPower(4, 1.0), accuracy=1e-8)
    yield _compare(
        "One 4×4", partial(from_raw, raw), "one cvxpy + SCS solve", conic, "faster", 50, budget
    )


def _large(budget: float) -> Iterator[Row]:
    eigh = partial(np.linalg.eigh, random_hermitian(256, 256))
    for work, n_rx, target in (("256×256", 256, 10), ("4 rx, 256 tx", 4, 20)):
        ours = partial(from_raw, standard(n_rx, 256))
        yield _compare(work, ours, "eigh, 256×256", eigh, "the time", target, budget)


def _batch(budget: float) -> Iterator[Row]:
    ours, more = (partial(from_raw, *assorted(size)) for size in (10_000, 100_000))
    eigh = partial(np.linalg.eigh, random_hermitian(10_000, 4, 4))
    yield _compare("10,000 4×4", ours, "eigh, 10,000 4×4", eigh, "the time", 12, budget)
    yield _compare("100,000 4×4", more, "10,000 4×4", ours, "the time", 11, budget)


def _sweep(budget: float) -> Iterator[Row]:
    raw, snr_db = standard(64, 64), np.linspace(-10, 29, 40)

    def separately() -> list[Result]:
        return [from_raw(raw, level) for level in snr_db]

    ours = partial(from_raw, raw, snr_db)
    yield _compare("40 SNRs, 64×64", ours, "40 solves", separately, "faster", 1.5, budget)


def _clusters(budget: float) -> Iterator[Row]:
    def cdl() -> Result:
        channel = cdl_channel("C", "4x8:cross:38.901", "1x2:cross")
        return solve(Problem(channel, SNR_DB), threads=1)

    eigh = partial(np.linalg.eigh, random_hermitian(64, 64))
    yield _compare("CDL-C, 4 rx, 64 tx", cdl, "eigh, 64×64", eigh, "the time", 100, budget)
    few, many = (partial(from_raw, clustered(n), law=ClusteredChannel) for n in (24, 240))
    yield _compare("240 clusters, 4 rx, 64 tx", many, "24 clusters", few, "the time", 12, budget)


def _limits(budget: float) -> Iterator[Row]:
    total = partial(from_raw, standard(64, 64))
    ours = partial(total, antenna_power=1 / 64)
    yield _compare("Antenna limits, 64×64", ours, "total power", total, "the time", 15, budget)
    for snr_db in (-10, 10):
        ours = partial(from_raw, (known(32),), snr_db, law=KnownChannel, antenna_power=1 / 32)
        rival = partial(ours, optimizer=make_optimizer("pham"))
        work = f"Antenna limits, known 32×32, {snr_db} dB"
        yield _compare(work, ours, "pham", rival, "the time", 1, budget)


def _users(budget: float) -> Iterator[Row]:
    few, many = (partial(uplink_from_raw, users(count)) for count in (16, 160))
    yield _compare("160 users of 2 tx, 64 rx", many, "16 users", few, "the time", 15, budget)


def _saa(budget: float) -> Iterator[Row]:
    def on(samples: np.ndarray, name: str) -> Result:
        return solve(Problem(SampledChannel(samples), SNR_DB), make_optimizer(name, tolerance=1e-4))

    for n in (4, 8):
        samples = RicianChannel(*standard(n, n)).sample(30_000, seed=0)
        ours, rival = (partial(on, samples, name) for name in ("saa", "vu-paulraj"))
        yield _compare(f"saa, {n}×{n}", ours, "vu-paulraj", rival, "faster", 5, budget)


def _paper(budget: float) -> Iterator[Row]:
    for n in (2, 4, 8):
        ours = partial(from_raw, standard(n, n))
        rival = partial(ours, optimizer=make_optimizer("vu-paulraj"))
        yield _compare(f"newton, {n}×{n}", ours, "vu-paulraj", rival, "faster", None, budget)


def _cores(budget: float) -> Iterator[Row]:
    if usable_cores() < 2:
        return
    raw = standard(4, 4)
    problem, q = Problem(RicianChannel(*raw), SNR_DB), from_raw(raw).covariance
    works: dict[str, Callable[..., object]] = {
        "50,000 4×4": partial(from_raw, *assorted(50_000)),
        "ergodic_rate, 2²⁰ 4×4": partial(ergodic_rate, problem, q, samples=2**20),
    }
    for name, work in works.items():
        two, one = partial(work, threads=2), partial(work, threads=1)
        yield _compare(f"{name}, two cores", two, "one core", one, "faster", 1.6, budget)


def _capture(budget: float) -> Iterator[Row]:
    work, beside = "A capture of 100,000 packets", "10,000 packets"
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "long.npy"), Path(folder, "short.npy")]
        for path, packets in zip(paths, (100_000, 10_000), strict=True):
            write_capture(path, packets)
        long, short = (partial(from_capture, path) for path in paths)
        yield _compare(work, long, beside, short, "the time", None, budget)
        if sys.platform != "win32":
            more, less = map(capture_memory, paths)
            yield Row(work, f"{less:.3g} GB for {beside}", more, "GB", None)


def _memory(budget: float) -> Iterator[Row]:
    if sys.platform == "win32":
        return
    for work, workload, size, target in (
        ("1,024×1,024", "newton", 1024, 1.0),
        ("saa, 64×64", "saa", 64, 1.0),
        ("1,000,000 4×4", "batch", 1_000_000, None),
    ):
        peak, held, gap, correct = peak_memory(workload, size)
        yield Row(work, f"{1e3 * held:,.1f} MB in and out", peak, "GB", target, (), gap, correct)


BENCHMARKS: dict[str, Callable[[float], Iterator[Row]]] = {
    "small": _small,
    "large": _large,
    "batch": _batch,
    "sweep": _sweep,
    "clusters": _clusters,
    "limits": _limits,
    "users": _users,
    "saa": _saa,
    "paper": _paper,
    "cores": _cores,
    "capture": _capture,
    "memory": _memory,
}
