"""rician-opt solve."""

import inspect
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from rician_opt.channels import fitting
from rician_opt.cli.console import print_json, say
from rician_opt.cli.describe import kept_indices, print_problem, problem_facts
from rician_opt.cli.figures import (
    capacity_figures,
    outage_figures,
    perfect_figures,
    plain_figures,
    rate_figures,
)
from rician_opt.cli.limits import limit_figures
from rician_opt.cli.link_options import LinkOptions
from rician_opt.cli.options import (
    PLOT_SUFFIXES,
    AlignPhase,
    ChannelOptions,
    Json,
    Model,
    SeedOption,
    check_output,
)
from rician_opt.cli.progress import stage
from rician_opt.cli.solution import print_solution
from rician_opt.errors import InputError
from rician_opt.evidence.interval import capacity
from rician_opt.evidence.outage import checked_probability
from rician_opt.evidence.plausibility import note_lost_gain
from rician_opt.files.documents import parse_toml
from rician_opt.files.writing import write
from rician_opt.inputs.problems import open_problem
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.optimizers import registry
from rician_opt.optimizers.base import Optimizer
from rician_opt.optimizers.region import BOUNDARY_POINTS, boundary
from rician_opt.optimizers.result import Result, Status, without_pending
from rician_opt.problems.problem import Problem
from rician_opt.problems.uplink import UplinkProblem
from rician_opt.runtime.progress import watched_by
from rician_opt.runtime.stopping import countdown, interruptible, time_limit
from rician_opt.storage.results import result_variables

MAX_REGIONS = 3


