"""rician-opt verify."""

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from rician_opt.cli.console import print_json
from rician_opt.cli.describe import print_problem, print_sweep
from rician_opt.cli.link_options import LinkOptions
from rician_opt.cli.options import ChannelOptions, Json, SeedOption
from rician_opt.cli.progress import stage
from rician_opt.display.names import value_text
from rician_opt.errors import InputError
from rician_opt.evidence import verification
from rician_opt.evidence.verification import Verification
from rician_opt.inputs.matrices import load_matrix
from rician_opt.inputs.problems import Sweep, open_sweep
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array, gather
from rician_opt.runtime.stopping import countdown, interruptible
from rician_opt.storage.results import is_sampled_optimum


def verify(
    file: Annotated[Path | None, typer.Argument(help="The channel, as for solve.")] = None,
    *,
    covariance: Annotated[
        Path, typer.Option(help="The Q to check: a saved result, an array or text.")
    ],
    channel: ChannelOptions,
    link: LinkOptions,
    objective: Annotated[
        str | None,
        typer.Option(help="approximant or true. By default, what a saved result maximised."),
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="In bits: by default 1e-5, or 1e-3 for the true rate.")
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
        sweep = open_sweep(channel.request(file), link.entries())
        q = load_matrix(covariance, "covariance", channel.names, channel.max_gib)
        if objective is None and is_sampled_optimum(covariance, channel.names, channel.max_gib):
            objective = "true"
        matrices = _for_each_part(sweep, q)
    findings, left = list[Verification](), countdown(max_seconds)
    # SCS prints a word when it is interrupted.
    with stage("Verifying"), redirect_stdout(sys.stderr), interruptible() as pressed:
        for part, own in zip(sweep.parts, matrices, strict=True):
            if findings and (pressed.is_set() or left() < 0):
                break
            budget = max_seconds and max(left(), 1e-3)
            how: dict[str, Any] = {"tolerance": tolerance, "seed": seed, "cross_check": cross_check}
            findings.append(
                verification.verify(part.problem, own, objective, max_seconds=budget, **how)
            )
    if not findings:
        raise KeyboardInterrupt
    passed = len(findings) == len(matrices) and all(np.all(found.passed) for found in findings)
    _print(sweep, findings, passed, json)
    if pressed.is_set():
        raise KeyboardInterrupt("What had been finished is shown.")
    return passed


def _for_each_part(sweep: Sweep, q: Array) -> list[Array]:
    """A sweep's saved result is padded with zeros to its most antennas."""
    if len(sweep.parts) == 1:
        return [q]
    if validation.broadcast({"the sweep": sweep.shape, "covariance": q.shape[:-2]}) != sweep.shape:
        raise InputError(f"the sweep has shape {sweep.shape}, and covariance has {q.shape}")
    matrices = []
    for problem, positions, _ in sweep.parts:
        own, n = gather(q, 2, sweep.shape, positions), problem.n_tx
        is_padded = not (own[..., n:, :].any() or own[..., n:].any())
        matrices.append(own[..., :n, :n] if is_padded else own)
    return matrices


def _print(sweep: Sweep, findings: list[Verification], passed: bool, json: bool) -> None:
    """A sweep that no one batch can hold is shown point by point."""
    points = [
        {name: own for name, own in part.problem.coordinates.items() if not np.ndim(own)}
        for part in sweep.parts
    ]
    if json:
        documents = list(map(_document, findings))
        cases = [point | own for point, own in zip(points, documents, strict=False)]
        print_json(documents[0] if len(points) == 1 else {"passed": passed, "cases": cases})
        return
    print_problem(sweep.parts[0].problem, sweep.sources)
    print_sweep(sweep.axes, len(points) > 1)
    for point, found in zip(points, findings, strict=False):
        where = ", ".join(
            f"{name} = {value_text(np.asarray(own).item())}" for name, own in point.items()
        )
        print(f"\nAt {where}:\n{found}" if len(points) > 1 else f"\n{found}")
    if unchecked := len(points) - len(findings):
        print(f"\nNot verified: time ran out before {unchecked} more points of the sweep.")


def _document(found: Verification) -> dict[str, Any]:
    checks = [asdict(c) | {"passed": c.passed, "skipped": c.skipped} for c in found.checks]
    return asdict(found) | {"checks": checks}
