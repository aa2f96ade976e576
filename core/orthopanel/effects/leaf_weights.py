"""Reported estimates as weights on the leaves' effects.

A cell is one treatment in one leaf. A group's difference from the overall effect has a weight on every
cell, so the overall effects are kept apart: weights = own + overall · shares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats
from orthopanel.solvers.gram import as_dense

# Cells × clusters.
Table: TypeAlias = Floats | sparse.csr_array
_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True)
class LeafWeights:
    # Estimates × cells, estimates × treatments, and treatments × cells.
    own: sparse.csr_array
    overall: Floats
    shares: sparse.csr_array

    def times(self, values: Floats) -> Floats:
        """Each estimate's Σ weight · value over the cells."""
        return self.own @ values + self.overall @ (self.shares @ values)

    def squared(self) -> "LeafWeights":
        """Every weight squared. No estimate takes two treatments' overall effects."""
        own = self.own.tocoo()
        treatment = own.col // (self.shares.shape[1] // self.shares.shape[0])
        shared = self.overall[own.row, treatment] * self.shares.sum(axis=0)[own.col]
        squares = sparse.csr_array((own.data * (own.data + 2 * shared), (own.row, own.col)), own.shape)
        return LeafWeights(squares, self.overall**2, self.shares**2)

    def squares(self, table: Table) -> Floats:
        """Each estimate's Σ over clusters of (Σ weight · table)²."""
        of_overall = as_dense(self.shares @ table)
        # Most estimates are of one cell, and need no copy of its row.
        own, sums = self.own**2 @ row_products(table, table), np.flatnonzero(np.diff(self.own.indptr) > 1)
        for place, piece in replace(self, own=self.own[sums]).pieces(table):
            own[sums[place]] = row_products(piece, piece)
        across = 2 * self.own @ (table @ of_overall.T) + self.overall @ (of_overall @ of_overall.T)
        return np.maximum(own + (self.overall * across).sum(axis=1), 0.0)

    def pieces(self, table: Table) -> Iterator[tuple[slice, Table]]:
        """own · table, a few estimates at a time if it is dense."""
        count = self.own.shape[0]
        step = max(_CELLS_AT_ONCE // table.shape[1] if isinstance(table, np.ndarray) else count, 1)
        for start in range(0, count, step):
            yield slice(start, start + step), self.own[start : start + step] @ table


@dataclass(frozen=True)
class LeafCoding:
    """Turns weights on β, which end with one on each treatment's overall effect, into `LeafWeights`."""

    # β = coding · γ, γ = membership · β, and the overall effects are shares · γ.
    coding: sparse.csr_array
    membership: sparse.csr_array
    shares: sparse.csr_array

    def on_leaves(self, weights: sparse.csr_array) -> LeafWeights:
        size = self.coding.shape[0]
        return LeafWeights(weights[:, :size] @ self.coding, weights[:, size:].toarray(), self.shares)

    def extended(self, beta: Floats) -> Floats:
        """β, and then the overall effects."""
        return np.append(beta, self.shares @ (self.membership @ beta))


def row_products(left: Table, right: Table) -> Floats:
    """Σ_j left_ij · right_ij."""
    if isinstance(left, np.ndarray):
        return np.einsum("ij,ij->i", left, right)
    return (left * right).sum(axis=1)
