"""Optimizers by name: the built-in ones, those installed by entry point, and `solve`."""

import inspect
from functools import cache
from pathlib import Path
from typing import Any

from rician_opt.errors import InputError, unknown
from rician_opt.optimizers.alternating import AlternatingWaterfilling
from rician_opt.optimizers.base import Optimizer
from rician_opt.optimizers.conic import ConicLogDet
from rician_opt.optimizers.driver import run
from rician_opt.optimizers.newton import NewtonWaterfilling
from rician_opt.optimizers.result import Result
from rician_opt.optimizers.saa import SampleAverage
from rician_opt.problems.problem import Problem, check_problem
from rician_opt.runtime.importing import import_named

ENTRY_POINT_GROUP = "rician_opt.optimizers"

_registered: dict[str, type[Optimizer]] = {
    cls.name: cls
    for cls in (NewtonWaterfilling, AlternatingWaterfilling, ConicLogDet, SampleAverage)
}
_DEFAULTS = {own.name: own for own in (NewtonWaterfilling(), SampleAverage())}


def solve(
    problem: Problem,
    optimizer: str | Optimizer | None = None,
    *,
    keep_iterates: bool = False,
    threads: int | None = None,
) -> Result:
    """The best transmit covariance that `optimizer` finds, with a bound on what is left.

    `optimizer` is a name or an instance: by default "newton" for a Gaussian law and "saa" for
    any other. `keep_iterates` puts every covariance in the history. A large batch runs
    on `threads` threads, by default one per core.
    """
    check_problem(problem)
    if optimizer is None:
        optimizer = _DEFAULTS[default_optimizer(problem)]
    elif not isinstance(optimizer, Optimizer):
        optimizer = make_optimizer(optimizer)
    return run(problem, optimizer, keep_iterates, threads)


def default_optimizer(problem: Problem) -> str:
    return "newton" if problem.whitened.joint else "saa"


def available_optimizers() -> list[str]:
    """The names that `solve` accepts."""
    return list(dict.fromkeys([*_registered, *sorted(_installed())]))


def register_optimizer(cls: type[Optimizer]) -> type[Optimizer]:
    """Make a class known by its `name` in this process. It also works as a decorator."""
    name = _optimizer_class(cls, "register_optimizer's argument").name or cls.__name__
    # Defining a class again, as a notebook does, replaces it.
    if name in available_optimizers():
        holder = optimizer_class(name)
        if (holder.__module__, holder.__qualname__) != (cls.__module__, cls.__qualname__):
            raise InputError(f"the name {name!r} is taken by {holder.__qualname__}; choose another")
    _registered[name] = cls
    return cls


def make_optimizer(name: str | type[Optimizer], /, **settings: Any) -> Optimizer:
    """An optimizer from its name or "module:Class", and its settings."""
    cls = optimizer_class(name)
    if settings:
        parameters = inspect.signature(cls).parameters
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
            for key in settings.keys() - parameters.keys():
                raise unknown(f"setting of {cls.name or cls.__name__}", key, parameters)
    try:
        return cls(**settings)
    except TypeError as error:
        raise InputError(f"optimizer {cls.__name__} cannot be built: {error}") from error


def optimizer_class(name: str | type[Optimizer], *search: Path) -> type[Optimizer]:
    """The class for a name. A "module:Class" is also looked for in the folders `search`."""
    if not isinstance(name, str):
        return _optimizer_class(name, "optimizer")
    if name in _registered:
        return _registered[name]
    target = name if ":" in name else _installed().get(name)
    if target is None:
        raise unknown("optimizer", name, available_optimizers())
    found = import_named(f"optimizer {name!r}", target, search if ":" in name else ())
    return _optimizer_class(found, f"optimizer {name!r}")


def _optimizer_class(candidate: object, what: str) -> type[Optimizer]:
    if isinstance(candidate, type) and issubclass(candidate, Optimizer):
        return candidate
    raise InputError(f"{what} must be a subclass of rician_opt.Optimizer, found {candidate!r}")


@cache
def _installed() -> dict[str, str]:
    """Entry points as "module:Class". None is imported until it is asked for."""
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
