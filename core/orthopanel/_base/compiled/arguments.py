"""A kernel's arguments as the pointers and numbers that a C function takes."""

import ctypes
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

_NUMBERS = {bool, int, float}


class ArrayKind(NamedTuple):
    dtype: np.dtype
    ndim: int
    is_contiguous: bool


class TupleKind(NamedTuple):
    container: type
    items: tuple["Kind", ...]


# All that the machine code depends on. A number's kind is bool, int or float.
Kind: TypeAlias = type | ArrayKind | TupleKind
_array_kind = cache(ArrayKind)


def flatten(values: tuple[Any, ...], flat: list[float]) -> TupleKind:
    """Appends to `flat`. An array is its address, its shape, and its strides unless it is contiguous."""
    kinds: list[Kind] = []
    for value in values:
        if type(value) in _NUMBERS:
            flat.append(value)
            kinds.append(type(value))
        elif isinstance(value, np.ndarray):
            is_contiguous = value.flags.c_contiguous
            flat.append(_address(value))
            flat += value.shape if is_contiguous else value.shape + value.strides
            kinds.append(_array_kind(value.dtype, value.ndim, is_contiguous))
        elif isinstance(value, tuple):
            kinds.append(flatten(value, flat))
        elif isinstance(value, np.generic) and type(number := value.item()) in _NUMBERS:
            flat.append(number)
            kinds.append(type(number))
        else:
            raise TypeError(f"A kernel takes arrays, numbers and tuples, not {type(value).__name__}.")
    return TupleKind(type(values), tuple(kinds))


def _address(array: Any) -> int:
    try:
        # Three times quicker, but only for an array that is contiguous, writable and not empty.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data


def flat_types(kind: Kind) -> list[type]:
    """The type of each value that `flatten` appends; np.ndarray for an address."""
    if isinstance(kind, ArrayKind):
        return [np.ndarray, *[int] * (kind.ndim if kind.is_contiguous else 2 * kind.ndim)]
    if isinstance(kind, TupleKind):
        return [each for item in kind.items for each in flat_types(item)]
    return [kind]
