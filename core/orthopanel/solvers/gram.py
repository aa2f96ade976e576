"""Gram matrices that compute only the rows a solver asks for."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.solvers.sparse_factor import SparseArrays, factor_entries, kernel_arrays

# Up to this many columns, one call for the whole matrix is cheaper than several for its rows.
_SMALL = 300
# Past this share of entries, dense products beat sparse ones.
DENSE_SHARE = 0.08
# With fewer columns, or a factor that has more than this share of all entries, dense solvers are quicker.
_LEAST_SPARSE = 600
_SPARSE_SHARE = 0.03


class Gram(ABC):
    """A symmetric positive semidefinite matrix. A subclass computes rows, and each is kept once computed."""

    def __init__(self, diagonal: Floats) -> None:
        self.diagonal = diagonal
        self.size = len(diagonal)
        self._place = np.full(self.size, -1)
        self._known = np.empty((0, self.size))
        self._count = 0

    @abstractmethod
    def _compute(self, index: Ints) -> Floats: ...

    def rows(self, index: Ints) -> Floats:
        """These rows, as a new dense array."""
        places = self._places(index)
        return self._known[places]

    def block(self, index: Ints) -> Floats:
        """G[index, index], as a new dense array."""
        places = self._places(index)
        return self._known[places[:, None], index]

    def times(self, vector: Floats) -> Floats:
        """The matrix times a vector that is mostly zero."""
        index = np.flatnonzero(vector)
        places = self._places(index)
        weights = np.zeros(self._count)
        weights[places] = vector[index]
        return weights @ self._known[: self._count]

    def _places(self, index: Ints) -> Ints:
        missing = index[self._place[index] < 0]
        if len(missing):
            if self.size <= _SMALL:
                missing = np.arange(self.size)
            end = self._count + len(missing)
            if end > len(self._known):
                grown = np.empty((min(self.size, 2 * end), self.size))
                grown[: self._count] = self._known[: self._count]
                self._known = grown
            self._known[self._count : end] = self._compute(missing)
            self._place[missing] = np.arange(self._count, end)
            self._count = end
        return self._place[index]


class StoredGram(Gram):
    """A Gram matrix that is held whole, in dense or sparse form."""

    def __init__(self, matrix: Floats | sparse.csr_array) -> None:
        super().__init__(matrix.diagonal().copy())
        self._matrix = matrix

    def _compute(self, index: Ints) -> Floats:
        return as_dense(self._matrix[index])


class SparseGram(StoredGram):
    """A sparse Gram matrix whose Cholesky factor is sparse too, so that the sparse solvers can use it."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        super().__init__(matrix)
        self.matrix = matrix

    def times(self, vector: Floats) -> Floats:
        out = np.zeros(self.size)
        _add_rows(out, kernel_arrays(self.matrix), np.ascontiguousarray(vector))
        return out


def stored_gram(matrix: Floats | sparse.csr_array) -> StoredGram:
    """Wrap a matrix as a `SparseGram` if it is large and has a very sparse factor, or else a `StoredGram`."""
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray) or size < _LEAST_SPARSE:
        return StoredGram(matrix)
    most = int(_SPARSE_SHARE * size**2)
    return SparseGram(matrix) if factor_entries(matrix, most) <= most else StoredGram(matrix)


class RowGram(Gram):
    """X′X from X itself, for a dictionary too wide to multiply out."""

    def __init__(self, rows: Floats | sparse.csr_array) -> None:
        super().__init__(np.asarray((rows * rows).sum(axis=0)))
        self._rows = rows

    def _compute(self, index: Ints) -> Floats:
        return as_dense(self._rows[:, index].T @ self._rows)