def solve(
    file: Annotated[
        Path | None,
        typer.Argument(help="Statistics, samples, a raw capture, rays or a scenario."),
    ] = None,
    *,
    channel: ChannelOptions,
    link: LinkOptions,
    optimizer: Annotated[
        str | None,
        typer.Option(help="A name or module:Class. By default newton, or saa for a law with no Ī."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="An optimizer setting, as in line_search=true."
        ),
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Also bound the true capacity.")] = False,
    tolerance: Annotated[float, typer.Option(help="The width for --exact, in bits.")] = 0.005,
    max_seconds: Annotated[float, typer.Option(help="The budget of --exact, per problem.")] = 120.0,
    outage: Annotated[
        float | None,
        typer.Option(metavar="P", help="Also give the rate at this outage probability, as 0.01."),
    ] = None,
    perfect_csit: Annotated[
        bool, typer.Option("--perfect-csit", help="Also give the rate with each draw known.")
    ] = False,
    samples: Annotated[int | None, typer.Option(help="Draws for the simulated rate.")] = None,
    holdout: Annotated[
        float, typer.Option(help="The last share of measured samples, kept for scoring; or 0.")
    ] = 0.5,
    fit: Annotated[bool, typer.Option("--fit", help="Solve the samples' fitted model.")] = False,
    model: Model = None,
    align_phase: AlignPhase = None,
    seed: SeedOption = 0,
    json: Json = False,
    out: Annotated[Path | None, typer.Option(help="Save the result: .npz, .mat or .json.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the result: .png, .pdf or .svg.")] = None,
) -> bool:
    """Find the best transmit covariance for a channel."""
    check_output(out, file, *channel.files.values(), *link.files)
    check_output(plot, suffixes=PLOT_SUFFIXES)
    validation.count("--seed", seed, least=0)
    if exact:
        validation.number("--tolerance", tolerance, positive=True)
        validation.number("--max-seconds", max_seconds, positive=True)
    if outage is not None:
        checked_probability("--outage", outage)
    with stage("Reading"):
        whole, named, sources = open_problem(channel.request(file), link.entries())
        problem, judged = _divided(whole, holdout, fit, model, align_phase)
    name = optimizer or named or registry.default_optimizer(problem)
    method, result, figures = _optimizer(name, settings or [], seed), None, dict[str, Any]()

    with interruptible() as pressed:
        with stage("Solving"):
            result = registry.solve(problem, method)
        with time_limit(countdown(None)):  # Ctrl-C leaves out the figures that are still to come
            with stage("Simulating"):
                figures |= rate_figures(problem, judged, result, samples, seed)
            _score_held_out(judged, result, figures, holdout, fit)
            with stage("Checking the approximation"):
                result.warning, result.user_rates  # noqa: B018 (both are worked out on demand)
            if outage is not None:
                with stage("Outage"):
                    figures |= outage_figures(judged, result.covariance, outage, seed)
            if perfect_csit:
                with stage("Perfect CSIT"):
                    figures |= perfect_figures(judged, samples, seed)
        if exact and not pressed.is_set():
            figures |= _exact(problem, tolerance, seed, max_seconds)
            with time_limit(countdown(None)), stage("Simulating"):
                better = figures["capacity_covariance"]
                figures |= capacity_figures(judged, result.covariance, better, samples, seed)
    if result is None or (pressed.is_set() and not np.any(result.iterations)):
        raise KeyboardInterrupt
    if stopped := pressed.is_set():
        result = without_pending(result)

    unsaved = out and stopped and out.exists()  # a part of a result never replaces a whole one
    with stage("Saving"):
        figures = plain_figures(problem, result) | figures | limit_figures(problem, result)
        figures |= kept_indices(whole.channel)
        if out and not unsaved:
            write(out, "result", result_variables(result) | figures)
    _print(whole, problem, sources, result, figures, json)
    if stopped:
        kept = f" {out} is left as it was." if unsaved else ""
        raise KeyboardInterrupt(f"What had been finished is shown.{kept}")
    if plot:
        regions = _regions(problem, method)
        with stage("Drawing"), watched_by(None):
            from rician_opt.reports.solution import plot_solution

            plot_solution(plot, judged, result, figures, regions, seed)
    finished = result.converged | (result.status == Status.CLOSED_FORM)
    return bool(np.all(finished) and np.all(figures.get("capacity_converged", True)))


def _score_held_out(
    judged: Problem, result: Result, figures: dict[str, Any], holdout: float, fit: bool
) -> None:
    if judged.whitened.measured:
        figures["held_out"] = figures["rate_samples"] if holdout else 0
        if np.all(result.converged):  # a fixed rule is free to lose
            note_lost_gain(figures["rate"], figures["gain"], figures["gain_stderr"], fit)


def _print(
    whole: Problem,
    problem: Problem,
    sources: Any,
    result: Result,
    figures: dict[str, Any],
    json: bool,
) -> None:
    if result.message:
        say(f"{result.optimizer}: {result.message}")
    if json:
        summary = {k: v for k, v in result_variables(result).items() if not k.startswith("history")}
        summary |= {
            "status": result.status,
            "converged": result.converged,
            "limit_names": result.limit_names,
            "warning": result.warning,
            "may_lose": result.may_lose,
        }
        print_json(summary | figures | problem_facts(whole, sources))
    else:
        print_problem(whole, sources)
        print_solution(problem, result, figures)
    if result.warning:
        sys.stdout.flush()
        say(f"warning: {result.warning}")


def _divided(problem: Problem, *how: Any) -> tuple[Problem, Problem]:
    """The problem to optimise, and the one to score on. Each set of samples in it is split."""
    sampled = [law for law in problem.laws if law.measured] or [problem.channels[0]]
    parts = {law: fitting.divide(law, *how) for law in sampled}
    training, scoring = ({law: pair[which] for law, pair in parts.items()} for which in (0, 1))
    return (
        problem.with_laws(lambda law: training.get(law, law)),
        problem.with_laws(lambda law: scoring.get(law, law)),
    )


def _regions(problem: Problem, optimizer: Optimizer) -> dict[int, Array]:
    """With two users, the capacity regions of a few problems of the batch, by flat position."""
    if not isinstance(problem, UplinkProblem) or len(problem.channels) != 2:
        return {}
    picks = np.unique(np.linspace(0, problem.size - 1, MAX_REGIONS).round().astype(int)).tolist()
    regions = {}
    with stage("Capacity region") as show, watched_by(None):
        for done, index in enumerate(picks):
            points: list[Array] = []
            for point in boundary(problem.take(index), optimizer):
                points.append(point)
                show((done + len(points) / BOUNDARY_POINTS) / len(picks), "")
            regions[index] = np.array(points)
    return regions


def _optimizer(name: str, entries: list[str], seed: int) -> Optimizer:
    cls = registry.optimizer_class(name, Path.cwd())
    settings: dict[str, Any] = {"seed": seed} if "seed" in inspect.signature(cls).parameters else {}
    for entry in entries:
        key, equals, text = entry.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, found {entry!r}")
        try:
            value = parse_toml(f"value = {text.lower()}")["value"]
        except InputError:
            value = text
        settings[key.strip().replace("-", "_")] = value
    return registry.make_optimizer(cls, **settings)


def _exact(problem: Problem, tolerance: float, seed: int, max_seconds: float) -> dict[str, Any]:
    with stage("Capacity", at_once=True) as show:
        interval = capacity(
            problem,
            tolerance,
            seed,
            max_seconds=max_seconds,
            progress=lambda share, width: show(share, f"width {width:.4f} bit"),
        )
    if interval.message:
        say(f"capacity: {interval.message}")
    fields = ("low", "high", "converged", "covariance")
    return {f"capacity_{name}": getattr(interval, name) for name in fields}
