"""A sparse matrix from entries that are known to be distinct. SciPy would copy them thrice, and sort them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel


class _Spread(NamedTuple):
    """Places, and how far a step along each axis moves in them: not at all where they broadcast."""

    places: Ints
    i: int
    j: int
    k: int


def from_entries(pieces: Sequence[tuple[Ints, Ints, Floats]], shape: tuple[int, int]) -> sparse.csr_array:
    """Each piece is rows, columns and values. Values have three axes, and the others broadcast to them."""
    count = sum(values.size for _, _, values in pieces)
    kind: type = np.int32 if max(*shape, count) < 2**31 else np.int64
    spread = [(_spread(rows), _spread(columns), np.ascontiguousarray(each)) for rows, columns, each in pieces]
    # Row r is counted in ends[r + 2]. Placing its entries then moves ends[r + 1] from its start to its end.
    ends: Ints = np.zeros(shape[0] + 2, kind)
    columns, values = np.empty(count, ends.dtype), np.empty(count)
    for piece in spread:
        _enter(ends[2:], columns, values, piece, False)
    np.cumsum(ends, out=ends)
    for piece in spread:
        _enter(ends[1:], columns, values, piece, True)
    return sparse.csr_array((values, columns, ends[:-1]), shape=shape)


def _spread(places: Ints) -> _Spread:
    shape = (1,) * (3 - places.ndim) + places.shape
    steps = [math.prod(shape[axis + 1 :]) * (length > 1) for axis, length in enumerate(shape)]
    return _Spread(np.ascontiguousarray(places, np.int64).ravel(), *steps)


@kernel
def _enter(
    ends: Ints, columns: Ints, values: Floats, piece: tuple[_Spread, _Spread, Floats], writes: bool
) -> None:
    rows, own, own_values = piece
    for i in range(own_values.shape[0]):
        for j in range(own_values.shape[1]):
            for k in range(own_values.shape[2]):
                row = np.uint64(rows.places[np.uint64(i * rows.i + j * rows.j + k * rows.k)])
                if writes:
                    place = np.uint64(ends[row])
                    columns[place] = own.places[np.uint64(i * own.i + j * own.j + k * own.k)]
                    values[place] = own_values[i, j, k]
                ends[row] += 1
