"""Cross-products of columns from which local unit effects, and then time effects, are removed.

Both are removed over all rows, whatever the folds. Only the slopes are cross-fitted.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel.design.blocks import BlockSums, sum_blocks
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.products import group_sums
from orthopanel.design.windows import Spells
from orthopanel.solvers.gram import DENSE_SHARE
from orthopanel.solvers.least_squares import NEGLIGIBLE


def spell_means(layout: Layout, rows: Rows, spells: Spells) -> list[sparse.csr_array]:
    """For each of the spells' shapes, spells × columns: the mean of shape · x."""
    codes, shares = spells.codes(), spells.each_row(1 / spells.weights())
    weight = shares if spells.weight is None else shares * spells.weight
    return [group_sums(layout, rows, weight * shape, codes, len(spells.starts)) for shape in spells.shapes()]


@dataclass(frozen=True)
class SpellMeans:
    """The spells' means of the columns that they have, from which any equation's effects follow."""

    spells: Spells
    columns: Ints
    means: list[sparse.csr_array]

    @classmethod
    def of(cls, layout: Layout, rows: Rows, spells: Spells) -> "SpellMeans":
        means = spell_means(layout, rows, spells)
        columns = cells_of(means[0].indices, layout.size)[1]
        return cls(spells, columns, [each[:, columns] for each in means])

    def values(self, target: int, coefficients: Floats, fold: Ints) -> Floats:
        """Each row's ξ: its spell's mean, or line, of the target less x′θ, at the θ of the row's fold."""
        spells, weights = self.spells, (self.columns == target)[:, None] - coefficients.T[self.columns]
        place = spells.each_row(np.arange(len(spells.starts)) * len(coefficients)) + fold
        levels, *slopes = ((means @ weights).take(place) for means in self.means)
        return levels if spells.trend is None else levels + slopes[0] * spells.trend


def within_matrix(layout: Layout, rows: Rows, spells: Spells) -> sparse.csr_array:
    """The rows written out, less their local effects."""
    pairs = zip(spells.shapes(), spell_means(layout, rows, spells), strict=True)
    return layout.matrix(rows) - sum(
        sparse.diags_array(shape) @ means[spells.codes()] for shape, means in pairs
    )


def sum_local_blocks(
    layout: Layout, rows: Rows, spells: Spells, block: Ints, blocks: int, keep_rows: bool
) -> BlockSums:
    """For each block, Σ w x̃ x̃′, where x̃ is x less its local effect over the rows of all blocks."""
    weight = np.ones(len(block)) if spells.weight is None else spells.weight
    # An indicator that is constant in every spell can be multiplied in afterwards.
    is_steady = (rows.codes == spells.each_row(rows.codes[:, spells.starts])).all()
    summed = Rows(spells.within(rows.values), rows.codes) if is_steady else rows
    sums = sum_blocks(layout, summed, spells.weight, block, blocks, None, keep_rows)
    if not is_steady and sums.products is None:
        sums = replace(sums, rows=sparse.diags_array(np.sqrt(weight)) @ within_matrix(layout, rows, spells))
    elif not is_steady:
        sums = replace(
            sums, products=sums.products - _of_effects(layout, rows, spells, weight, block, blocks)
        )
    absorbed = np.bincount(block, spells.each_row(spells.parameters() / spells.lengths), blocks)
    return replace(sums, totals=np.column_stack([sums.totals[:, :3], absorbed]))


def _of_effects(
    layout: Layout, rows: Rows, spells: Spells, weight: Floats, block: Ints, blocks: int
) -> sparse.csr_array:
    """For each block, H′M + M′H: what local effects add to Σ w x x′.

    M holds each spell's means of shape · x, and H its Σ w · shape · (x − ½ its local effect) in that block.
    """
    piece, keys = cells_of(spells.codes(), len(spells.starts), block, blocks)
    shapes, means = spells.shapes(), [each[keys // blocks] for each in spell_means(layout, rows, spells)]
    halves = []
    for shape in shapes:
        overlaps = (sparse.diags_array(np.bincount(piece, weight * shape * other)) for other in shapes)
        effects = sum(overlap @ each for overlap, each in zip(overlaps, means, strict=True))
        halves.append(group_sums(layout, rows, weight * shape, piece, len(keys)) - 0.5 * effects)
    all_halves, all_means = sparse.vstack(halves, format="csr"), sparse.vstack(means, format="csr")
    is_dense, products = all_means.nnz > DENSE_SHARE * np.prod(all_means.shape), []
    for chosen in (np.flatnonzero(np.tile(keys % blocks == each, len(shapes))) for each in range(blocks)):
        left, right = all_halves[chosen], all_means[chosen]
        half = left.toarray().T @ right.toarray() if is_dense else left.T @ right
        products.append(sparse.csr_array(half + half.T))
    by_column = np.arange(blocks * layout.size).reshape(blocks, -1).T.ravel()
    return sparse.vstack(products, format="csr")[by_column]


def without_time_effects(sums: BlockSums, dummies: Ints) -> BlockSums:
    """Finds every column's time effects, τ = (D′D)⁺ D′X, where D and X are already free of unit effects.

    D′D ties two time cells only through a spell that holds both, so it is solved in independent pieces.
    """
    from scipy.sparse.csgraph import connected_components

    assert sums.magnitudes is not None
    everything, size = np.ones(sums.blocks, dtype=bool), sums.magnitudes.shape[1]
    if sums.products is None:
        whole = sums.rows_of(everything)
        products = sparse.csr_array(whole[:, dummies].T @ whole)
    else:
        products = sparse.csr_array(sums.products_of(everything)[dummies])
    scale = np.sqrt(sums.magnitudes[:, dummies].sum(axis=0))
    ties, others = products[:, dummies], np.setdiff1d(np.arange(size), dummies)
    across, piece = products[:, others], connected_components(ties, directed=False)[1]
    places, values = [], []
    for members in np.split(np.argsort(piece, kind="stable"), np.cumsum(np.bincount(piece))[:-1]):
        scaling, right = np.outer(scale[members], scale[members]), across[members]
        inverse = (
            linalg.pinvh(ties[members][:, members].toarray() / scaling, atol=NEGLIGIBLE, rtol=0) / scaling
        )
        touched = np.unique(right.indices)
        values.append((inverse @ right[:, touched].toarray()).ravel())
        places.append([np.repeat(dummies[members], len(touched)), np.tile(others[touched], len(members))])
    effects = sparse.csr_array((np.concatenate(values), tuple(np.hstack(places))), shape=(size, size))
    return replace(sums, time_effects=effects)
