"""How evenly the clusters share each estimate, and what fitting it takes out of their scores."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel._base.compiled import kernel
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.moment import MomentRows
from orthopanel.effects.adjustment import Adjustment
from orthopanel.stages.s7_bands.variance.scores import add_by_key, number_clusters


@dataclass(frozen=True)
class Leverage:
    """For each estimate, h_g = Σ over cluster g of (the weight the estimate gives a row's error)²."""

    # Σ h and Σ h² over the clusters that are complete; then h itself for those that span partitions.
    total: Floats
    squares: Floats
    keys: Ints
    open_clusters: Floats

    def __add__(self, other: "Leverage") -> "Leverage":
        keys, merged = add_by_key(self.keys, self.open_clusters, other.keys, other.open_clusters)
        return Leverage(self.total + other.total, self.squares + other.squares, keys, merged)

    def effective_clusters(self) -> Floats:
        """(Σ h)² / Σ h²: the number of equal clusters that would say as much."""
        total = self.total + self.open_clusters.sum(axis=0)
        squares = self.squares + (self.open_clusters**2).sum(axis=0)
        return np.divide(total**2, squares, out=np.zeros(len(total)), where=squares > 0)


def cluster_leverage(moment: MomentRows, influence: Floats, cluster: Ints, complete: bool) -> Leverage:
    """h_g = Σ over cluster g of (w · V′ influence)², where `influence` is columns of V × estimates.

    `complete` clusters lie in this partition, in runs of rows.
    """
    no_keys = np.zeros(0, dtype=np.int64)
    cell, keys = (cluster.astype(np.int32), no_keys) if complete else number_clusters(cluster)
    layout, rows, weight = moment.layout, moment.rows, moment.arrays.weighted(np.ones(len(cell)))
    terms = moment.regressor_terms()
    if len(set(terms[:, 0].tolist())) == 1:
        rows, cell, weight = _alike_rows_merged(layout, rows, cell, weight)
    count = influence.shape[1]
    out, moments = np.zeros((1 if complete else len(keys), count)), np.zeros((2, count))
    _add_leverage(
        out, moments, cell, complete, rows.values, rows.codes, terms, weight, influence, np.empty(count)
    )
    return Leverage(moments[0], moments[1], keys, out[: len(keys)])


def _alike_rows_merged(
    layout: Layout, rows: Rows, cluster: Ints, weight: Floats
) -> tuple[Rows, Ints, Floats]:
    """With one treatment and only groups, the rows of a cluster and group differ just in scale: one row
    with the root of their sum of squares has the same leverage."""
    cell, count = cluster, int(cluster.max()) + 1
    for codes, factor in zip(rows.codes[1:], layout.factors[1:], strict=True):
        cell, keys = cells_of(cell, count, codes, factor.size)
        count = len(keys)
    member = np.full(count, -1)
    member[cell] = np.arange(len(cell))
    squares = np.bincount(cell, (weight * rows.values[0]) ** 2, count)[member >= 0]
    member = member[member >= 0]
    merged = rows.take(member)
    merged.values[0] = np.sqrt(squares)
    return merged, cluster[member], np.ones(len(member))


def measure_adjustment(
    clusters: Floats, functionals: sparse.csr_array, influence: Floats, groupings: list[Ints]
) -> Adjustment:
    """From each estimate's effective number of clusters G, and `influence` = functionals · Ω̂.

    A lone parameter takes the share 1 / G of its scores. An estimate that averages groups loses what each
    group's own parameter takes, in proportion to its squared correlation with that group's effect. This
    is what keeps the overall error honest when groups lie inside single clusters. `groupings` lists, for
    each set of disjoint groups, the rows that are their effects.
    """
    own_loss = np.divide(1.0, clusters, out=np.ones(len(clusters)), where=clusters > 0)
    variance = (functionals * influence).sum(axis=1)
    precision = np.divide(1.0, variance, out=np.zeros(len(variance)), where=variance > 0)
    loss = own_loss
    for rows in groupings:
        squared_correlation = (functionals[rows] @ influence.T) ** 2 * precision[rows, None] * precision
        loss = np.maximum(
            loss, own_loss[rows] @ squared_correlation / np.maximum(squared_correlation.sum(axis=0), 1.0)
        )
    retained = np.maximum(1 - loss, 0.0)
    return Adjustment(clusters * retained, retained, np.ones(len(clusters)))


@kernel
def _add_leverage(
    out: Floats,
    moments: Floats,
    cell: Ints,
    complete: bool,
    values: Floats,
    codes: Ints,
    terms: Ints,
    weight: Floats,
    influence: Floats,
    scratch: Floats,
) -> None:
    count = np.uint64(len(scratch))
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
