"""G = LDL′ for a sparse Gram matrix whose columns may be redundant.

Columns of different groups never share a row. If each group's columns are eliminated before those of its
parent, and the shared ones last, L has no entry that G lacks, and the work grows with the groups alone.
SciPy's sparse factors neither skip redundant columns nor solve for sparse right-hand sides.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import stable_order
from orthopanel._base.compiled import kernel
from orthopanel.solvers.least_squares import NEGLIGIBLE

# A CSR matrix's row pointers, columns and values.
SparseArrays = tuple[Ints, Ints, Floats]


class _LDL(NamedTuple):
    """L by columns, with each entry's row and value; 1 / D, or 0 for a skipped column; and the tree."""

    starts: Ints
    ends: Ints
    below: Ints
    weights: Floats
    inverse_pivots: Floats
    parent: Ints


def fine_to_coarse(matrix: sparse.csr_array, columns: Ints) -> Ints:
    """Sort `columns` by their number of non-zero entries, fewest first, which keeps the factor sparse."""
    entries = np.diff(matrix.indptr)[columns]
    return _unsigned(columns).take(stable_order(entries))


def factor_entries(matrix: sparse.csr_array, most: int) -> int:
    """Count the entries that the factor L of the whole matrix would have, stopping once past `most`."""
    order = fine_to_coarse(matrix, np.arange(matrix.shape[0]))
    return int(_structure(kernel_arrays(matrix), order, _places(order, len(order)), most)[1].sum())


class SparseFactor:
    """The LDL′ factor of G[columns, columns] + diag(ridge). Linearly dependent columns are skipped.

    `magnitude`, `ridge` and the vectors of `solve` have an entry for every column of G.
    """

    def __init__(
        self, matrix: sparse.csr_array, columns: Ints, magnitude: Floats, ridge: Floats | None = None
    ) -> None:
        self._matrix, self._order = kernel_arrays(matrix), fine_to_coarse(matrix, columns)
        self._place = _places(self._order, len(magnitude))
        parent, counts = _structure(self._matrix, self._order, self._place, 2**62)
        starts = _unsigned(np.concatenate([[0], np.cumsum(counts)]))
        below, weights = np.empty(starts[-1], np.uint32), np.empty(starts[-1])
        self._factor = _LDL(starts, starts[:-1].copy(), below, weights, np.zeros(len(columns)), parent)
        shift = np.zeros(len(magnitude)) if ridge is None else ridge
        _eliminate(self._matrix, self._order, self._place, self._factor, shift, NEGLIGIBLE * magnitude, True)
        self.rank = int(np.count_nonzero(self._factor.inverse_pivots))

    @property
    def kept(self) -> Ints:
        """The columns that were not skipped."""
        is_kept = np.zeros(len(self._place), dtype=bool)
        is_kept[self._order] = self._factor.inverse_pivots != 0
        return np.flatnonzero(is_kept)

    def solve(self, moment: Floats) -> Floats:
        """Solve Gβ = `moment` over the kept columns. β is zero in every other column."""
        values, solution = moment[self._order], np.zeros(len(moment))
        _substitute(self._factor, values)
        solution[self._order] = values
        return solution

    def left_of(self, others: Ints) -> Floats:
        """Return the sum of squares of each column j in `others`, net of the factored columns f.

        That is G_jj − G_jf G_ff⁻¹ G_fj.
        """
        unused = np.zeros(len(self._place))
        return _eliminate(self._matrix, _unsigned(others), self._place, self._factor, unused, unused, False)


def kernel_arrays(matrix: sparse.csr_array) -> SparseArrays:
    """Return a CSR matrix's pointers, columns and values, in fixed types so that kernels compile once."""
    return _unsigned(matrix.indptr), _unsigned(matrix.indices), matrix.data


def _unsigned(places: Ints) -> Ints:
    """Convert indices to unsigned integers, which spares compiled loops the check for negative ones."""
    if places.dtype == np.int32:
        return places.view(np.uint32)
    return places.astype(np.uint32) if places.max(initial=0) < 2**32 else places


