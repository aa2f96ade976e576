"""The sum of many large sparse matrices that share few entries, as partitions' products of many groups do."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.runtime.machine import give_back_memory

# Parts wait until they hold this many entries, and each row is in this many of them on average. Adding
# them up sooner would copy much to save little.
_WAITING_ENTRIES, _COPIES_OF_A_ROW = 2_500_000, 2


class _Part(NamedTuple):
    """The rows that have entries, and how many each has."""

    rows: Ints
    lengths: Ints
    columns: Ints
    values: Floats


class SparseTotal:
    """A running sum of sparse matrices.

    SciPy adds two at a time, and so copies every entry once for each doubling of the parts. With 20,000
    groups that have their own slopes, a run peaks at 3.0 GB with this class, at 4.8 GB with SciPy's sums, and
    at 3.9 GB with one sparse product of the stacked parts.
    """

    def __init__(self, memory_limit: float = np.inf) -> None:
        self._memory_limit = memory_limit
        self._parts: list[_Part] = []
        self._shape = 0, 0
        self._is_filled: Flags | None = None

    def add(self, matrix: sparse.csr_array) -> None:
        is_filled, self._shape = self._keep(matrix), matrix.shape
        self._is_filled = is_filled if self._is_filled is None else self._is_filled | is_filled
        rows, entries = np.sum([(len(each.rows), len(each.values)) for each in self._parts], axis=0)
        if entries > _WAITING_ENTRIES and rows >= _COPIES_OF_A_ROW * np.count_nonzero(self._is_filled):
            self._keep(self.value())

    def value(self) -> sparse.csr_array:
        """Return the sum of the matrices added. Call it once, since it releases them."""
        entries = sum(len(each.values) for each in self._parts)
        pointers: Ints = np.zeros(
            self._shape[0] + 1, np.int32 if max(*self._shape, entries) < 2**31 else np.int64
        )
        for part in self._parts:
            pointers[1:][part.rows] += part.lengths
        np.cumsum(pointers, out=pointers)
        if len(self._parts) == 1:
            only = self._parts.pop()
            return sparse.csr_array((only.values, only.columns, pointers), shape=self._shape)
        ends, columns, values = pointers[:-1].copy(), np.empty(entries, pointers.dtype), np.empty(entries)
        while self._parts:
            _append_to_rows(self._parts.pop(0), ends, columns, values)
            give_back_memory(self._memory_limit)
        kept = _add_repeats(pointers, columns, values, np.full(self._shape[1], -1))
        return sparse.csr_array((values[:kept], columns[:kept], pointers), shape=self._shape)

    def _keep(self, matrix: sparse.csr_array) -> Flags:
        is_filled = matrix.indptr[1:] > matrix.indptr[:-1]
        rows = np.flatnonzero(is_filled)
        self._parts.append(
            _Part(rows, matrix.indptr[rows + 1] - matrix.indptr[rows], matrix.indices, matrix.data)
        )
        return is_filled


@kernel
def _append_to_rows(part: _Part, ends: Ints, columns: Ints, values: Floats) -> None:
    first = np.uint64(0)
    for place in range(len(part.rows)):
        end, length = np.uint64(ends[part.rows[place]]), np.uint64(part.lengths[place])
        for step in range(length):
            columns[end + step], values[end + step] = part.columns[first + step], part.values[first + step]
        ends[part.rows[place]] += part.lengths[place]
        first += length


@kernel
def _add_repeats(pointers: Ints, columns: Ints, values: Floats, place: Ints) -> int:
    """Merge the entries that repeat a column within a row of a CSR matrix, in place and without sorting.

    Returns the number of entries left. `place` is scratch space, with −1 for each column.
    """
    kept, start = 0, 0
    for row in range(len(pointers) - 1):
        first, stop = kept, pointers[row + 1]
        for entry in range(start, stop):
            column = columns[entry]
            if place[column] >= first:
                values[place[column]] += values[entry]
            else:
                columns[kept], values[kept], place[column] = column, values[entry], kept
                kept += 1
        start, pointers[row + 1] = stop, kept
    return kept
