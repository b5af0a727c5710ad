"""Code and values as plain data, which is the same in every process that defines them alike.

A pickle is not: it holds the names of a notebook's temporary files, and a random mark for a class.
"""

import hashlib
import sys
from collections.abc import Mapping, Set
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from rician_opt.errors import is_users_file
from rician_opt.studies import fingerprint, shipping

# What Python keeps in a class for its own ends, or that no run depends on.
_INCIDENTAL = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__"),
    *("_abc_impl", "__annotations__", "__repr__"),
    # From Python 3.14. The function reaches the class's namespace, with its line number.
    *("__annotate_func__", "__annotations_cache__"),
}


def structure(item: Any) -> Any:
    return _Walk().of(item)


class _Walk:
    def __init__(self) -> None:
        self.open: list[int] = []
        self.code: dict[int, Any] = {}

    def of(self, item: Any) -> Any:
        if item is None or type(item) in (bool, int, float, complex, str):
            return item
        if id(item) in self.open:  # it refers to itself
            return "enclosing", self.open.index(id(item))
        if id(item) in self.code:
            return self.code[id(item)]
        self.open.append(id(item))
        found = self._inside(item)
        self.open.pop()
        if isinstance(item, type | FunctionType | ModuleType):
            found = self.code[id(item)] = fingerprint.digest(found)
        return found

    def _inside(self, item: Any) -> Any:
        if isinstance(item, bytes):
            return hashlib.sha256(item).hexdigest()
        if isinstance(item, np.ndarray):
            plain = item.tolist() if item.dtype.hasobject else item.tobytes()
            return str(item.dtype), item.shape, self.of(plain)
        if isinstance(item, list | tuple):
            return [self.of(part) for part in item]
        if isinstance(item, Set):
            return sorted(repr(self.of(part)) for part in item)
        if isinstance(item, Mapping):
            return [(self.of(key), self.of(value)) for key, value in item.items()]
        if isinstance(item, ModuleType):
            return item.__name__, _own_sources(item.__name__)
        if isinstance(item, CodeType):
            parts = (item.co_code, item.co_exceptiontable, item.co_consts, item.co_names)
            return self.of(parts), item.co_varnames, item.co_argcount
        if isinstance(item, type | FunctionType):
            return self._definition(item)
        if isinstance(item, staticmethod | classmethod):
            return self.of(item.__func__)
        if isinstance(item, property):
            return self.of(item.fget)
        if isinstance(item, cached_property):
            return self.of(item.func)
        if callable(item) and hasattr(item, "__wrapped__"):  # as under functools.cache
            return self.of(item.__wrapped__)
        try:
            recipe = item.__reduce_ex__(4)
        except TypeError:  # such as an open file
            return type(item).__name__
        if isinstance(recipe, str):
            return recipe
        return self.of([*recipe[:3], *(list(items or ()) for items in recipe[3:5])])

    def _definition(self, item: type | FunctionType) -> Any:
        if _is_importable(item):
            return item.__module__, item.__qualname__, _own_sources(item.__module__)
        if isinstance(item, type):
            own = {name: value for name, value in vars(item).items() if name not in _INCIDENTAL}
            return item.__name__, self.of(item.__bases__), self.of(dict(sorted(own.items())))
        names = sorted(_names_in(item.__code__) & item.__globals__.keys())
        cells = []
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # it is empty
                cells.append(cell.cell_contents)
        defaults = (item.__defaults__, item.__kwdefaults__)
        return self.of([item.__code__, defaults, cells, {n: item.__globals__[n] for n in names}])


def _is_importable(item: type | FunctionType) -> bool:
    """Whether its name leads to it, in a module that is no script or notebook."""
    module = sys.modules.get(name := item.__module__ or "__main__")
    has_source = hasattr(module, "__file__") or name in sys.stdlib_module_names
    return name != "__main__" and has_source and "<" not in item.__qualname__


def _own_sources(module: str) -> list[str]:
    """The digests of a user's own module, and of those beside it that it imports."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if not file or not is_users_file(file):
        return []
    return sorted(map(fingerprint.source_digest, shipping.source_files([module]).values()))


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(own) for own in code.co_consts if isinstance(own, CodeType))
    return set(code.co_names).union(*inner)
