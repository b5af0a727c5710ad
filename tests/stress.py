"""Solve many random hard problems with `newton`: python tests/stress.py [COUNT] [SEED]."""

import sys
import warnings

import numpy as np
from helpers import edge_problem, hard_clustered_problem, hard_full_problem, hard_problem
from links import hard_link, infeasibility

import rician_opt as ro


def fault(problem, result):
    """What is wrong with a result, judged again from its covariance alone."""
    q = result.covariance
    allowed = max(1e-8 * min(result.objective, 1), result.rounding_floor)
    if not result.converged:
        return f"{result.status} with gap {result.gap:.2g}"
    if infeasibility(problem, q) > 1e-12:
        return "infeasible"
    # A second evaluation has its own rounding error.
    if not (gap := ro.optimality_gap(problem, q)) <= allowed + result.rounding_floor + 1e-12:
        return f"the gap is {gap:.2g} when computed afresh"
    if not ro.approximate_rate(problem, problem.equal_power()) <= result.objective + allowed:
        return "worse than equal power"
    return None


def sweep(title, make, count, seed):
    failures, iterations, at_floor = 0, [], []
    for number in range(count):
        problem = make([seed, number])
        result = ro.solve(problem)
        iterations.append(result.iterations)
        if result.gap > 1e-8 * min(result.objective, 1):
            at_floor.append(result.gap)
        if found := fault(problem, result):
            failures += 1
            print(f"channel {number}: {found}: {problem}")
    median, ninetieth, most = np.percentile(iterations, [50, 90, 100])
    print(f"{count} {title} channels, {failures} failures")
    print(f"iterations: median {median:g}, 90th percentile {ninetieth:g}, most {most:g}")
    print(f"{len(at_floor)} at the rounding floor, with gaps up to {max(at_floor, default=0):.1e}")
    return failures


def main(count=20_000, seed=0):
    warnings.filterwarnings("ignore", "the receive SNR is")  # the extremes are meant
    failures = [
        sweep("Kronecker", hard_problem, count, seed),
        sweep("clustered", hard_clustered_problem, count // 4, seed),
        sweep("edge", edge_problem, count // 10, seed),
        sweep("full-covariance", hard_full_problem, count // 10, seed),
        sweep("limited, interfered and shared", hard_link, count // 4, seed),
    ]
    return int(any(failures))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
