"""Normal equations whose columns may be redundant."""

import numpy as np
from scipy.linalg import lapack

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.compiled import kernel

# A column with less than this share of its sum of squares left is rounding noise.
NEGLIGIBLE = 1e-11
# The compiled loop takes a few milliseconds over this many columns.
_COLUMNS_AT_ONCE = 512


class NormalEquations:
    """A pivoted Cholesky factor of a Gram matrix.

    `magnitude` is each column's sum of squares before anything was subtracted from it, which sets the
    size of its rounding error.
    """

    def __init__(self, gram: Floats, magnitude: Floats) -> None:
        self.size = len(gram)
        diagonal = gram.diagonal()
        alive = np.flatnonzero(diagonal > NEGLIGIBLE * magnitude)
        self.rank = 0
        if len(alive):
            scale = np.sqrt(magnitude[alive])
            block = gram if len(alive) == self.size else gram[np.ix_(alive, alive)]
            scaled = block / np.outer(scale, scale)
            factor, pivots, self.rank, _ = lapack.dpstrf(scaled, tol=NEGLIGIBLE, lower=True, overwrite_a=True)
            self._order = alive[pivots - 1]
            self._factor = factor[:, : self.rank] * scale[pivots - 1, None]
            self._triangle = np.asfortranarray(self._factor[: self.rank])
            self._spread = np.sqrt(diagonal[self._order])

    def whiten(self, rows: Floats) -> Floats:
        """Return L⁻¹ · rows for the Cholesky factor L, using only the independent columns' rows.

        `rows` has a row for each column of the Gram matrix. Given X′y, the result's sum of squares is the
        part of y′y that the regression explains.
        """
        if self.rank == 0:
            return rows[:0]
        return lapack.dtrtrs(self._triangle, rows[self._order[: self.rank]], lower=True)[0]

    def solve(self, moment: Floats) -> Floats:
        """β with Gβ = `moment`.

        Where columns are redundant it is the shortest on the standardised scale, whatever their order.
        """
        solution = np.zeros(self.size)
        if self.rank == 0:
            return solution
        ordered = np.zeros(len(self._order))
        ordered[: self.rank] = self._unwhiten(self.whiten(moment))
        redundant = len(ordered) - self.rank
        if redundant:
            null = np.vstack([self._unwhiten(self._factor[self.rank :].T), -np.eye(redundant)])
            null /= self._spread[self.rank :]
            scaled = null * self._spread[:, None]
            ordered -= null @ np.linalg.solve(scaled.T @ scaled, scaled.T @ (ordered * self._spread))
        solution[self._order] = ordered
        return solution

    def _unwhiten(self, values: Floats) -> Floats:
        return lapack.dtrtrs(self._triangle, values, lower=True, trans=1)[0]


def independent_columns(gram: Floats, order: Ints, tolerance: float = 1e-9) -> Flags:
    """Flag each column in `order` that is not a linear combination of the kept columns before it.

    A column is dropped if less than the share `tolerance` of its sum of squares is left after those.
    """
    scale = np.sqrt(gram.diagonal()[order])
    correlation = gram[np.ix_(order, order)] / np.outer(scale, scale)
    factor, failed = lapack.dpotrf(correlation, lower=True)
    keep = np.ones(len(order), dtype=bool)
    if not failed and (factor.diagonal() ** 2 > tolerance).all():
        return keep
    # Some columns at a time are factored and taken out of the later ones, so that BLAS does most of it.
    for start in range(0, len(order), _COLUMNS_AT_ONCE):
        own, later = slice(start, start + _COLUMNS_AT_ONCE), slice(start + _COLUMNS_AT_ONCE, None)
        block = correlation[own, own].copy()
        _skip_dependent(block, keep[own], tolerance)
        kept, across = np.flatnonzero(keep[own]), correlation[own, later]
        if len(kept) and across.size:
            whitened = lapack.dtrtrs(block[np.ix_(kept, kept)], across[kept], lower=True)[0]
            correlation[later, later] -= whitened.T @ whitened
    return keep


@kernel
def _skip_dependent(matrix: Floats, keep: Flags, tolerance: float) -> None:
    """Cholesky in place, row by row. A dependent column's part of the factor is left at zero."""
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i + 1):
            earlier = matrix[j]
            total = row[j]
            for k in range(np.uint64(j)):
                total -= row[k] * earlier[k]
            if j < i:
                row[j] = total / earlier[j] if keep[j] else 0.0
            else:
                keep[i] = total > tolerance
                row[i] = np.sqrt(total) if keep[i] else 0.0
