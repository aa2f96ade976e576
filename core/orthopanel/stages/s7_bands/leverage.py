"""Measures how many clusters each estimate really rests on, and corrects its variance for that.

An estimate's error is a weighted sum of the rows' errors, in which row i has the weight w_i · a′Ω̂Z_i. A
cluster's leverage h is the sum of its rows' squared weights, and the effective number of clusters is

    G = (Σ_g h_g)² / Σ_g h_g²

Equal clusters give their own number, and one dominant cluster gives about 1.

Residuals are smaller than errors, so a clustered variance is too small: fitting one parameter removes about
the share 1 / G of it. An average of groups loses the shares that the groups' own parameters remove, each in
proportion to its squared correlation with the average. That matters when a group lies inside one cluster,
where its residuals sum to zero. The share that is retained, and G times that share as the degrees of freedom,
make the estimate's `Adjustment`.

`plan_leverage` chooses one of two classes. Both have `sum`, which runs on each partition, and `adjustment`,
which takes the totals.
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
    """Leverage where each leaf has parameters of its own, so that Ω̂ is block diagonal.

    No row is in two leaves. So h is summed only for each parameter, and an estimate's h is Σ_j a_j² · h_j.
    """

    # Ω̂, times any number that keeps its fourth powers in the range of floats.
    inverse: BlockDiagonal

    def sum(
        self, rows: MomentRows, terms: list[ScoreTerm], clusterings: list[Clustering], all_rows: int
    ) -> list[Any]:
        """Sum the leverage of one partition's rows. The lists add up over partitions, item by item.

        The first item is each parameter's h over all rows. One table of h, as parameters × clusters, follows
        for each clustering. `terms` are the moment's scores, and `all_rows` counts the rows of all
        partitions.
        """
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
        """Turn the totals of `sum` into each estimate's degrees of freedom and retained share of variance.

        `weights` holds each estimate's a. `noise` is N, the parameters' covariance if all errors were
        independent and of one variance. An estimate's squared correlation with a leaf's effect j is Σ_k
        a_k² · N_kj² / N_jj, over its own variance. Of two clusterings, the less favourable counts. The leaves
        serve as the groups, so `groups` is not used.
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
    """The leverage of some partitions under one clustering. `+` merges the clusters that they share."""

    # 2 × estimates: Σ h and Σ h² over the clusters that lie inside one partition.
    moments: Floats
    # The codes of the clusters that can span partitions, and their h so far, as clusters × estimates.
    keys: Ints
    open_clusters: Floats

    def __add__(self, other: "_ClusterLeverage") -> "_ClusterLeverage":
        keys = np.concatenate([self.keys, other.keys])
        place, firsts = first_rows(keys)
        total = np.pad(self.open_clusters, ((0, len(firsts) - len(self.keys)), (0, 0)))
        total[place[len(self.keys) :]] += other.open_clusters
        return _ClusterLeverage(self.moments + other.moments, keys[firsts], total)

    def effective_clusters(self) -> Floats:
        """Each estimate's G, once all partitions are added."""
        total = self.moments[0] + self.open_clusters.sum(axis=0)
        return ratio(total**2, self.moments[1] + (self.open_clusters**2).sum(axis=0))


@dataclass(frozen=True)
class LeverageByRows:
    """Leverage where Ω̂ is a full matrix. Any row can count in any estimate, so each has its own sums."""

    # (Columns of V, then any time cells that span groups) × estimates: each estimate's a′Ω̂, on any scale.
    influence: Floats
    # With many groups, the estimates that rest on a few of them are here, and not in `influence`. `order`
    # gives the row numbers of the estimates in `influence`, and then of those in `nearby`.
    nearby: NearbyInfluence | None = None
    order: Ints | None = None

    def sum(
        self, rows: MomentRows, terms: list[ScoreTerm], clusterings: list[Clustering], all_rows: int
    ) -> list[Any]:
        """Sum the leverage of one partition's rows, into a `_ClusterLeverage` for each clustering."""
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
        """Turn the totals of `sum` into each estimate's degrees of freedom and retained share of variance.

        `weights` and `noise` are as in `LeverageByLeaves.adjustment`. Each array in `groups` holds the row
        numbers in `weights` of the effects of one set of disjoint groups. An estimate loses the largest of
        its own 1 / G and the shares that each set removes.
        """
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
    """Choose how to sum the leverage of the estimates in `weights`: by leaves, or row by row.

    `inverse` is Ω̂, and `time` holds any time effects that span groups. `groups` is as in
    `LeverageByRows.adjustment`. G does not depend on the scale of h, so each estimate's weights are scaled to
    about one, which keeps their fourth powers in the range of floats.
    """
    scale = np.sqrt(np.abs(inverse.diagonal()))
    if moment.by_leaves:
        return LeverageByLeaves(inverse / scale.max())
    per_scale = ratio(np.ones(1), scale)

    def influence_of(products: Floats) -> Floats:
        influence = products.T / np.maximum(np.abs(products * per_scale).max(axis=1), 1e-300)
        return np.vstack([influence, -time.of_instruments(influence)]) if time else influence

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
    """Plan the sums where `grouping` has many levels, but Ω̂ is a full matrix.

    An estimate that rests on a few levels is summed over their rows alone, as `nearby` explains, and the
    others over all rows. `influence_of` turns some estimates' a′Ω̂ into columns of
    `LeverageByRows.influence`.
    """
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
    """The adjustment of estimates with G effective `clusters`, whose variance loses the share `loss`."""
    retained = np.maximum(1 - loss, 0.0)
    return Adjustment(clusters * retained, retained, np.ones(len(clusters)))


def _alike_rows_merged(
    sizes: list[int], rows: Rows, cluster: Ints, weight: Floats
) -> tuple[Rows, Ints, Floats]:
    """Shorten the rows without changing any cluster's h. This only saves time.

    Rows that share a cluster and every factor's level enter h only through Σ w² · x x′, for their one or two
    variables x. So the columns of that matrix's Cholesky factor can replace them. `sizes` has each factor's
    number of levels. Returns the new rows, their clusters and their weights; or the old ones, if they are
    fewer.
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
    """Add each row's squared weight in each estimate to the h of its cluster, whose code is in `cell`.

    `values` and `codes` are those of `Rows`, and `terms` is a layout's `term_table`. Returns two tables, of
    which one is filled. If `cells` is zero, each cluster must be a run of rows, and the first table has Σ h
    and Σ h², as 2 × estimates. Otherwise the second has h, as `cells` × estimates.
    """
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
