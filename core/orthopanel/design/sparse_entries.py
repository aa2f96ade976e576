"""A sparse matrix from entries that are known to be distinct. SciPy would copy them thrice, and sort them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel


def from_entries(pieces: Sequence[tuple[Ints, Ints, Floats]], shape: tuple[int, int]) -> sparse.csr_array:
    """Each piece is rows, columns and values. Values have three axes, and the others broadcast to them."""
    count = sum(values.size for _, _, values in pieces)
    kind: type = np.int32 if max(*shape, count) < 2**31 else np.int64
    pieces = [(_boxed(rows), _boxed(columns), np.ascontiguousarray(each)) for rows, columns, each in pieces]
    # Row r is counted in ends[r + 2]. Placing its entries then moves ends[r + 1] from its start to its end.
    ends: Ints = np.zeros(shape[0] + 2, kind)
    columns, values = np.empty(count, ends.dtype), np.empty(count)
    for piece in pieces:
        _enter(ends[2:], columns, values, piece, False)
    np.cumsum(ends, out=ends)
    for piece in pieces:
        _enter(ends[1:], columns, values, piece, True)
    return sparse.csr_array((values, columns, ends[:-1]), shape=shape)


def _boxed(places: Ints) -> Ints:
    return np.ascontiguousarray(places, np.int64).reshape((1,) * (3 - places.ndim) + places.shape)


@kernel
def _enter(ends: Ints, columns: Ints, values: Floats, piece: tuple[Ints, Ints, Floats], writes: bool) -> None:
    rows, own_columns, own_values = piece
    for i in range(own_values.shape[0]):
        for j in range(own_values.shape[1]):
            for k in range(own_values.shape[2]):
                row = np.uint64(_broadcast(rows, i, j, k))
                if writes:
                    place = np.uint64(ends[row])
                    columns[place], values[place] = _broadcast(own_columns, i, j, k), own_values[i, j, k]
                ends[row] += 1


@kernel
def _broadcast(places: Ints, i: int, j: int, k: int) -> int:
    first, second, third = places.shape
    return places[np.uint64(i * (first > 1)), np.uint64(j * (second > 1)), np.uint64(k * (third > 1))]
