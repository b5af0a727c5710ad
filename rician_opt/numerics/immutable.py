"""Objects that cannot change once they are built."""

from typing import Any, Self

from rician_opt.numerics.batches import frozen


class Immutable:
    """Attributes are set once, by `_set`, and arrays among them become read-only."""

    def _set(self, **fields: Any) -> Self:
        self.__dict__.update({name: frozen(value) for name, value in fields.items()})
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