def restricted(matrix: sparse.csr_array, columns: Ints) -> sparse.csr_array:
    """matrix[columns][:, columns], in one pass."""
    most, size = int(np.diff(matrix.indptr)[columns].sum()), len(columns)
    kind = matrix.indices.dtype
    pointers, kept, values = np.zeros(size + 1, kind), np.empty(most + 1, kind), np.empty(most + 1)
    order = _unsigned(columns)
    count = _restrict(pointers, kept, values, kernel_arrays(matrix), order, _places(order, matrix.shape[0]))
    return sparse.csr_array((values[:count], kept[:count], pointers), shape=(size, size))


def _places(order: Ints, size: int) -> Ints:
    """Each column's place in `order`, or a place after all of them."""
    place = np.full(size, len(order), dtype=np.uint32)
    place[order] = np.arange(len(order))
    return place


@kernel
def _structure(matrix: SparseArrays, order: Ints, place: Ints, most: int) -> tuple[Ints, Ints]:
    """The elimination tree, in which a root's parent is past the end, and the entries in each column of L."""
    pointers, columns, _ = matrix
    size, total = len(order), 0
    parent, counts, seen = np.full(size, size, np.uint32), np.zeros(size, np.int64), np.full(size, -1)
    for k in range(size):
        for entry in range(pointers[order[k]], pointers[order[k] + 1]):
            i = place[columns[entry]]
            while i < k and seen[i] != k:
                parent[i] = min(parent[i], k)
                counts[i] += 1
                total += 1
                seen[i] = k
                i = parent[i]
        if total > most:
            break
    return parent, counts


@kernel
def _eliminate(
    matrix: SparseArrays, rows: Ints, place: Ints, factor: _LDL, shift: Floats, least: Floats, extend: bool
) -> Floats:
    """Each row's pivot, from a sparse solve with L. With `extend`, each row then becomes L's next.

    `shift` is added to the diagonal. A row whose pivot is not above `least` is redundant.
    """
    pointers, columns, values = matrix
    starts, ends, below, weights, inverse_pivots, parent = factor
    size = len(parent)
    pivots, work = np.zeros(len(rows)), np.zeros(size)
    seen, stack = np.full(size, -1), np.full(size, size, np.uint32)
    for k in range(len(rows)):
        row, limit, top = rows[k], k if extend else size, size
        pivot = shift[row]
        for entry in range(pointers[row], pointers[row + 1]):
            i = place[columns[entry]]
            if columns[entry] == row:
                pivot += values[entry]
            elif i < limit:
                work[i] = values[entry]
                # The path up the tree goes on the stack so that each column comes before its parent.
                length = 0
                while i < limit and seen[i] != k:
                    stack[length], seen[i] = i, k
                    length, i = length + 1, parent[i]
                while length:
                    top, length = top - 1, length - 1
                    stack[top] = stack[length]
        for at in range(top, size):
            i = stack[at]
            value, work[i] = work[i], 0.0
            for entry in range(starts[i], ends[i]):
                work[below[entry]] -= weights[entry] * value
            pivot -= value * value * inverse_pivots[i]
            if extend:
                below[ends[i]], weights[ends[i]] = k, value * inverse_pivots[i]
                ends[i] += 1
        pivots[k] = pivot
        if extend and pivot > least[row]:
            inverse_pivots[k] = 1.0 / pivot
    return pivots


@kernel
def _substitute(factor: _LDL, values: Floats) -> None:
    """values ← (LDL′)⁻¹ values."""
    starts, ends, below, weights, inverse_pivots, _ = factor
    for i in range(len(values)):
        for entry in range(starts[i], ends[i]):
            values[below[entry]] -= weights[entry] * values[i]
    for i in range(len(values) - 1, -1, -1):
        values[i] *= inverse_pivots[i]
        for entry in range(starts[i], ends[i]):
            values[i] -= weights[entry] * values[below[entry]]


@kernel
def _restrict(pointers: Ints, kept: Ints, out: Floats, matrix: SparseArrays, order: Ints, place: Ints) -> int:
    starts, columns, values = matrix
    count = 0
    for k in range(len(order)):
        for entry in range(starts[order[k]], starts[order[k] + 1]):
            # Written in any case and then maybe written over, since a branch could not be predicted.
            kept[np.uint64(count)], out[np.uint64(count)] = place[columns[entry]], values[entry]
            count += place[columns[entry]] < len(order)
        pointers[k + 1] = count
    return count
