"""rician-opt solve."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from rician_opt.channels import fitting
from rician_opt.cli.console import print_json, progress_bar, say
from rician_opt.cli.describe import channel_facts, print_channel
from rician_opt.cli.options import (
    AlignPhase,
    ChannelOptions,
    Json,
    Model,
    NoiseOptions,
    SeedOption,
    check_output,
)
from rician_opt.cli.solution import print_solution
from rician_opt.errors import InputError
from rician_opt.evidence.interval import capacity
from rician_opt.files.documents import parse_toml
from rician_opt.files.writing import write
from rician_opt.numerics import validation
from rician_opt.objectives.base import ObjectiveKind
from rician_opt.objectives.ergodic import Estimate, replicate_rates
from rician_opt.objectives.formulas import approximate_rate
from rician_opt.objectives.sample_average import default_samples
from rician_opt.optimizers import registry
from rician_opt.optimizers.base import Optimizer
from rician_opt.optimizers.result import Result, Status
from rician_opt.problems.problem import Problem
from rician_opt.storage.results import result_variables

SHORT_BATCH = 64
PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def solve(
    file: Annotated[
        Path | None,
        typer.Argument(
            help="Statistics, samples, rays or a scenario: .npz .npy .mat .json .toml .csv"
        ),
    ] = None,
    *,
    channel: ChannelOptions,
    noise: NoiseOptions,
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
    check_output(out, file, *channel.files.values())
    check_output(plot, suffixes=PLOT_SUFFIXES)
    validation.count("--seed", seed, least=0)
    loaded = channel.load(file)
    whole = noise.problem(loaded.channel, loaded.settings)
    training, scoring = fitting.divide(loaded.channel, holdout, fit, model, align_phase)
    problem, judged = whole.with_channel(training), whole.with_channel(scoring)
    name = optimizer or loaded.settings.get("optimizer") or registry.default_optimizer(problem)
    result = registry.solve(problem, _optimizer(name, settings or [], seed))

    figures = _figures(problem, judged, result, samples, seed)
    if loaded.channel.measured:
        figures["held_out"] = figures["rate_samples"] if holdout else 0
    finished = bool(np.all(result.converged | (result.status == Status.CLOSED_FORM)))
    if exact:
        figures |= _exact(problem, tolerance, seed, max_seconds)
        finished &= bool(np.all(figures["capacity_converged"]))
    if plot:
        from rician_opt.reports.solution import plot_solution

        plot_solution(plot, loaded.channel, result, figures)
    if out:
        write(out, "result", result_variables(result) | figures)
    if result.message:
        say(f"{result.optimizer}: {result.message}")
    if json:
        summary = {k: v for k, v in result_variables(result).items() if not k.startswith("history")}
        summary |= {"status": result.status, "converged": result.converged}
        print_json(summary | figures | {"channel": channel_facts(loaded.channel, loaded.sources)})
    else:
        print_channel(loaded.channel, loaded.sources)
        print_solution(problem, result, figures)
    return finished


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
    elif problem.channel.gaussian:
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