class WithinGram(Gram):
    """A Gram matrix G after the within transformation: G − S′ diag(shares) S.

    S is `sums`, each unit's Σ w · x as units × columns. `shares` is 1 / Σ w for a unit whose mean is removed.
    """

    def __init__(self, raw: Gram, sums: sparse.csr_array, shares: Floats) -> None:
        self._raw, self._shares = raw, shares
        self._sums = (sums.indptr.astype(np.int64), sums.indices.astype(np.int32, copy=False), sums.data)
        diagonal = raw.diagonal.copy()
        _subtract_squares(diagonal, *self._sums, shares)
        super().__init__(diagonal)

    def _compute(self, index: Ints) -> Floats:
        out = self._raw.rows(index)
        place = np.full(self.size, -1)
        place[index] = np.arange(len(index))
        _subtract_outer_products(out, place, *self._sums, self._shares)
        return out


class ResidualisedGram(Gram):
    """The Gram matrix (I − T)′ G (I − T) of the columns X − XT, where T is `combinations`.

    Column j of T holds what is subtracted from column j of X, such as its fit on the time dummies.
    """

    def __init__(self, matrix: Floats | sparse.csr_array, combinations: sparse.csr_array) -> None:
        used = np.flatnonzero(np.diff(combinations.indptr))
        self._matrix, weights = _quicker(sparse.csr_array(matrix)), _quicker(combinations[used])
        across = self._matrix[used]
        super().__init__(matrix.diagonal() + (weights * (across[:, used] @ weights - 2 * across)).sum(axis=0))
        self._change = _quicker(sparse.csr_array(sparse.eye_array(self.size) - combinations.T))

    def _compute(self, index: Ints) -> Floats:
        return (self._change @ as_dense(self._change[index] @ self._matrix).T).T


class PartialledGram(Gram):
    """A Gram matrix G after some columns f are partialled out: G − F′F.

    `factor` is F = L⁻¹ G_f, where G_f holds those columns' rows of G, and L L′ = G_ff.
    """

    def __init__(self, whole: Gram, factor: Floats) -> None:
        super().__init__(whole.diagonal - np.einsum("ij,ij->j", factor, factor))
        self._whole, self._factor = whole, factor

    def _compute(self, index: Ints) -> Floats:
        return self._whole.rows(index) - self._factor[:, index].T @ self._factor


def residual_weights(coefficients: Floats, target: int) -> Floats:
    """Return the weights on the columns that give the residual y − x′β, where y is the column `target`."""
    weights = -coefficients
    weights[target] = 1.0
    return weights


def _quicker(matrix: sparse.csr_array) -> Floats | sparse.csr_array:
    """In the form that multiplies faster."""
    return matrix.toarray() if matrix.nnz > DENSE_SHARE * np.prod(matrix.shape) else matrix


def as_dense(matrix: Floats | sparse.csr_array) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@kernel
def _add_rows(out: Floats, matrix: SparseArrays, weights: Floats) -> None:
    pointers, columns, values = matrix
    for row in range(len(weights)):
        if weights[row] != 0.0:
            for entry in range(pointers[row], pointers[row + 1]):
                out[columns[entry]] += weights[row] * values[entry]


@kernel
def _subtract_squares(out: Floats, pointers: Ints, columns: Ints, sums: Floats, shares: Floats) -> None:
    for unit in range(len(shares)):
        if shares[unit] != 0.0:
            for a in range(pointers[unit], pointers[unit + 1]):
                out[columns[a]] -= shares[unit] * sums[a] * sums[a]


@kernel
def _subtract_outer_products(
    out: Floats, place: Ints, pointers: Ints, columns: Ints, sums: Floats, shares: Floats
) -> None:
    for unit in range(len(shares)):
        if shares[unit] == 0.0:
            continue
        start, stop = np.uint64(pointers[unit]), np.uint64(pointers[unit + 1])
        for a in range(start, stop):
            row = place[columns[a]]
            if row >= 0:
                scaled = shares[unit] * sums[a]
                for b in range(start, stop):
                    out[np.uint64(row), np.uint64(columns[b])] -= scaled * sums[b]
