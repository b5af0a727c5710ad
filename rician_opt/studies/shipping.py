"""A user's code in a study: imported as it is now, traced to its files, and packed for a worker."""

import io
import marshal
import pickle
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import CodeType
from typing import Any

from rician_opt.errors import InputError
from rician_opt.studies import fingerprint


@contextmanager
def fresh_import(name: Any, folders: Sequence[Path]) -> Iterator[tuple[Path, ...]]:
    """Let a "module:name" beside the study be imported as it is now, and leave no trace of it."""
    module = (
        name.partition(":")[0].removesuffix(".py") if isinstance(name, str) and ":" in name else ""
    )
    valid = all(part.isidentifier() for part in module.split(".")) and not module.startswith(
        "rician_"
    )
    files = ((folder, fingerprint.module_file(folder, module)) for folder in folders if valid)
    root, path = next(((folder, path) for folder, path in files if path), (None, None))
    if root is None or path is None:
        yield ()
        return
    names, search_path = fingerprint.local_sources(root, module, path), list(sys.path)
    hidden = {name: sys.modules.pop(name) for name in names if name in sys.modules}
    sys.path.insert(0, str(root))
    try:
        yield (root,)
    finally:
        sys.path[:] = search_path
        for name in names:
            sys.modules.pop(name, None)
        sys.modules.update(hidden)


def source_files(modules: Iterable[str]) -> dict[str, Path]:
    """The files behind these modules, and the local ones that they import."""
    sources: dict[str, Path] = {}
    for module in modules:
        file = getattr(sys.modules.get(module), "__file__", None)
        if not file or not Path(file).is_file():
            return {}
        path = Path(file).resolve()
        root = path.parents[module.count(".") + (path.name == "__init__.py")]
        sources |= fingerprint.local_sources(root, module, path)
    return sources


def pack(item: object, title: str, modules: Iterable[str]) -> bytes:
    """Pickle a user's own modules by value, so that a worker needs no copy of their files."""
    import cloudpickle

    loaded = [sys.modules[name] for name in modules if name in sys.modules]
    own = [
        module
        for module in loaded
        if not module.__name__.startswith("rician_") and "-packages" not in str(module.__file__)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _dumps(item)
    except (pickle.PicklingError, TypeError):
        pass  # something in the module cannot be pickled, so the worker must import it
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return _dumps(item)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"{title} cannot be sent to a worker: {error}") from error


def _dumps(item: object) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            # cloudpickle drops the name of the code's file, which the report of a crash needs.
            if isinstance(part, CodeType):
                return marshal.loads, (marshal.dumps(part),)
            return super().reducer_override(part)

    Pickler(stream := io.BytesIO()).dump(item)
    return stream.getvalue()
