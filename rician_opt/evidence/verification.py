"""Whether a covariance is feasible and optimal, and how much it can be losing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rician_opt.errors import unknown
from rician_opt.evidence import checks
from rician_opt.evidence.checks import Check
from rician_opt.evidence.replication import headroom, loss_replicates, margin
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array, Batched, Mask, frozen, gather
from rician_opt.numerics.linalg import compose, hermitian_part, spectrum
from rician_opt.numerics.streams import SOBOL_ENTRIES, Seed, shared, substream
from rician_opt.objectives.approximant import approximant
from rician_opt.objectives.ergodic import REPLICATES, Estimate, ergodic_rate
from rician_opt.objectives.needs import joint_law
from rician_opt.objectives.sample_average import SampleAverageRate, default_samples
from rician_opt.optimizers.registry import solve
from rician_opt.problems.problem import Problem, check_problem
from rician_opt.runtime.parallel import thread_map

# In bits, and relative for rates below 1 bit.
TOLERANCES = {"approximant": 1e-5, "true": 1e-3}


@dataclass(frozen=True, eq=False)
class Verification:
    """The checks on a covariance. It is at most `loss_bound` bits short of `objective`'s maximum.

    `approximate_rate` is NaN for a law with no Ī. `simulated_rate` is None if switched off.
    """

    passed: Mask
    objective: str
    loss_bound: Batched
    verdict: str
    checks: tuple[Check, ...]
    approximate_rate: Batched
    simulated_rate: Estimate | None


def verify(
    problem: Problem,
    covariance: ArrayLike,
    objective: str | None = None,
    *,
    tolerance: float | None = None,
    seed: Seed = 0,
    cross_check: bool = True,
    simulate: bool = True,
    threads: int | None = None,
) -> Verification:
    """Check any matrix as a solution of `problem`.

    `objective` says what optimal means: "approximant" (Ī; the default for a Gaussian law) or
    "true" (I; the only choice for any other). `tolerance` is in bits, relative for rates below
    1 bit, and by default 1e-5 for Ī and 1e-3 for I. `cross_check` and `simulate` switch the cvxpy
    program and the simulation beside Ī. An infeasible matrix fails, and the other checks then
    describe its semidefinite part, scaled to the power or down to the limits. The multipliers of
    any limits are found from Q itself. A batch shares its draws, and runs on `threads` threads.
    """
    check_problem(problem)
    if objective is None:
        objective = "approximant" if problem.whitened.joint else "true"
    if objective not in TOLERANCES:
        raise unknown("objective", objective, TOLERANCES)
    if objective == "approximant":
        joint_law(problem)
    tolerances = dict(TOLERANCES)
    if tolerance is not None:
        tolerances[objective] = validation.number("tolerance", tolerance, positive=True)
    q = validation.matrix("covariance", covariance)
    shape = problem.batch_shape_with("covariance", q)
    stream, positions = shared(seed) if shape else substream(seed), range(int(np.prod(shape)))
    judge = _Judge(objective, tolerances, stream, cross_check)
    singles = [problem.take(i, shape) for i in positions]
    usable = [_usable(singles[i], gather(q, 2, shape, i)) for i in positions]
    stacked = np.reshape(usable, shape + q.shape[-2:])
    rates = ergodic_rate(problem, stacked, seed=stream, threads=threads) if simulate else None

    def own(figures: Batched, i: int) -> float:
        return float(gather(figures, 0, shape, i))

    def one(i: int) -> Verification:
        rate = rates and replace(rates, value=own(rates.value, i), stderr=own(rates.stderr, i))
        return judge.verify(singles[i], gather(q, 2, shape, i), usable[i], rate)

    parts = thread_map(one, positions, threads)
    return _stack(parts, shape) if shape else parts[0]


@dataclass(frozen=True)
class _Judge:
    objective: str
    tolerances: dict[str, float]
    seed: np.random.SeedSequence
    cross_check: bool

    def verify(
        self, problem: Problem, given: Array, q: Array, simulated: Estimate | None
    ) -> Verification:
        """`q` is the given matrix made feasible, and `simulated` is its rate."""
        found = list(checks.feasibility(problem, given))
        broken = [check.name for check in found if not check.passed]
        if problem.whitened.measured:
            approximate, (loss, verdict) = np.nan, self._on_samples(problem, q, found)
        elif problem.whitened.joint:
            approximate, loss, verdict = self._on_model(problem, q, found, simulated)
        else:
            rate = simulated or ergodic_rate(problem, q, samples=1024, seed=self.seed)
            found.append(check := self._true_loss(problem, q, rate.value))
            approximate, loss, verdict = np.nan, float(check.residual), _true_verdict(check)
        if broken:
            verdict = (
                f"Q is not feasible: it fails the {' and '.join(broken[:4])} check"
                f"{f', and {len(broken) - 4} more' if len(broken) > 4 else ''}. "
                f"Made feasible, it would lose at most {loss:.2g} bit."
            )
        passed = all(check.passed for check in found if check.required)
        return Verification(
            passed, self.objective, loss, verdict, tuple(found), approximate, simulated
        )

    def _on_samples(self, problem: Problem, q: Array, found: list[Check]) -> tuple[float, str]:
        objective = SampleAverageRate(problem)
        at = objective.evaluate(q)
        allowed = self._allowed("true", at.value)
        loss = headroom(objective, at, 0.01 * allowed)
        found += [replace(c, required=False) for c in checks.optimality(problem, at, allowed)]
        found.append(Check("true loss", loss, allowed, "a certain bound, on these samples"))
        judgement = "optimal" if loss <= allowed else "not optimal"
        return loss, f"Q is {judgement} for these samples: it loses at most {loss:.2g} bit on them."

    def _on_model(
        self, problem: Problem, q: Array, found: list[Check], simulated: Estimate | None
    ) -> tuple[float, float, str]:
        at, best = approximant(problem).evaluate(q), solve(problem)
        allowed = self._allowed("approximant", at.value) + float(at.rounding_floor)
        own = [checks.canonical_equations(problem, at), *checks.optimality(problem, at, allowed)]
        if self.cross_check:
            own.append(checks.conic_agreement(problem, at, allowed))
        found += [replace(check, required=self.objective == "approximant") for check in own]
        if simulated:
            distance = abs(float(at.value - simulated.value))
            near = 4 * simulated.stderr + 0.01 * simulated.value
            found.append(Check("Ī beside I", distance, near, "whether Ī is within 1 % of I", False))

        optimal = all(check.passed for check in own)
        loss = float(np.clip(best.objective + best.gap - at.value, 0, at.gap) + at.rounding_floor)
        verdict = (
            f"Q is {'' if optimal else 'not '}optimal for Ī: it loses at most {loss:.2g} bit of Ī."
        )
        if self.objective == "true":
            check = self._true_loss(problem, q, at.value)
            found.append(check)
            also = f" Yet {verdict}" if optimal != check.passed else ""
            return float(at.value), float(check.residual), _true_verdict(check) + also
        if not optimal and simulated and problem.n_rx * problem.n_tx <= SOBOL_ENTRIES:
            check = self._true_loss(problem, q, at.value, rounds=2)
            if check.passed:
                verdict += (
                    f" Yet it is right for the true rate, where it loses at most "
                    f"{check.residual:.2g} bit; verify with objective 'true'."
                )
        return float(at.value), loss, verdict

    def _true_loss(self, problem: Problem, q: Array, rate: Batched, rounds: int = 3) -> Check:
        allowed = self._allowed("true", rate)
        samples, previous = default_samples(problem) // REPLICATES, np.inf
        for number in range(rounds):
            seed = substream(self.seed, "verify", number)
            losses = loss_replicates(problem, q, samples * 4**number, seed, 0.05 * allowed)
            bound = float(losses.mean() + margin(losses))
            # More samples shrink the bound's own bias, but not a real loss.
            if not allowed < bound < min(0.7 * previous, allowed * 4 ** (rounds - number)):
                break
            previous = bound
        return Check("true loss", bound, allowed, "the replication bound, at 95 % confidence")

    def _allowed(self, objective: str, rate: Batched) -> float:
        return self.tolerances[objective] * min(float(rate), 1.0)


def _true_verdict(check: Check) -> str:
    return (
        f"Q is {'optimal' if check.passed else 'not shown to be optimal'} for the true rate: "
        f"it loses at most {check.residual:.2g} bit, with 95 % confidence."
    )


def _usable(problem: Problem, q: Array) -> Array:
    powers, vectors = spectrum(hermitian_part(q))
    return problem.feasible.repaired(compose(vectors + 0j, powers))


def _stack(parts: list[Verification], shape: tuple[int, ...]) -> Verification:
    def joined(items: Any, *names: str) -> dict[str, Any]:
        return {n: frozen(np.reshape([getattr(item, n) for item in items], shape)) for n in names}

    worst = max(parts, key=lambda part: (not part.passed, part.loss_bound))
    columns = zip(*(part.checks for part in parts), strict=True)
    rates = [part.simulated_rate for part in parts]
    return replace(
        worst,
        **joined(parts, "passed", "loss_bound", "approximate_rate"),
        verdict=f"{sum(p.passed for p in parts)} of {len(parts)} pass. The worst: {worst.verdict}",
        checks=tuple(
            replace(max(c, key=lambda one: one.residual), **joined(c, "residual", "tolerance"))
            for c in columns
        ),
        simulated_rate=rates[0] and replace(rates[0], **joined(rates, "value", "stderr")),
    )
