"""Sums over clusters of each leaf's scores, and of their leverage.

z = w · (Σ w · ZV′)⁻¹ Z over the row's leaf     the weight that γ̂ gives a row's error
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import add_rows_to, cells_of
from orthopanel.design.clusters import Dimension
from orthopanel.design.leaves import Leaves
from orthopanel.design.moment import MomentRows, ResidualPartition
from orthopanel.effects.leaf_weights import Table
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s7_bands.variance.scores import number_clusters
from orthopanel.stages.s7_bands.variance.sums import ScorePass, ScoreSums
from orthopanel.stages.s7_bands.variance.time_dependence import sum_shifted

# Up to this many cells for each row, a dense table is smaller and quicker than a sparse one.
_DENSE_CELLS = 3


@dataclass(frozen=True)
class Entries:
    """Sums for the pairs of a leaf and a cluster that one partition has."""

    leaf: Ints
    cluster: Ints
    # Treatments × pairs × the sums of each.
    sums: Floats


@dataclass
class TableBuilder:
    """Adds up partitions' entries as (treatments · leaves) × (clusters · sums of each)."""

    treatments: int
    leaves: int
    clusters: int
    width: int
    rows: int
    # A table that is no longer needed, to be written over: fresh memory is slow to touch.
    spare: Table | None = None
    _dense: Floats | None = None
    _pieces: list[Entries] = field(default_factory=list)

    def add(self, entries: Entries) -> None:
        if self.leaves * self.clusters > _DENSE_CELLS * self.rows:
            self._pieces.append(entries)
            return
        if self._dense is None:
            shape = self.treatments, self.leaves * self.clusters, self.width
            size, spare = math.prod(shape), self.spare
            room = (
                spare.reshape(-1) if isinstance(spare, np.ndarray) and spare.size >= size else np.empty(size)
            )
            self._dense = room[:size].reshape(shape)
            self._dense.fill(0.0)
        places = entries.leaf * self.clusters + entries.cluster
        for totals, sums in zip(self._dense, entries.sums, strict=True):
            add_rows_to(totals, places, np.ascontiguousarray(sums, dtype=np.float64))

    def table(self) -> Table:
        shape = self.treatments * self.leaves, self.clusters * self.width
        if self._dense is not None:
            return self._dense.reshape(shape)
        leaf, cluster = (
            np.concatenate([getattr(each, name) for each in self._pieces]) for name in ("leaf", "cluster")
        )
        sums = np.concatenate([each.sums for each in self._pieces], axis=1)
        rows = leaf[:, None] + self.leaves * np.arange(self.treatments)[:, None, None]
        places = np.broadcast_arrays(rows, cluster[:, None] * self.width + np.arange(self.width))
        return sparse.csr_array((sums.ravel(), tuple(each.ravel() for each in places)), shape)


@dataclass(frozen=True)
class LeafSums:
    # Σ z·U and Σ z² by cluster. Where clusters lie inside leaves, each leaf is the only cluster of its row:
    # it holds Σ s s′ with each treatment, and Σ h and Σ h².
    scores: Entries
    leverage: Entries
    clusters: Ints
    period_scores: Entries | None
    checks: ScoreSums


@dataclass(frozen=True)
class LeafPass:
    scoring: ScorePass
    inverses: Floats
    beta: Floats

    @property
    def leaves(self) -> Leaves:
        return Leaves(self.scoring.moment.modifiers)

    @property
    def is_nested(self) -> bool:
        """Whether each cluster lies inside one leaf and one partition."""
        kind = self.scoring.dimensions[0].kind
        return kind == "row" or (
            kind == "unit" and not any(g.varies_in_unit for g in self.leaves.modifiers.groupings)
        )

    def sum_part(self, partition: ResidualPartition) -> LeafSums:
        rows, leaf, weights, residuals = self._read(partition)
        arrays, scores = rows.arrays, weights * residuals
        pair, of_pair, cluster = self._pairs(leaf, self.scoring.dimensions[0].codes(arrays))
        by_cluster, leverage = sums_by_pair(pair, [scores]), sums_by_pair(pair, [weights**2])
        by_period = None
        if self.scoring.check_periods:
            pair, *keys = self._pairs(leaf, arrays.period)
            by_period = Entries(keys[0], keys[1], sums_by_pair(pair, [scores]))
        checks = self.scoring.sum_checks(rows, residuals)
        if not self.is_nested:
            entries = (Entries(of_pair, cluster, each) for each in (by_cluster, leverage))
            return LeafSums(next(entries), next(entries), number_clusters(cluster)[1], by_period, checks)
        pair, own, alone = self._pairs(of_pair, np.zeros_like(of_pair))
        products = sums_by_pair(pair, [by_cluster[..., 0] * each for each in by_cluster[..., 0]])
        powers = sums_by_pair(pair, [leverage[..., 0], leverage[..., 0] ** 2])
        return LeafSums(
            Entries(own, alone, products), Entries(own, alone, powers), cluster, by_period, checks
        )

    def shift_part(self, shifts: Ints, partition: ResidualPartition) -> Entries:
        """Σ_i z_it · U_i,t+s by leaf and period, for each shift."""
        rows, leaf, weights, residuals = self._read(partition)
        places = self.scoring.period_places
        period = places[rows.arrays.period]
        pair, of_pair, own_period = self._pairs(leaf, period)
        unit, periods = rows.arrays.unit, self.scoring.period_count
        sums = [
            sum_shifted(pair, len(of_pair), each, residuals, unit, period, shifts, periods)
            for each in weights
        ]
        return Entries(of_pair, own_period, np.array(sums) if len(sums) > 1 else sums[0][None])

    def _read(self, partition: ResidualPartition) -> tuple[MomentRows, Ints, Floats, Floats]:
        """The rows, and each one's leaf, z for each treatment, and U."""
        rows = self.scoring.moment.read(partition)
        leaf = rows.arrays.codes[self.leaves.grouping.name]
        values = [rows.arrays.weighted(rows.instrument(name)) for name in self.scoring.treatments]
        weights = np.zeros((len(values), len(leaf)))
        for out, inverse in zip(weights, self.inverses.transpose(1, 2, 0), strict=True):
            for entry, value in zip(inverse, values, strict=True):
                out += entry.take(leaf) * value
        return rows, leaf, weights, rows.residuals(self.beta)

    def _pairs(self, leaf: Ints, cluster: Ints) -> tuple[Ints, Ints, Ints]:
        return leaf_pairs(leaf, self.leaves.grouping.size, cluster)


def leaf_pairs(leaf: Ints, leaves: int, cluster: Ints) -> tuple[Ints, Ints, Ints]:
    """Each row's pair, and each pair's leaf and cluster."""
    count = int(cluster.max()) + 1
    pair, keys = cells_of(leaf, leaves, cluster, count)
    return pair, *np.divmod(keys, count)


def cluster_count(dimension: Dimension, panel: Panel) -> int:
    """How many codes the clusters have. Rows have none."""
    sizes = {"time": len(panel.period_rows), "unit": panel.unit_count}
    return sizes.get(dimension.kind) or panel.cluster_groupings[dimension.name].size


def sums_by_pair(pair: Ints, values: Iterable[Floats]) -> Floats:
    """Treatments × pairs × values, from values that are each treatments × rows."""
    return np.stack([[np.bincount(pair, row) for row in each] for each in values], axis=-1)
