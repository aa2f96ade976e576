"""Matrices with one square block for each cell, such as the moment's Jacobian and its inverse.

A cell is a set of rows with parameters of their own: a leaf of a tree of groups, or else the whole panel.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from orthopanel._base.arrays import Flags, Floats, Ints, ratio
from orthopanel.design.blocks import Matrix
from orthopanel.solvers.gram import DENSE_SHARE, as_dense
from orthopanel.solvers.least_squares import NEGLIGIBLE

# A product that is made in place takes this many numbers of scratch memory.
_NUMBERS_AT_ONCE = 500_000
# A dependency between columns, on the scale of correlations, that is smaller than this is rounding.
_ROUNDING = 1e-6
# With fewer parameters, or more than this share of entries, a dense factor is quicker.
_LEAST_SPARSE, _SPARSE_SHARE = 1_500, 0.02
# A diagonal pivot keeps the factor sparse, so it is taken while it is this share of its column's largest.
_PIVOT_SHARE = 0.01
# This many right-hand sides stay in the processor's cache.
_COLUMNS_AT_ONCE = 32


@dataclass(frozen=True)
class BlockDiagonal:
    """A block-diagonal matrix, stored as a stack of equal square blocks, one for each cell.

    Parameter j of cell c is row j · cells + c of the whole matrix, and of any vector that multiplies it.
    """

    # Cells × parameters of a cell × parameters of a cell.
    blocks: Floats

    @classmethod
    def taken_from(cls, matrix: Matrix, places: Ints) -> "BlockDiagonal":
        """Extract the diagonal blocks of a square `matrix`.

        `places` is parameters of a cell × cells, and gives each parameter's row and column in `matrix`.
        """
        if places.shape[1] == 1 and not isinstance(matrix, np.ndarray):
            matrix = matrix.toarray()
        if isinstance(matrix, np.ndarray):
            return cls(matrix[places.T[:, :, None], places.T[:, None, :]])
        left, right = np.broadcast_arrays(places.T[:, :, None], places.T[:, None, :])
        return cls(np.asarray(matrix[left.ravel(), right.ravel()]).reshape(left.shape))

    @property
    def size(self) -> int:
        """The number of parameters in all cells."""
        return self.blocks.shape[0] * self.blocks.shape[1]

    def __mul__(self, number: float) -> "BlockDiagonal":
        return BlockDiagonal(self.blocks * number)

    def __truediv__(self, number: float) -> "BlockDiagonal":
        return BlockDiagonal(self.blocks / number)

    def diagonal(self) -> Floats:
        """Return the diagonal of the whole matrix, as one vector."""
        return np.einsum("cjj->jc", self.blocks).ravel()

    def matrix(self) -> Matrix:
        """The whole matrix: dense for one cell, and sparse for more."""
        cells, width, _ = self.blocks.shape
        if cells == 1:
            return self.blocks[0]
        columns = np.tile(np.arange(self.size).reshape(width, cells).T.ravel(), width)
        entries = self.blocks.transpose(1, 0, 2).ravel(), columns, width * np.arange(self.size + 1)
        whole = sparse.csr_array(entries, (self.size, self.size), copy=True)
        whole.eliminate_zeros()
        return whole

    def written_out(self, coding: sparse.csr_array) -> "BlockDiagonal":
        """Change parameters: return coding · this matrix · coding′, as one dense block."""
        return BlockDiagonal(as_dense(coding @ self.matrix() @ coding.T)[None])

    def times(self, table: Matrix) -> Matrix:
        """This matrix · table. A dense table is overwritten by the product, since it can be large."""
        if not isinstance(table, np.ndarray):
            return self.matrix() @ table
        cells, width, _ = self.blocks.shape
        by_cell = table.reshape(width, cells, -1).transpose(1, 0, 2)
        step = max(_NUMBERS_AT_ONCE // by_cell[0].size, 1)
        for some in (slice(start, start + step) for start in range(0, cells, step)):
            by_cell[some] = (np.multiply if width == 1 else np.matmul)(self.blocks[some], by_cell[some])
        return by_cell.transpose(1, 0, 2).reshape(table.shape)

    def solve(self, vector: Floats, kept: Flags) -> Floats:
        """The x with this matrix · x = vector, over the `kept` parameters. The others are zero."""
        regular, scale = self._regular(kept)
        right = self._by_cell(vector) * scale
        return (_solve(regular, right[:, :, None])[:, :, 0] * scale).T.ravel()

    def inverse(self, kept: Flags) -> "BlockDiagonal":
        """The inverse over the `kept` parameters, with zeros in the rows and columns of the others."""
        regular, scale = self._regular(kept)
        inverse = _solve(regular, np.eye(regular.shape[1])[None])
        inverse *= scale[:, :, None]
        inverse *= scale[:, None, :]
        return BlockDiagonal(inverse)

    def root(self) -> Matrix:
        """An R with R R′ equal to this matrix, which must be positive semidefinite.

        Of a sum of squared scores, the columns of R can then be used like the scores of clusters.
        """
        scale = np.sqrt(np.maximum(self._by_cell(self.diagonal()), 1e-300))[:, :, None]
        correlation = self.blocks / scale / scale.transpose(0, 2, 1)
        if len(correlation) == 1:
            return scale[0] * pivoted_root(correlation[0])
        values, vectors = np.linalg.eigh(correlation)
        return BlockDiagonal(scale * vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]).matrix()

    def independent_columns(self, least: Floats) -> tuple[Flags, sparse.csr_array]:
        """Find the linearly independent columns of this Gram matrix.

        A column is kept if its sum of squares, after the kept columns before it are partialled out, exceeds
        its entry of `least`. Returns a flag for each column, and a matrix with one row d for each dropped
        column. Each d has Gram · d ≈ 0, so it is a direction in which the parameters are not identified.
        """
        cells, width, _ = self.blocks.shape
        left, least = self.blocks.copy(), self._by_cell(least)
        # Row j: what is left of column j, as weights on the columns.
        weights, kept = np.tile(np.eye(width), (cells, 1, 1)), np.zeros((cells, width), dtype=bool)
        for j in range(width):
            kept[:, j] = left[:, j, j] > least[:, j]
            slopes = left[:, j + 1 :, [j]] / np.where(kept[:, j], left[:, j, j], np.inf)[:, None, None]
            left[:, j + 1 :, j + 1 :] -= slopes * left[:, [j], j + 1 :]
            weights[:, j + 1 :, : j + 1] -= slopes * weights[:, [j], : j + 1]
        scale = np.sqrt(self._by_cell(self.diagonal()))
        weights[np.abs(weights) * scale[:, None, :] < _ROUNDING * scale[:, :, None]] = 0.0
        independent = kept.T.ravel()
        return independent, sparse.csr_array(BlockDiagonal(weights).matrix())[np.flatnonzero(~independent)]

    def _by_cell(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(-1, len(self.blocks)).T

    def _regular(self, kept: Flags) -> tuple[Floats, Floats]:
        """Scale the blocks to a unit diagonal, and return them with the scale (cells × parameters).

        A parameter that is not kept gets a one on the diagonal and zeros elsewhere, so the blocks invert.
        """
        size, kept = np.abs(self._by_cell(self.diagonal())), self._by_cell(kept)
        scale = kept / np.sqrt(np.where(size > 0, size, 1.0))
        regular = self.blocks * scale[:, :, None] * scale[:, None, :]
        np.einsum("cjj->cj", regular)[~kept] = 1.0
        return regular, scale


def _solve(blocks: Floats, right: Floats) -> Floats:
    """Solve each block's linear system. A single large block that is mostly zeros is factored as sparse."""
    cells, width, _ = blocks.shape
    if cells > 1 or width < _LEAST_SPARSE or np.count_nonzero(blocks) > _SPARSE_SHARE * width**2:
        return np.asarray(np.linalg.solve(blocks, right), float)
    from scipy.sparse.linalg import splu

    try:
        factor = splu(
            sparse.csc_array(blocks[0]), "MMD_AT_PLUS_A", _PIVOT_SHARE, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(error) from None
    out = np.empty(right.shape)
    for some in (
        slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, right.shape[-1], _COLUMNS_AT_ONCE)
    ):
        out[0, :, some] = factor.solve(right[0, :, some])
    return out


