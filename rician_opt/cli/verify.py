"""rician-opt verify."""

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from rician_opt.cli.console import print_json, print_table
from rician_opt.cli.describe import print_problem, span
from rician_opt.cli.link_options import LinkOptions
from rician_opt.cli.options import ChannelOptions, Json, SeedOption
from rician_opt.cli.progress import stage
from rician_opt.evidence import verification
from rician_opt.evidence.checks import Check
from rician_opt.inputs.matrices import load_matrix
from rician_opt.inputs.problems import open_problem
from rician_opt.numerics import validation
from rician_opt.runtime.stopping import interruptible


def verify(
    file: Annotated[Path | None, typer.Argument(help="The channel, as for solve.")] = None,
    *,
    covariance: Annotated[
        Path, typer.Option(help="The Q to check: a saved result, an array or text.")
    ],
    channel: ChannelOptions,
    link: LinkOptions,
    objective: Annotated[
        str | None, typer.Option(help="approximant (Ī, the default for statistics) or true.")
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="In bits: by default 1e-5 for Ī, 1e-3 for the true rate.")
    ] = None,
    cross_check: Annotated[bool, typer.Option(help="Compare with the cvxpy program.")] = True,
    max_seconds: Annotated[float | None, typer.Option(help="A budget for all the checks.")] = None,
    seed: SeedOption = 0,
    json: Json = False,
) -> bool:
    """Check that a covariance is feasible and optimal, and bound what it loses."""
    if max_seconds is not None:
        validation.number("--max-seconds", max_seconds, positive=True)
    with stage("Reading"):
        problem, _, sources = open_problem(channel.request(file), link.entries())
        q = load_matrix(covariance, "covariance", channel.names, channel.max_gib)
    found = None
    # SCS prints a word when it is interrupted.
    with stage("Verifying"), redirect_stdout(sys.stderr), interruptible() as pressed:
        found = verification.verify(
            problem,
            q,
            objective,
            tolerance=tolerance,
            seed=seed,
            cross_check=cross_check,
            max_seconds=max_seconds,
        )
    if found is None:
        raise KeyboardInterrupt
    if json:
        checks = [asdict(c) | {"passed": c.passed, "skipped": c.skipped} for c in found.checks]
        print_json(asdict(found) | {"checks": checks})
    else:
        print_problem(problem, sources)
        print()
        print_table(
            ("Check", "Residual", "Tolerance", "Outcome", "Measures"), map(_row, found.checks)
        )
        print()
        if np.isfinite(found.approximate_rate).all():
            print(f"Ī = {span(found.approximate_rate)} bit/s/Hz")
        if rate := found.simulated_rate:
            print(f"I = {span(rate.value)} ± {np.max(rate.stderr):.2g} bit/s/Hz")
        print(f"{'Verified' if np.all(found.passed) else 'Not verified'}. {found.verdict}")
    if pressed.is_set():
        raise KeyboardInterrupt("What had been finished is shown.")
    return bool(np.all(found.passed))


def _row(check: Check) -> list[str]:
    """For a batch, the problem that does worst."""
    residuals, tolerances = np.ravel(check.residual), np.ravel(check.tolerance)
    worst = np.argmax(np.nan_to_num(residuals / (tolerances + 1e-300), nan=-1))
    if np.all(check.skipped):
        return [check.name, "", "", "skipped", check.detail]
    outcome = "pass" if np.all(check.passed) else "FAIL" if check.required else "no (advisory)"
    return [
        check.name,
        f"{residuals[worst]:.1e}",
        f"{tolerances[worst]:.1e}",
        outcome,
        check.detail,
    ]
