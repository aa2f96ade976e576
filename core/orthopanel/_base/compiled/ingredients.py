"""What is compiled into a kernel besides its own lines."""

from collections.abc import Hashable, Iterator
from types import CodeType, ModuleType
from typing import Any, Protocol


class Compilable(Hashable, Protocol):
    function: Any
    file_digest: str
    result_types: tuple[type, ...]


def ingredients(kernel: Compilable, seen: set[Compilable] | None = None) -> Iterator[object]:
    """The kernel, and each global that it reads, itself or through other kernels."""
    seen = set() if seen is None else seen
    seen.add(kernel)
    yield kernel
    function = kernel.function
    names = sorted(_names(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    package = function.__module__.partition(".")[0]
    for module in [v for v in values if isinstance(v, ModuleType) and v.__name__.startswith(package)]:
        values += [vars(module).get(name) for name in names]
    for value in values:
        if not isinstance(value, type(kernel)):
            yield value
        elif value not in seen:
            yield from ingredients(value, seen)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))
