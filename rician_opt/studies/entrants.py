"""The optimizers of a study: loaded, labelled, fingerprinted, and packed to travel to a worker."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from rician_opt.errors import InputError
from rician_opt.optimizers.base import Optimizer
from rician_opt.optimizers.registry import find_optimizer, make_optimizer, settings_of, title_of
from rician_opt.optimizers.rule import Rule
from rician_opt.studies import fingerprint, grid, shipping
from rician_opt.studies.structure import structure


@dataclasses.dataclass(frozen=True)
class Entrant:
    label: str
    axes: dict[str, Any]  # this entrant's value of each setting that was a list
    packed: bytes
    seeded: bool  # whether the study picks its seed
    fingerprint: str
    sources: dict[str, str]  # the digest of each module that it needs


def load_entrants(entries: Any, folders: Sequence[Path]) -> list[Entrant]:
    """From names, "module:name", functions, instances, or tables of settings with a name."""
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError('optimizers must be a list, as in ["newton", "isotropic"]')
    entrants = []
    for entry in entries:
        settings = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        if "name" not in settings:
            raise InputError(f"an optimizer's table needs a name, found only {', '.join(settings)}")
        name, label = settings.pop("name"), settings.pop("label", None)
        if label is not None and not (
            isinstance(label, str) and label.strip() and label.isprintable()
        ):
            raise InputError(f"label must be one line of text, found {label!r}")
        settings |= (
            settings.pop("settings") if isinstance(settings.get("settings"), Mapping) else {}
        )
        for chosen in grid.expand(settings):
            axes = {key: chosen[key] for key in grid.axes_of(settings)}
            entrants.append(_entrant(name, label, chosen, axes, folders))
    labels = [entrant.label for entrant in entrants]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"two optimizers are called {label!r}; give each its own label")
    return entrants


def _entrant(
    name: Any,
    label: str | None,
    settings: dict[str, Any],
    axes: dict[str, Any],
    folders: Sequence[Path],
) -> Entrant:
    given = isinstance(name, Optimizer)
    if given and settings:
        raise InputError("an optimizer that is already built takes a label, but no settings")
    with shipping.fresh_import(name, folders) as search:
        maker = type(name) if given else find_optimizer(name, *search)
        optimizer = name if given else make_optimizer(maker, **settings)
        sources = shipping.source_files(_modules(optimizer))
        packed = shipping.pack(optimizer, title_of(maker), sources)
        has_seed = "seed" in settings_of(maker) and "seed" in vars(optimizer)
        seeded = has_seed and "seed" not in settings and (not given or vars(optimizer)["seed"] == 0)
        code = structure([type(optimizer), vars(optimizer)]), _bytecode(optimizer)
    identity = fingerprint.digest(code, digests := _digests(sources), seeded)

    shown = ", ".join(f"{key}={value}" for key, value in (axes if label else settings).items())
    title = label or (name if isinstance(name, str) else optimizer.name or title_of(maker))
    return Entrant(
        f"{title} ({shown})" if shown else title, axes, packed, seeded, identity, digests
    )


def _modules(optimizer: Optimizer) -> list[str]:
    """Those that define it. A script's or a notebook's code counts by its structure instead."""
    if isinstance(optimizer, Rule):
        owners = [getattr(optimizer.function, "func", optimizer.function)]
    else:
        owners = list(takewhile(lambda base: base is not Optimizer, type(optimizer).__mro__))
    names = (getattr(owner, "__module__", None) or "__main__" for owner in owners)
    return [name for name in names if name != "__main__"]


def _digests(sources: Mapping[str, Path]) -> dict[str, str]:
    return {module: fingerprint.source_digest(path) for module, path in sources.items()}


def _bytecode(optimizer: Optimizer) -> Any:
    """Its functions as loaded, which in a long-lived process can differ from their file."""
    members = (*vars(type(optimizer)).values(), *vars(optimizer).values())
    return structure([own.__code__ for own in members if inspect.isfunction(own)])
