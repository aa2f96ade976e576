"""Reported estimates as weights on the moment's parameters.

With many groups, a group's difference from the overall effect has a weight on every leaf. So the overall
effects are kept apart, and the rest stays sparse: weights = own + overall · shares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.blocks import Matrix
from orthopanel.solvers.gram import as_dense

# Products with a dense table are made in pieces of this many numbers, which stay in the processor's cache.
_NUMBERS_AT_ONCE = 500_000
# Weights that fill more than this share of their matrix multiply faster when written out.
_DENSE_SHARE = 0.05


@dataclass(frozen=True)
class Weights:
    """The weights of some estimates on the moment's parameters, held as own + overall · shares.

    In its methods, `table` is a matrix of parameters × clusters, such as a root of the covariance.
    """

    # Estimates × parameters, estimates × overall effects, and overall effects × parameters.
    own: sparse.csr_array
    overall: Floats
    shares: sparse.csr_array

    def __getitem__(self, rows: Ints) -> "Weights":
        return Weights(self.own[rows], self.overall[rows], self.shares)

    def times(self, values: Floats) -> Floats:
        """Each estimate's Σ weight · value over the parameters."""
        return self.own @ values + self.overall @ (self.shares @ values)

    def squared(self) -> "Weights":
        """Return the weights squared entry by entry. No estimate may involve two overall effects."""
        own = self.own.tocoo()
        treatment = own.col // (self.shares.shape[1] // self.shares.shape[0])
        shared = self.overall[own.row, treatment] * self.shares.sum(axis=0)[own.col]
        squares = sparse.csr_array((own.data * (own.data + 2 * shared), (own.row, own.col)), own.shape)
        return Weights(squares, self.overall**2, self.shares**2)

    def squares(self, table: Matrix) -> Floats:
        """Return the sum of squares of each row of weights · table. For a root, that is each variance."""
        of_overall = as_dense(self.shares @ table)
        # Most estimates are of one parameter, and need no copy of its row.
        own, sums = self.own**2 @ row_products(table, table), np.flatnonzero(np.diff(self.own.indptr) > 1)
        for place, piece in replace(self, own=self.own[sums]).pieces(table):
            own[sums[place]] = row_products(piece, piece)
        across = 2 * self.own @ (table @ of_overall.T) + self.overall @ (of_overall @ of_overall.T)
        return np.maximum(own + (self.overall * across).sum(axis=1), 0.0)

    def products(self, table: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield weights · table a few estimates at a time, each piece with its slice of the estimates."""
        table = np.ascontiguousarray(table)
        of_overall = self.shares @ table
        for place, piece in self.pieces(table):
            yield place, piece + self.overall[place] @ of_overall if self.overall[place].any() else piece

    def pieces(self, table: Matrix, together: int = 1) -> Iterator[tuple[slice, Matrix]]:
        """Yield own · table in pieces, each with the slice of estimates it holds.

        A sparse table gives one piece. No piece splits a run of `together` consecutive estimates.
        """
        count, is_dense = self.own.shape[0], isinstance(table, np.ndarray)
        step = together * max(_NUMBERS_AT_ONCE // (together * table.shape[1]) if is_dense else count, 1)
        for place in (slice(start, start + step) for start in range(0, count, step)):
            own = self.own[place]
            is_full = is_dense and own.nnz > _DENSE_SHARE * own.shape[0] * own.shape[1]
            yield place, (own.toarray() if is_full else own) @ table


@dataclass(frozen=True)
class Coding:
    """The map between the coefficients β and the moment's parameters, such as the leaves' effects.

    With many groups, each treatment's overall effect is appended to β as one more entry.
    """

    # β = coding · parameters, parameters = membership · β, and the overall effects are shares · parameters.
    coding: sparse.csr_array
    membership: sparse.csr_array
    shares: sparse.csr_array

    @classmethod
    def identity(cls, size: int) -> "Coding":
        """Return the coding under which β is the parameters themselves, with no overall effects appended."""
        same = sparse.eye_array(size, format="csr")
        return cls(same, same, sparse.csr_array((0, size)))

    def on_parameters(self, weights: sparse.csr_array) -> Weights:
        """Convert weights on β, and on any overall effects after it, into weights on the parameters."""
        size = self.coding.shape[0]
        return Weights(weights[:, :size] @ self.coding, weights[:, size:].toarray(), self.shares)

    def extended(self, beta: Floats) -> Floats:
        """Return β with any overall effects appended."""
        return np.append(beta, self.shares @ (self.membership @ beta))


def row_products(left: Matrix, right: Matrix) -> Floats:
    """Return the dot product of each row of `left` with the same row of `right`."""
    if isinstance(left, np.ndarray):
        return np.einsum("ij,ij->i", left, right)
    return (left * right).sum(axis=1)
