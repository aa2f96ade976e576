"""Sums of the moment's scores over clusters."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import cells_of, first_rows
from orthopanel.design.moment import MomentRows
from orthopanel.design.products import group_sums


@dataclass(frozen=True)
class Scores:
    """Clusters × columns with each cluster's key; or, where rows are the clusters, Σ s s′ itself."""

    keys: Ints
    sums: sparse.csr_array | None
    products: Floats | None = None

    def __add__(self, other: "Scores") -> "Scores":
        if self.products is not None and other.products is not None:
            return Scores(self.keys, None, self.products + other.products)
        keys, place = np.unique(np.concatenate([self.keys, other.keys]), return_inverse=True)
        entries = np.ones(len(place)), (place, np.arange(len(place)))
        gather = sparse.csr_array(entries, shape=(len(keys), len(place)))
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


def cluster_scores(rows: MomentRows, residuals: Floats, cluster: Ints | None) -> Scores:
    """s = Σ ψ over each cluster's rows. Without `cluster`, each row is its own."""
    if cluster is None:
        return Scores(np.zeros(0, dtype=np.int64), None, rows.score_products(residuals))
    cell, keys = number_clusters(cluster)
    return Scores(keys, group_sums(rows.layout, rows.rows, rows.arrays.weighted(residuals), cell, len(keys)))


def number_clusters(cluster: Ints) -> tuple[Ints, Ints]:
    """Each row's cluster, counted from zero, and each of those clusters' keys."""
    return cells_of(cluster, int(cluster.max()) + 1)


def add_by_key(keys: Ints, rows: Floats, other_keys: Ints, other_rows: Floats) -> tuple[Ints, Floats]:
    """The sum of two tables that have one row for each of their keys."""
    both = np.concatenate([keys, other_keys])
    place, firsts = first_rows(both)
    total = np.concatenate([rows, np.zeros((len(firsts) - len(keys), rows.shape[1]))])
    total[place[len(keys) :]] += other_rows
    return both[firsts], total
