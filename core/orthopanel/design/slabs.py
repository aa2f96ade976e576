"""Products with a large sparse matrix, made a slab of rows at a time.

A matrix of groups × periods is often nearly full, and then multiplies far faster when it is dense. But it can
be the largest thing in memory. So it stays sparse, and only one slab at a time is written out.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, add_up
from orthopanel.design.block_diagonal import compact
from orthopanel.design.blocks import Matrix
from orthopanel.solvers.gram import as_dense

# A slab, and its product, hold about this many numbers: enough to keep a matrix product busy.
_NUMBERS_AT_ONCE = 500_000


def slabs_of(rows: int, width: int) -> Iterator[slice]:
    """Cut this many `rows`, each of about `width` numbers, into slabs."""
    step = max(_NUMBERS_AT_ONCE // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def add_product(out: Floats, matrix: sparse.csr_array, table: Matrix) -> Floats:
    """Add matrix · table to `out` in place, and return it."""
    for rows in slabs_of(len(out), max(_width(matrix), table.shape[1])):
        columns, slab = _trimmed(matrix[rows])
        out[rows] += as_dense(slab @ table[columns])
    return out


def product(matrix: sparse.csr_array, table: Matrix) -> Matrix:
    """Return matrix · table, which is dense or sparse as `table` is."""
    if isinstance(table, np.ndarray):
        return add_product(np.zeros((matrix.shape[0], table.shape[1])), matrix, table)
    return cross_product(matrix.T.tocsr(), table)


def cross_product(left: sparse.csr_array, right: Matrix, between: sparse.csr_array | None = None) -> Matrix:
    """Return left′ · between · right, which is dense or sparse as `right` is. `between` defaults to I."""
    shape = left.shape[1], right.shape[1]
    pairs = (
        (_trimmed(left[rows]), right[rows] if between is None else between[rows] @ right)
        for rows in slabs_of(left.shape[0], max(_width(left), _width(right)))
    )
    if not isinstance(right, np.ndarray):
        return add_up(_placed_product(one, _trimmed(other), shape) for one, other in pairs)
    total = np.zeros(shape)
    for (columns, slab), other in pairs:
        total[columns] += slab.T @ other
    return total


def _width(matrix: Matrix) -> int:
    """The mean number of entries in a row."""
    return matrix.size // max(matrix.shape[0], 1)


def _trimmed(slab: sparse.csr_array) -> tuple[slice, Matrix]:
    """Return the range of columns that holds the slab's entries, and the slab cut down to that range."""
    first, stop = (int(slab.indices.min()), int(slab.indices.max()) + 1) if slab.nnz else (0, 1)
    inside = sparse.csr_array((slab.data, slab.indices - first, slab.indptr), (slab.shape[0], stop - first))
    return slice(first, stop), compact(inside)


def _placed_product(
    left: tuple[slice, Matrix], right: tuple[slice, Matrix], shape: tuple[int, int]
) -> sparse.csr_array:
    """Return left′ · right for two trimmed slabs, at its place in a matrix of this `shape`."""
    (rows, one), (columns, other) = left, right
    own = sparse.csr_array(one.T @ other)
    pointers = np.pad(own.indptr, (rows.start, shape[0] - rows.stop), mode="edge")
    return sparse.csr_array((own.data, own.indices + columns.start, pointers), shape)
