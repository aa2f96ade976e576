"""How many clusters each estimate really rests on, and what fitting it takes out of their scores.

    h_g = Σ over cluster g of (the weight that the estimate gives a row's error)²,     G = (Σ h)² / Σ h²

G is the number of equal clusters that would say as much. A lone parameter takes the share 1 / G of its
scores. An estimate that averages groups loses what each group's own parameter takes, in proportion to its
squared correlation with that group's effect. That keeps the overall error honest when groups lie inside
single clusters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, ratio
from orthopanel._base.cells import cells_of, first_rows
from orthopanel._base.compiled import kernel
from orthopanel.data.columns.groupings import Grouping
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.influence import Influence, TimeTerms
from orthopanel.design.layout import Rows
from orthopanel.design.moment import Moment, MomentRows
from orthopanel.design.products import grouped_products
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.weights import Weights, row_products
from orthopanel.stages.s7_bands.nearby import NearbyInfluence, near_groups, squared_correlations
from orthopanel.stages.s7_bands.scores import Clustering, ScoreTerm


@dataclass(frozen=True)
class LeverageByLeaves:
    """No row is in two leaves, so an estimate's h is Σ weight² · its parameters' own h."""

    # Ω̂, times any number that keeps its fourth powers in the range of floats.
    inverse: BlockDiagonal

    def sum(
        self, rows: MomentRows, terms: list[ScoreTerm], clusterings: list[Clustering], all_rows: int
    ) -> list[Any]:
        """One partition's Σ h for each parameter, and then its h under each clustering."""
        leaf, squares, terms = terms[0].level, [], terms[: self.inverse.blocks.shape[1]]
        for term, entries in zip(terms, self.inverse.blocks.transpose(1, 2, 0), strict=True):
            weight = np.sum(
                [entry.take(leaf) * each.instrument for entry, each in zip(entries, terms, strict=True)],
                axis=0,
            )
            squares.append(ScoreTerm(weight, rows.arrays.weighted(weight), leaf, term.levels, term.start))
        total = np.concatenate([np.bincount(leaf, each.error**2, each.levels) for each in squares])
        return [total, *(each.sum(rows.arrays, squares, self.inverse.size, all_rows) for each in clusterings)]

    def adjustment(
        self,
        sums: list[Any],
        clusterings: list[Clustering],
        weights: Weights,
        noise: BlockDiagonal,
        groups: list[Ints],
    ) -> Adjustment:
        """An estimate's squared correlation with a leaf's effect j is weight² · N_kj² / N_jj / its variance.

        N is `noise`: the parameters' covariance if all errors were alike.
        """
        (total, *totals), (cells, width, _), squares = sums, noise.blocks.shape, weights.squared()
        same = Influence(BlockDiagonal(np.broadcast_to(np.eye(width), noise.blocks.shape)), 1.0)
        tables = (each.roots(own, same)[0] for each, own in zip(clusterings, totals, strict=True))
        found = [(squares.squares(table), row_products(table, table)) for table in tables]
        of_estimates, of_parameters = (np.max(each, axis=0) for each in zip(*found, strict=True))
        clusters, variances = ratio(squares.times(total) ** 2, of_estimates), noise.diagonal()
        loss, variance = ratio(np.ones(len(clusters)), clusters, 1.0), squares.times(variances)
        for j, lost in enumerate((ratio(ratio(of_parameters, total**2), variances)).reshape(width, cells)):
            loss = np.maximum(
                loss, ratio(squares.times((noise.blocks[:, :, j].T ** 2 * lost).ravel()), variance)
            )
        return _adjustment(clusters, loss)


@dataclass(frozen=True)
class _ClusterLeverage:
    # For each estimate: Σ h and Σ h² over the clusters that lie inside one partition.
    moments: Floats
    # The other clusters, and their h.
    keys: Ints
    open_clusters: Floats

    def __add__(self, other: "_ClusterLeverage") -> "_ClusterLeverage":
        keys = np.concatenate([self.keys, other.keys])
        place, firsts = first_rows(keys)
        total = np.pad(self.open_clusters, ((0, len(firsts) - len(self.keys)), (0, 0)))
        total[place[len(self.keys) :]] += other.open_clusters
        return _ClusterLeverage(self.moments + other.moments, keys[firsts], total)

    def effective_clusters(self) -> Floats:
        total = self.moments[0] + self.open_clusters.sum(axis=0)
        return ratio(total**2, self.moments[1] + (self.open_clusters**2).sum(axis=0))


