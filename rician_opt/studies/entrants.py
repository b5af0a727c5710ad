"""The optimizers of a study: loaded, labelled, fingerprinted, and packed to travel to a worker."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rician_opt.errors import InputError
from rician_opt.optimizers.base import Optimizer
from rician_opt.optimizers.registry import make_optimizer, optimizer_class
from rician_opt.studies import fingerprint, grid, shipping


@dataclasses.dataclass(frozen=True)
class Entrant:
    label: str
    axes: dict[str, Any]  # this entrant's value of each setting that was a list
    packed: bytes
    seeded: bool  # whether the study picks its seed
    fingerprint: str


def load_entrants(entries: Any, folders: Sequence[Path]) -> list[Entrant]:
    """From names, "module:Class", instances, or tables with a name, a label and settings."""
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
        optimizer = name if given else make_optimizer(optimizer_class(name, *search), **settings)
        cls = type(optimizer)
        sources = shipping.source_files(
            base.__module__ for base in cls.__mro__[: cls.__mro__.index(Optimizer)]
        )
        packed = shipping.pack(optimizer, cls.__name__, sources)
    fields = {field.name for field in dataclasses.fields(cls)}
    seeded = (
        "seed" in fields and "seed" not in settings and (not given or vars(optimizer)["seed"] == 0)
    )
    # A class that no file defines in full is known only by its pickle.
    in_files = sources and "<locals>" not in cls.__qualname__
    code = {n: fingerprint.file_digest(path) for n, path in sources.items()} if in_files else packed
    state = {key: _state(value) for key, value in vars(optimizer).items()}
    identity = fingerprint.digest(cls.__qualname__, code, _bytecode(cls), state, seeded)

    shown = ", ".join(f"{key}={value}" for key, value in (axes if label else settings).items())
    title = label or (name if isinstance(name, str) else cls.name or cls.__name__)
    return Entrant(f"{title} ({shown})" if shown else title, axes, packed, seeded, identity)


def _state(value: Any) -> Any:
    import cloudpickle

    return value if isinstance(value, int | float | str | None) else cloudpickle.dumps(value)


def _bytecode(cls: type) -> list[Any]:
    """The methods as loaded, which in a long-lived process can differ from the file."""
    codes = (method.__code__ for method in vars(cls).values() if inspect.isfunction(method))
    return [
        (c.co_code, c.co_names, [k for k in c.co_consts if isinstance(k, int | float)])
        for c in codes
    ]
