"""Sums of the scores w·V·u over clusters, and how evenly the clusters share each estimate."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel.arrays import Floats, Ints
from orthopanel.compiled import kernel
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.products import cells_of, dense_products, group_sums


@dataclass(frozen=True)
class Scores:
    """Clusters × columns with each cluster's key; or, where rows are the clusters, Σ s s′ itself."""

    keys: Ints
    sums: sparse.csr_array | None
    products: Floats | None = None

    def __add__(self, other: "Scores") -> "Scores":
        if self.products is not None and other.products is not None:
            return Scores(self.keys, None, self.products + other.products)
        keys, gather = _merge_keys(self.keys, other.keys)
        return Scores(keys, gather @ sparse.vstack([self.sums, other.sums], format="csr"))

    def sandwich(self, bread: Floats, active: Ints) -> Floats:
        """bread · Σ s s′ · bread′, over the active columns."""
        if self.sums is None:
            assert self.products is not None
            return bread @ self.products[np.ix_(active, active)] @ bread.T
        sums = self.sums[:, active]
        if sums.shape[0] < len(active):
            influence = sums @ bread.T
            return influence.T @ influence
        meat = (
            sums.toarray().T @ sums.toarray()
            if sums.nnz > 0.1 * np.prod(sums.shape)
            else (sums.T @ sums).toarray()
        )
        return bread @ meat @ bread.T


def cluster_scores(layout: Layout, rows: Rows, weighted_errors: Floats, cluster: Ints | None) -> Scores:
    if cluster is None:
        return Scores(np.zeros(0, dtype=np.int64), None, dense_products(layout, rows, weighted_errors**2))
    cell, keys = _number(cluster)
    return Scores(keys, group_sums(layout, rows, weighted_errors, cell, len(keys)))


@dataclass(frozen=True)
class Leverage:
    """For each estimate, h_g = Σ over cluster g of (the weight the estimate gives a row's error)²."""

    # Σ h and Σ h² over the clusters that are complete; then h itself for those that span partitions.
    total: Floats
    squares: Floats
    keys: Ints
    open_clusters: Floats

    def __add__(self, other: "Leverage") -> "Leverage":
        keys, gather = _merge_keys(self.keys, other.keys)
        merged = gather @ np.vstack([self.open_clusters, other.open_clusters])
        return Leverage(self.total + other.total, self.squares + other.squares, keys, merged)

    def effective_clusters(self) -> Floats:
        """(Σ h)² / Σ h²: the number of equal clusters that would say as much."""
        total = self.total + self.open_clusters.sum(axis=0)
        squares = self.squares + (self.open_clusters**2).sum(axis=0)
        return np.divide(total**2, squares, out=np.zeros(len(total)), where=squares > 0)


def cluster_leverage(
    layout: Layout, rows: Rows, weight: Floats | None, influence: Floats, cluster: Ints, complete: bool
) -> Leverage:
    """`influence` is columns × estimates. `complete` clusters lie in this partition, in runs of rows."""
    cell, keys = (cluster.astype(np.int32), np.zeros(0, dtype=np.int64)) if complete else _number(cluster)
    # The last term is the outcome's residual.
    terms = layout.term_table()[:-1]
    weight = np.ones(len(cell)) if weight is None else weight
    if len(set(terms[:, 0].tolist())) == 1:
        rows, cell, weight = _alike_rows_merged(layout, rows, cell, weight)
    count = influence.shape[1]
    out, moments = np.zeros((1 if complete else len(keys), count)), np.zeros((2, count))

    _add_leverage(
        out,
        moments,
        cell,
        complete,
        rows.values,
        rows.codes,
        terms,
        weight,
        influence,
        np.empty(count),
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


def _number(cluster: Ints) -> tuple[Ints, Ints]:
    return cells_of(cluster, int(cluster.max()) + 1, np.zeros(len(cluster), dtype=np.int32), 1)


def _merge_keys(first: Ints, second: Ints) -> tuple[Ints, sparse.csr_array]:
    keys, place = np.unique(np.concatenate([first, second]), return_inverse=True)
    return keys, sparse.csr_array(
        (np.ones(len(place)), (place, np.arange(len(place)))), shape=(len(keys), len(place))
    )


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
