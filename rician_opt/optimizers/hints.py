"""Warn when a subclass of `Optimizer` forgot @dataclass, or a type for one of its settings."""

import functools
import sys
from collections.abc import Iterable
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)


def undeclared(cls: type, names: Iterable[str]) -> str:
    """A hint, if one of these is written in the class and yet is no field of it."""
    for base in cls.__mro__:
        own = vars(base)
        typed, is_dataclass = _annotated_names(base), "__dataclass_fields__" in own
        if "__init__" in own and not is_dataclass:  # the user's own, which does as it pleases
            break
        for name in names:
            if (name in own or name in typed) and not (is_dataclass and name in typed):
                remedy = "put @dataclass(frozen=True, kw_only=True) above the class"
                if name not in typed:
                    remedy = f"give it a type, as in {name}: float = 1" + f", and {remedy}" * (
                        not is_dataclass
                    )
                return f"{name} is written in {base.__name__}, but is no setting of it: {remedy}"
        if is_dataclass:
            break
    return ""


def _annotated_names(cls: type) -> set[str]:
    """Those that have a type in the class's own body. No annotation is evaluated."""
    if sys.version_info >= (3, 14):  # where annotations are no longer in `vars(cls)`
        from annotationlib import Format, get_annotations

        return set(get_annotations(cls, format=Format.STRING))
    return set(vars(cls).get("__annotations__", ()))


def hinting(cls: _Class) -> _Class:
    """Add that hint to the refusal of a keyword, in the `__init__` that such a class inherits."""
    plain = vars(cls)["__init__"]

    @functools.wraps(plain)
    def init(self: Any, *arguments: Any, **settings: Any) -> None:
        try:
            plain(self, *arguments, **settings)
        except TypeError as error:
            if hint := undeclared(type(self), settings):
                raise TypeError(hint) from error
            raise

    cls.__init__ = init  # type: ignore[misc]
    return cls
