"""rician-opt solve."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from rician_opt.channels import fitting
from rician_opt.cli.console import print_json, progress_bar, say
from rician_opt.cli.describe import kept_indices, print_problem, problem_facts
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
from rician_opt.cli.solution import print_solution
from rician_opt.errors import InputError
from rician_opt.evidence.interval import capacity
from rician_opt.evidence.plausibility import note_lost_gain
from rician_opt.files.documents import parse_toml
from rician_opt.files.writing import write
from rician_opt.inputs.problems import open_problem
from rician_opt.numerics import validation
from rician_opt.numerics.batches import Array
from rician_opt.objectives.base import ObjectiveKind
from rician_opt.objectives.ergodic import Estimate, replicate_rates
from rician_opt.objectives.formulas import approximate_rate
from rician_opt.objectives.sample_average import default_samples
from rician_opt.optimizers import registry
from rician_opt.optimizers.base import Optimizer
from rician_opt.optimizers.region import BOUNDARY_POINTS, boundary
from rician_opt.optimizers.result import Result, Status
from rician_opt.problems.problem import Problem
from rician_opt.problems.uplink import UplinkProblem
from rician_opt.storage.results import result_variables

SHORT_BATCH = 64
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
    whole, named, sources = open_problem(channel.request(file), link.entries())
    problem, judged = _divided(whole, holdout, fit, model, align_phase)
    method = _optimizer(
        optimizer or named or registry.default_optimizer(problem), settings or [], seed
    )
    result = registry.solve(problem, method)

    figures = _figures(problem, judged, result, samples, seed)
    figures |= limit_figures(problem, result)
    if judged.whitened.measured:
        figures["held_out"] = figures["rate_samples"] if holdout else 0
        if np.all(result.converged):  # a fixed rule is free to lose
            note_lost_gain(figures["rate"], figures["gain"], figures["gain_stderr"], fit)
    figures |= kept_indices(whole.channel)
    finished = bool(np.all(result.converged | (result.status == Status.CLOSED_FORM)))
    if exact:
        figures |= _exact(problem, tolerance, seed, max_seconds)
        finished &= bool(np.all(figures["capacity_converged"]))
    if plot:
        from rician_opt.reports.solution import plot_solution

        plot_solution(plot, whole, result, figures, _regions(problem, method))
    if out:
        write(out, "result", result_variables(result) | figures)
    if result.message:
        say(f"{result.optimizer}: {result.message}")
    if json:
        summary = {k: v for k, v in result_variables(result).items() if not k.startswith("history")}
        summary |= {
            "status": result.status,
            "converged": result.converged,
            "limit_names": result.limit_names,
        }
        print_json(summary | figures | problem_facts(whole, sources))
    else:
        print_problem(whole, sources)
        print_solution(problem, result, figures)
    return finished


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
    with progress_bar("Capacity region") as show:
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


def _figures(
    problem: Problem, judged: Problem, result: Result, samples: int | None, seed: int
) -> dict[str, Any]:
    if samples is None:  # a long batch shares the draws that a short one would take
        samples = max(default_samples(problem) // -(-problem.size // SHORT_BATCH), 64)
    q = result.covariance
    pair = np.stack([q, np.broadcast_to(problem.equal_power(), q.shape)])
    (ours, equal), used = replicate_rates(judged, pair, samples, seed)
    figures: dict[str, Any] = {
        name: np.broadcast_to(getattr(problem, name), problem.batch_shape)[()]
        for name in ("snr_db", "noise_variance", "power")
    }
    if result.objective_kind == ObjectiveKind.APPROXIMANT:
        figures["approximate_rate"] = result.objective
    elif problem.whitened.joint:
        figures["approximate_rate"] = approximate_rate(problem, q)
    for name, rates in (("rate", ours), ("equal_power_rate", equal), ("gain", ours - equal)):
        estimate = Estimate.of(rates, used)
        figures |= {name: estimate.value, f"{name}_stderr": estimate.stderr}
    return figures | {"rate_samples": used}


def _exact(problem: Problem, tolerance: float, seed: int, max_seconds: float) -> dict[str, Any]:
    validation.number("--tolerance", tolerance, positive=True)
    validation.number("--max-seconds", max_seconds, positive=True)
    with progress_bar("Capacity") as show:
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
