"""Sums of the moment's scores over clusters."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.moment import MomentRows
from orthopanel.design.products import cells_of, group_sums


@dataclass(frozen=True)
class Scores:
    """Clusters × columns with each cluster's key; or, where rows are the clusters, Σ s s′ itself."""

    keys: Ints
    sums: sparse.csr_array | None
    products: Floats | None = None

    def __add__(self, other: "Scores") -> "Scores":
        if self.products is not None and other.products is not None:
            return Scores(self.keys, None, self.products + other.products)
        keys, gather = merge_keys(self.keys, other.keys)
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
    return cells_of(cluster, int(cluster.max()) + 1, np.zeros(len(cluster), dtype=np.int32), 1)


def merge_keys(first: Ints, second: Ints) -> tuple[Ints, sparse.csr_array]:
    """The keys of both, and the matrix that adds their stacked rows up by key."""
    keys, place = np.unique(np.concatenate([first, second]), return_inverse=True)
    return keys, sparse.csr_array(
        (np.ones(len(place)), (place, np.arange(len(place)))), shape=(len(keys), len(place))
    )