@dataclass(frozen=True)
class LeverageByRows:
    """Every row can count in every estimate, so each estimate's h is summed on its own."""

    # (Columns of V, then any time cells that span groups) × estimates: each one's a′Ω̂, on any scale.
    influence: Floats
    # With many groups, the estimates that rest on a few of them. `order` lists the others, and then those.
    nearby: NearbyInfluence | None = None
    order: Ints | None = None

    def sum(
        self, rows: MomentRows, terms: list[ScoreTerm], clusterings: list[Clustering], all_rows: int
    ) -> list[Any]:
        """One partition's sums under each clustering."""
        found, table, columns = (
            [],
            rows.layout.term_table()[:-1],
            Rows(rows.rows.values[:-1], rows.rows.codes),
        )
        sizes = [each.size for each in rows.layout.factors]
        if time := rows.time:
            table = np.vstack([table, [len(columns.values), len(sizes), rows.layout.size - 1]])
            columns = Rows(
                np.vstack([columns.values, time.indicator]), np.vstack([columns.codes, time.cells.cell])
            )
            sizes.append(time.count)
        for (dimension,) in (each.dimensions for each in clusterings):
            codes: Ints = dimension.codes(rows.arrays).astype(np.int32)
            keys: Ints = np.zeros(0, dtype=np.int64)
            if not dimension.within_partitions:
                codes, keys = cells_of(codes, int(codes.max()) + 1)
            values, weight = columns, rows.arrays.weighted(np.ones(len(codes)))
            if len(values.values) <= 2:
                values, codes, weight = _alike_rows_merged(sizes, values, codes, weight)
            moments, own = _sum_leverage(
                codes, len(keys), values.values, values.codes, table, weight, self.influence
            )
            if self.nearby:
                near = self.nearby.sum(codes, len(keys), values, table, weight)
                moments, own = np.hstack([moments, near[0]]), np.hstack([own, near[1]])
            found.append(_ClusterLeverage(moments, keys, own[: len(keys)]))
        return found

    def adjustment(
        self,
        sums: list[Any],
        clusterings: list[Clustering],
        weights: Weights,
        noise: BlockDiagonal,
        groups: list[Ints],
    ) -> Adjustment:
        """`groups` lists, for each set of disjoint groups, the estimates that are their effects."""
        clusters = np.min([each.effective_clusters() for each in sums], axis=0)
        clusters = clusters if self.order is None else clusters[np.argsort(self.order)]
        own_loss = ratio(np.ones(len(clusters)), clusters, 1.0)
        loss = own_loss.copy()
        for place, _, of_sets in squared_correlations(weights, noise.blocks[0], groups):
            for rows, squares in zip(groups, of_sets, strict=True):
                shared = own_loss[rows] @ squares / np.maximum(squares.sum(axis=0), 1.0)
                loss[place] = np.maximum(loss[place], shared)
        return _adjustment(clusters, loss)


def plan_leverage(
    moment: Moment, inverse: BlockDiagonal, time: TimeTerms | None, weights: Weights, groups: list[Ints]
) -> LeverageByLeaves | LeverageByRows:
    """The way to sum h that suits Ω̂. Only shares of h matter, so the weights are scaled to about one."""
    scale = np.sqrt(np.abs(inverse.diagonal()))
    if moment.by_leaves:
        return LeverageByLeaves(inverse / scale.max())
    per_scale = ratio(np.ones(1), scale)

    def influence_of(products: Floats) -> Floats:
        influence = products.T / np.maximum(np.abs(products * per_scale).max(axis=1), 1e-300)
        return np.vstack([influence, -(time.of_instruments @ influence)]) if time else influence

    # With instruments Ω̂ is no covariance, and so does not tell which groups an estimate rests on.
    if moment.large_grouping and not moment.instruments:
        return _split_by_reach(moment, moment.large_grouping, inverse, weights, groups, influence_of)
    pieces = [influence_of(each) for _, each in weights.products(inverse.blocks[0])]
    return LeverageByRows(np.ascontiguousarray(np.hstack(pieces)))