def pivoted_root(correlation: Floats, tolerance: float = -1.0) -> Floats:
    """Factor a correlation matrix as R R′ by pivoted Cholesky, and return R (size × rank).

    Pivots below `tolerance` count as zero. The default lets LAPACK set it at the level of rounding.
    """
    factor, pivots, rank, _ = lapack.dpstrf(correlation, tol=tolerance, lower=True)
    root = np.zeros((len(correlation), max(rank, 1)))
    root[pivots - 1, :rank] = np.tril(factor[:, :rank])
    return root


def repeatable_root(covariance: Floats, tolerance: float) -> Floats:
    """Return a root of the correlations of this `covariance`, whose columns do not depend on rounding.

    Draws that are made through it then repeat however the rows were partitioned. Columns that would add less
    than `tolerance` to a variance of one are left out.
    """
    count = len(covariance)
    # A slight tilt decides ties between pivots.
    tilt = 1 + 0.01 * np.arange(count, 0, -1) / count
    scale = tilt / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return pivoted_root(covariance * scale[:, None] * scale, tolerance) / tilt[:, None]


def compact(matrix: Matrix) -> Matrix:
    """The matrix in the form that multiplies faster: dense, unless it is mostly zeros."""
    is_full = isinstance(matrix, np.ndarray) or matrix.nnz > DENSE_SHARE * np.prod(matrix.shape)
    return as_dense(matrix) if is_full else matrix


