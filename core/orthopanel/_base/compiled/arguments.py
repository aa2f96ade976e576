"""A kernel's arguments as the pointers and numbers that a C function takes."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np


class ArrayKind(NamedTuple):
    dtype: np.dtype
    ndim: int
    is_contiguous: bool


class TupleKind(NamedTuple):
    container: type
    items: tuple["Kind", ...]


# All that the machine code depends on. A number's kind is bool, int or float.
Kind: TypeAlias = type | ArrayKind | TupleKind


def flatten(value: Any, flat: list[float]) -> Kind:
    """Appends to `flat`. An array is its address, its shape, and its strides unless it is contiguous."""
    if isinstance(value, np.ndarray):
        is_contiguous = value.flags.c_contiguous
        flat += (value.ctypes.data, *value.shape, *(() if is_contiguous else value.strides))
        return ArrayKind(value.dtype, value.ndim, is_contiguous)
    if isinstance(value, tuple):
        return TupleKind(type(value), tuple([flatten(item, flat) for item in value]))
    number = value.item() if isinstance(value, np.generic) else value
    if type(number) not in (bool, int, float):
        raise TypeError(f"A kernel takes arrays, numbers and tuples, not {type(value).__name__}.")
    flat.append(number)
    return type(number)


def flat_types(kind: Kind) -> list[type]:
    """The type of each value that `flatten` appends; np.ndarray for an address."""
    if isinstance(kind, ArrayKind):
        return [np.ndarray, *[int] * (kind.ndim if kind.is_contiguous else 2 * kind.ndim)]
    if isinstance(kind, TupleKind):
        return [each for item in kind.items for each in flat_types(item)]
    return [kind]
