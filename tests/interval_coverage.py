"""How often `capacity` covers the exact value: python tests/interval_coverage.py [SEEDS]."""

import sys

from helpers import case_problem, cases
from joblib import Parallel, delayed

import rician_opt as ro

# The reference capacities are good to about this.
REFERENCE_ERROR = 1e-6


def covers(case, seed):
    problem = case_problem(case)
    # Wider for large arrays, where the default width would take hours over all the seeds.
    tolerance = 0.005 if problem.n_rx * problem.n_tx <= 16 else 0.02
    interval = ro.capacity(problem, tolerance, seed)
    return interval.low - REFERENCE_ERROR <= case["capacity"] <= interval.high + REFERENCE_ERROR


def main(seeds=200):
    shares = []
    for case in cases("exact"):
        hits = Parallel(-1)(delayed(covers)(case, seed) for seed in range(seeds))
        shares.append(sum(hits) / seeds)
        print(f"{case['name']:24} {shares[-1]:.1%}", flush=True)
    overall = sum(shares) / len(shares)
    print(f"{'all':24} {overall:.1%}")
    # Three standard errors below 95 % is no longer chance.
    return int(overall < 0.95 - 3 * (0.0475 / (seeds * len(shares))) ** 0.5)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