def inverse_in_pieces(matrix: sparse.csr_array, invert: Callable[[Floats], np.ndarray]) -> sparse.csr_array:
    """Invert a sparse matrix that is block-diagonal up to the order of its rows and columns.

    The blocks are found as connected components. `invert` is called once for each size of block, with an
    array of blocks × size × size, and must return their inverses.
    """
    from scipy.sparse.csgraph import connected_components

    piece = connected_components(matrix, directed=False)[1]
    size = np.bincount(piece)[piece]
    order, parts = np.lexsort((piece, size)), []
    for members in np.split(order, np.flatnonzero(np.diff(size[order])) + 1):
        width = int(size[members[0]])
        entries, blocks = matrix[members][:, members].tocoo(), np.zeros((len(members), width))
        blocks[entries.row, entries.col % width] = entries.data
        inverse, columns = (
            invert(blocks.reshape(-1, width, width)),
            members.reshape(-1, width).repeat(width, axis=0),
        )
        pointers = width * np.arange(len(members) + 1)
        parts.append(
            sparse.csr_array((inverse.ravel(), columns.ravel(), pointers), (len(members), len(piece)))
        )
    return sparse.csr_array(sparse.vstack(parts, format="csr"))[np.argsort(order)]


def inverse_of_ties(ties: sparse.csr_array, weights: Floats, least: float = NEGLIGIBLE) -> sparse.csr_array:
    """Return the pseudo-inverse of C = D̃′WD̃, the Gram matrix of time dummies net of unit effects.

    `ties` is C, time cells × time cells, and `weights` is each dummy's sum of squares before the unit effects
    are removed. A combination of dummies that keeps less than the share `least` of its sum of squares is
    treated as absorbed by the unit effects.
    """

    def invert(blocks: Floats) -> Floats:
        values, vectors = np.linalg.eigh(blocks)
        return (vectors / np.where(values > least, values, np.inf)[:, None, :]) @ vectors.transpose(0, 2, 1)

    scale = sparse.diags_array(ratio(np.ones(1), np.sqrt(weights)))
    return sparse.csr_array(scale @ inverse_in_pieces(sparse.csr_array(scale @ ties @ scale), invert) @ scale)
