"""The sum of many large sparse matrices that share few entries, as partitions' products of many groups do."""

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel

# Parts wait until they outweigh both the total and this, so each entry is copied about twice.
_WAITING_BYTES = 32e6
# If adding them up left this share of the entries, it saved little room, and the next wait this much longer.
_LITTLE_SHARED, _PATIENCE = 0.9, 6


class SparseTotal:
    """SciPy adds two at a time, and so copies every entry once for each doubling of the parts."""

    def __init__(self) -> None:
        self._parts: list[sparse.csr_array] = []
        self._patience = 1

    def add(self, part: sparse.csr_array) -> None:
        self._parts.append(part)
        total, *waiting = (
            each.data.nbytes + each.indices.nbytes + each.indptr.nbytes for each in self._parts
        )
        if sum(waiting) > self._patience * max(total, _WAITING_BYTES):
            entries = sum(each.nnz for each in self._parts)
            self._parts = [self.value()]
            self._patience = _PATIENCE if self._parts[0].nnz > _LITTLE_SHARED * entries else 1

    def value(self) -> sparse.csr_array:
        if len(self._parts) == 1:
            return self._parts[0]
        shape, entries = self._parts[0].shape, sum(each.nnz for each in self._parts)
        kind = np.int32 if max(*shape, entries) < 2**31 else np.int64
        pointers = np.zeros(shape[0] + 1, dtype=kind)
        for part in self._parts:
            pointers += part.indptr
        ends, columns, values = pointers[:-1].copy(), np.empty(entries, dtype=kind), np.empty(entries)
        while self._parts:
            part = self._parts.pop(0)
            _append_to_rows(part.indptr, part.indices, part.data, ends, columns, values)
        kept = _add_repeats(pointers, columns, values, np.full(shape[1], -1))
        return sparse.csr_array((values[:kept], columns[:kept], pointers), shape=shape)


@kernel
def _append_to_rows(
    pointers: Ints, own_columns: Ints, own_values: Floats, ends: Ints, columns: Ints, values: Floats
) -> None:
    for row in range(len(ends)):
        first, count, end = np.uint64(pointers[row]), pointers[row + 1] - pointers[row], np.uint64(ends[row])
        if count:
            for step in range(np.uint64(count)):
                columns[end + step], values[end + step] = own_columns[first + step], own_values[first + step]
            ends[row] += count


@kernel
def _add_repeats(pointers: Ints, columns: Ints, values: Floats, place: Ints) -> int:
    """In place and without sorting. Gives the number of entries that are left. `place` starts at −1."""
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
