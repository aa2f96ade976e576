"""Frozen dataclasses that are quick to define.

Python compiles six methods for each frozen dataclass, which for all of ours would take a seventh of a small
run. These compile only their `__init__`, and share the rest.
"""

from dataclasses import FrozenInstanceError, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

Class = TypeVar("Class")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(kind: type[Class]) -> type[Class]:
    """As `dataclass(frozen=True)`."""
    # Without a docstring, one would be made from the signature.
    kind.__doc__ = kind.__doc__ or kind.__name__
    for name, method in _SHARED.items():
        if name not in vars(kind):
            setattr(kind, name, method)
    return dataclass(kind, eq=False, repr=False)  # type: ignore[call-overload]


def _values(self: Any) -> tuple[Any, ...]:
    return tuple([getattr(self, each.name) for each in fields(self) if each.compare])


def _equals(self: Any, other: Any) -> bool:
    return _values(self) == _values(other) if type(other) is type(self) else NotImplemented


def _described(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"


def _set_once(self: Any, name: str, value: Any) -> None:
    if name in self.__dict__:
        raise FrozenInstanceError(f"cannot assign to field {name!r}")
    self.__dict__[name] = value


_SHARED = {
    "__eq__": _equals,
    "__hash__": lambda self: hash(_values(self)),
    "__repr__": _described,
    "__setattr__": _set_once,
}