def _split_by_reach(
    moment: Moment,
    grouping: Grouping,
    inverse: BlockDiagonal,
    weights: Weights,
    groups: list[Ints],
    influence_of: Callable[[Floats], Floats],
) -> LeverageByRows:
    """Keeps the whole influence only of the estimates that rest on many of the grouping's levels."""
    modifiers, levels = moment.modifiers, np.arange(grouping.size)
    first = modifiers.starts[grouping.name]
    starts = first + modifiers.size * np.arange(len(moment.position))
    places = [(rows, rows % modifiers.first_continuous - first) for rows in groups]
    sets = [(rows, own) for rows, own in places if len(rows) and 0 <= own[0] < grouping.size]
    is_local, wide, pairs, own, shared = [], [], [], [], []
    for _, products, squares in squared_correlations(weights, inverse.blocks[0], [rows for rows, _ in sets]):
        near = near_groups(squares, [each for _, each in sets], (len(products), grouping.size))
        influence, local = influence_of(products), near.any(axis=1)
        estimate, level = np.nonzero(near)
        is_local.append(local)
        wide.append(influence[:, ~local])
        pairs.append(sparse.csr_array(near[local]))
        own.append(influence[starts + level[:, None], estimate[:, None]])
        shared.append(np.delete(influence, np.add.outer(starts, levels).ravel(), axis=0)[:, local])
    by_estimate = sparse.vstack(pairs, format="csr")
    by_level = np.argsort(by_estimate.indices, kind="stable")
    nearby = NearbyInfluence(
        by_estimate.T.tocsr(), starts, np.vstack(own)[by_level], np.ascontiguousarray(np.hstack(shared))
    )
    order = np.argsort(np.concatenate(is_local), kind="stable")
    return LeverageByRows(np.ascontiguousarray(np.hstack(wide)), nearby, order)


def _adjustment(clusters: Floats, loss: Floats) -> Adjustment:
    retained = np.maximum(1 - loss, 0.0)
    return Adjustment(clusters * retained, retained, np.ones(len(clusters)))


def _alike_rows_merged(
    sizes: list[int], rows: Rows, cluster: Ints, weight: Floats
) -> tuple[Rows, Ints, Floats]:
    """Replaces the rows that share a cluster and all codes by one row for each variable, with the same h.

    Those are the columns of a root of their Σ w² · x x′. `sizes` are the factors'.
    """
    cell, count, width = cluster, int(cluster.max()) + 1, len(rows.values)
    for codes, size in zip(rows.codes[1:], sizes[1:], strict=True):
        cell, keys = cells_of(cell, count, codes, size)
        count = len(keys)
    if width * count > len(cell):
        return rows, cluster, weight
    member = np.full(count, -1)
    member[cell] = np.arange(len(cell))
    products = grouped_products(rows.values, weight**2, cell, count)[member >= 0]
    # Cholesky's factor, of one or two variables.
    roots = np.zeros((width, len(products), width))
    roots[:, :, 0] = ratio(products[:, 0].T, np.sqrt(products[:, 0, 0]))
    roots[1:, :, -1] = np.sqrt(np.maximum(products[:, -1, -1] - roots[-1, :, 0] ** 2, 0.0))
    member = member[member >= 0].repeat(width)
    return (
        Rows(roots.reshape(width, -1), rows.codes.take(member, axis=1)),
        cluster[member],
        np.ones(len(member)),
    )


@kernel
def _sum_leverage(
    cell: Ints, cells: int, values: Floats, codes: Ints, terms: Ints, weight: Floats, influence: Floats
) -> tuple[Floats, Floats]:
    """Σ h and Σ h² over clusters that come in runs of rows, if `cells` is zero; or else each cluster's h."""
    count, complete = np.uint64(influence.shape[1]), cells == 0
    moments, scratch = np.zeros((2, influence.shape[1])), np.zeros(influence.shape[1])
    out = np.zeros((max(cells, 1), influence.shape[1]))
    for row in range(len(cell)):
        for term in range(len(terms)):
            value = values[terms[term, 0], row] * weight[row]
            column = np.uint64(terms[term, 2] + codes[terms[term, 1], row])
            if term == 0:
                for j in range(count):
                    scratch[j] = value * influence[column, j]
            else:
                for j in range(count):
                    scratch[j] += value * influence[column, j]
        place = np.uint64(0 if complete else cell[row])
        for j in range(count):
            out[place, j] += scratch[j] * scratch[j]
        if complete and (row + 1 == len(cell) or cell[row + 1] != cell[row]):
            for j in range(count):
                moments[0, j] += out[0, j]
                moments[1, j] += out[0, j] * out[0, j]
                out[0, j] = 0.0
    return moments, out
