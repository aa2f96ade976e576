"""Names for the array types used throughout, and records of arrays that add up."""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Part = TypeVar("Part")


class Additive:
    """A dataclass of sums over rows. Two add field by field, and their lists item by item."""

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(list(map(add, a, b)) if isinstance(a, list) else a + b for a, b in pairs))


class RunningTotal(Generic[Part]):
    """Adds equal numbers of parts to each other, so that a sparse total is not copied for every part."""

    def __init__(self) -> None:
        self._sums: list[tuple[int, Any]] = []

    def add(self, part: Part) -> None:
        count = 1
        while self._sums and self._sums[-1][0] == count:
            count, part = 2 * count, self._sums.pop()[1] + part
        self._sums.append((count, part))

    def value(self) -> Part:
        return reduce(add, (total for _, total in self._sums))


def add_up(parts: Iterable[Part]) -> Part:
    total = RunningTotal[Part]()
    for part in parts:
        total.add(part)
    return total.value()


def ratio(above: Floats, below: Floats, otherwise: float = 0.0) -> Floats:
    """above / below, and `otherwise` where that would divide by zero."""
    return np.divide(above, below, out=np.full(np.broadcast(above, below).shape, otherwise), where=below != 0)


def sum_by(codes: Ints, values: Floats | Flags, size: int = 0) -> Floats:
    """The sum of `values` for each code, of which there are at least `size`."""
    return np.bincount(codes, values, size).astype(float, copy=False)


def in_both(first: Ints, second: Ints) -> Ints:
    """Of two sets of column numbers, sorted. NumPy's own set functions hash, which is far slower."""
    return np.flatnonzero(np.logical_and(*_marked(first, second)))


def in_either(first: Ints, second: Ints) -> Ints:
    return np.flatnonzero(np.logical_or(*_marked(first, second)))


def in_first_only(first: Ints, second: Ints) -> Ints:
    return np.flatnonzero(np.greater(*_marked(first, second)))


def _marked(first: Ints, second: Ints) -> Flags:
    marks = np.zeros((2, int(max(first.max(initial=0), second.max(initial=0))) + 1), dtype=bool)
    marks[0, first] = marks[1, second] = True
    return marks
