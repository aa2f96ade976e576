"""The leverage of estimates that rest on a few of many groups, summed over those groups' rows alone.

Beside a second modifier every row counts in every estimate, so exact sums would take rows × groups steps. But
an item's effect draws on the other items only through the few coefficients that they share.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints, ratio
from orthopanel._base.compiled import kernel
from orthopanel.design.layout import Rows
from orthopanel.effects.weights import Weights

# A group is near an estimate if their squared correlation is above this, so that few can be.
_NEAR = 0.05
# An estimate rests on its near groups if those squared correlations add up to this. The other rows would move
# its effective clusters by a few percent, and upward, since they are spread over more clusters.
_ENOUGH = 0.98


def squared_correlations(
    weights: Weights, covariance: Floats, groups: list[Ints]
) -> Iterator[tuple[slice, Floats, list[Floats]]]:
    """Yield the squared correlations of all estimates with the groups' effects, in batches of estimates.

    `covariance` is the parameters' Σ. Each array in `groups` holds the row numbers in `weights` of one set of
    groups' effects. Each batch gives its slice of the estimates; their a′Σ, as estimates × parameters; and
    for each set, the squared correlations as groups × estimates.
    """

    def precisions(of: Weights) -> Iterator[tuple[slice, Floats, Floats]]:
        for place, products in of.products(covariance):
            variance = (of.own[place] * products).sum(axis=1)
            variance += (of.overall[place] * (of.shares @ products.T).T).sum(axis=1)
            yield place, products, ratio(np.ones(1), np.maximum(variance, 0.0))

    sets = [weights[rows] for rows in groups]
    of_sets = [np.concatenate([np.zeros(0), *(own for *_, own in precisions(each))]) for each in sets]
    for place, products, precision in precisions(weights):
        by_column = np.ascontiguousarray(products.T * np.sqrt(precision))
        squares = [
            (each.own @ by_column) ** 2 * own[:, None] for each, own in zip(sets, of_sets, strict=True)
        ]
        yield place, products, squares


def near_groups(squares: list[Floats], levels: list[Ints], shape: tuple[int, int]) -> Flags:
    """Flag the levels of one grouping that each estimate rests on, as estimates × levels (`shape`).

    For each treatment, `squares` has the squared correlations, and `levels` the level of each of their rows.
    An estimate that its near groups do not nearly explain gets no flag.
    """
    largest = np.zeros(shape[::-1])
    for each, own in zip(squares, levels, strict=True):
        largest[own] = np.maximum(largest[own], each)
    near = largest > _NEAR
    return (near & (largest.sum(axis=0, where=near) >= _ENOUGH)).T


@dataclass(frozen=True)
class NearbyInfluence:
    """The a′Ω̂ of some estimates, in the columns that the rows of their near groups have."""

    # Levels × estimates: the pairs that are near.
    pairs: sparse.csr_array
    # For each treatment, the column of V for the grouping's first level.
    starts: Ints
    # Pairs × treatments: in the level's own columns.
    own: Floats
    # All other columns, in their order, × estimates.
    shared: Floats

    def sum(
        self, cluster: Ints, clusters: int, rows: Rows, terms: Ints, weight: Floats
    ) -> tuple[Floats, Floats]:
        """Sum these estimates' leverage over one partition's rows.

        `cluster` has each row's code, and `terms` is a layout's `term_table`. Returns two tables, of which
        one is filled. If `clusters` is zero, each cluster must be a run of rows, and the first has Σ h and Σ
        h², as 2 × estimates. Otherwise the second has h, as `clusters` × estimates.
        """
        is_own = np.isin(terms[:, 2], self.starts)
        others = terms[~is_own]
        others[:, 2] -= self.pairs.shape[0] * np.searchsorted(self.starts, others[:, 2])
        pairs = self.pairs.indptr.astype(np.int64), self.pairs.indices.astype(np.int64)
        found = (terms[is_own], others), (self.own, self.shared)
        return _sum_nearby(cluster, clusters, rows.values, rows.codes, weight, pairs, *found)


@kernel
def _sum_nearby(
    cell: Ints,
    cells: int,
    values: Floats,
    codes: Ints,
    weight: Floats,
    pairs: tuple[Ints, Ints],
    terms: tuple[Ints, Ints],
    influence: tuple[Floats, Floats],
) -> tuple[Floats, Floats]:
    (pointers, estimates), (own_terms, others), (own, shared) = pairs, terms, influence
    level, first = codes[own_terms[0, 1]], 0
    moments, out = np.zeros((2, shared.shape[1])), np.zeros((max(cells, 1), shared.shape[1]))
    for row in range(len(cell)):
        for pair in range(pointers[level[row]], pointers[level[row] + 1]):
            estimate, total = estimates[pair], 0.0
            for k in range(len(own_terms)):
                total += values[own_terms[k, 0], row] * own[pair, k]
            for k in range(len(others)):
                total += values[others[k, 0], row] * shared[others[k, 2] + codes[others[k, 1], row], estimate]
            out[cell[row] if cells else 0, estimate] += (weight[row] * total) ** 2
        if cells == 0 and (row + 1 == len(cell) or cell[row + 1] != cell[row]):
            for member in range(first, row + 1):
                for pair in range(pointers[level[member]], pointers[level[member] + 1]):
                    estimate = estimates[pair]
                    moments[0, estimate] += out[0, estimate]
                    moments[1, estimate] += out[0, estimate] ** 2
                    out[0, estimate] = 0.0
            first = row + 1
    return moments, out
