"""Sums any moment's scores by cluster, into the roots of its covariance.

    table[parameter, cluster] = Σ over the cluster's rows of w · Z · U,     root = Ω̂ · table

The main moment, the horizons and the checks on instruments differ only in their `ScoreTerm`s.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import add_rows_by, add_rows_to, cells_of, first_rows
from orthopanel.design.blocks import Matrix
from orthopanel.design.clusters import Dimension
from orthopanel.design.influence import Influence
from orthopanel.design.memory import BYTES_FOR_A_SUM, with_libraries
from orthopanel.design.moment import MomentTime, ResidualPartition
from orthopanel.design.reader import Arrays
from orthopanel.effects.covariance import Root, Way
from orthopanel.runtime.workspace import Workspace

# Up to this many entries for each score that is summed, a dense table is smaller and quicker than a sparse
# one.
DENSE_ENTRIES = 3


@dataclass(frozen=True)
class ScoreTerm:
    """The scores of a run of parameters, one for each level of a factor.

    The arrays have an entry for each row. A row adds w · `instrument` · `error` to the score of parameter
    number `start` + its `level`.
    """

    instrument: Floats
    error: Floats
    level: Ints
    levels: int
    start: int


def time_term(time: MomentTime, error: Floats, start: int) -> ScoreTerm:
    """The scores of time effects that span groups, which follow those of the parameters in a table."""
    return ScoreTerm(time.indicator, error, time.cells.cell, time.count, start)


# Gives a partition's rows and its scores.
ReadScores: TypeAlias = Callable[[ResidualPartition], tuple[Arrays, list[ScoreTerm]]]


@dataclass
class ScoreTable:
    """The scores summed by parameter and cluster, while the partitions are being added up.

    `shape` is (parameters, clusters, sums for each pair of them). There is one sum, or one for each shift in
    time. `matrix` gives the table as parameters × (clusters · sums).
    """

    shape: tuple[int, int, int]
    is_dense: bool
    # Parameters, clusters and sums: the entries that are not yet in `_total`.
    pieces: list[tuple[Ints, Ints, Floats]] = field(default_factory=list)
    _total: Floats | None = None

    @classmethod
    def of(
        cls,
        terms: list[ScoreTerm],
        cluster: Ints,
        shape: tuple[int, int, int],
        rows: int,
        sum_term: Callable[[ScoreTerm, Ints, int], Floats],
        keys: Ints | None = None,
    ) -> "ScoreTable":
        """Sum one partition's `terms` by `cluster`, which has each row's code.

        `rows` counts the rows of all partitions, and decides between a dense and a sparse table. `sum_term`
        is given a term, each row's code for its pair of a level and a cluster, and the number of pairs. It
        returns pairs × sums. If the codes in `cluster` are the partition's own, `keys` maps them to the
        table's clusters.
        """
        table, count = (
            cls(shape, shape[0] * shape[1] <= DENSE_ENTRIES * rows * len(terms)),
            int(cluster.max()) + 1,
        )
        pairs: dict[int, tuple[Ints, Ints, Ints]] = {}
        by_level: dict[tuple[int, int], tuple[Ints, Floats]] = {}
        # A score's sums over all rows follow from those by level, so the terms with levels come first.
        for term in sorted(terms, key=lambda each: each.levels == 1):
            score = id(term.instrument), id(term.error)
            if term.levels == 1 and score in by_level:
                own, sums = add_rows_by(by_level[score][0], count, by_level[score][1])
                level = np.zeros_like(own)
            else:
                if id(term.level) not in pairs:
                    pair, found = cells_of(term.level, term.levels, cluster, count)
                    pairs[id(term.level)] = pair, *np.divmod(found, count)
                pair, level, own = pairs[id(term.level)]
                sums = sum_term(term, pair, len(own))
                by_level[score] = own, sums
            table.pieces.append((term.start + level, own if keys is None else keys[own], sums))
        return table

    def __add__(self, other: "ScoreTable") -> "ScoreTable":
        """Adds in place, since the total can be large. `other` must be one partition's."""
        self.pieces += other.pieces
        if self.is_dense:
            self.matrix()
        return self

    def matrix(self) -> Matrix:
        """The sum so far. A sparse table with more clusters than entries leaves out the empty ones."""
        size, clusters, width = self.shape
        if self.is_dense:
            self._total = np.zeros((size * clusters, width)) if self._total is None else self._total
            for parameter, cluster, sums in self.pieces:
                add_rows_to(self._total, parameter * clusters + cluster, sums)
            self.pieces = []
            return self._total.reshape(size, -1)
        parameter, cluster, sums = map(np.concatenate, zip(*self.pieces, strict=True))
        if width == 1 and clusters > 2 * len(cluster):
            cluster = np.unique(cluster, return_inverse=True)[1]
            clusters = int(cluster.max()) + 1
        places = parameter.repeat(width), (cluster[:, None] * width + np.arange(width)).ravel()
        return sparse.csr_array((sums.ravel(), places), (size, clusters * width))


@dataclass(frozen=True)
class Clustering:
    """Clusters that are the levels of one dimension, or the pairs of levels of two."""

    dimensions: tuple[Dimension, ...]
    sizes: tuple[int, ...]
    # Whether each cluster lies inside one partition and one cell. Then only Σ s s′ need be kept.
    is_nested: bool
    # Its part in the covariance; None if it is only for checks.
    way: Way | None

    @property
    def is_by_period(self) -> bool:
        """Whether its tables have a column for each period, in their order."""
        return [each.kind for each in self.dimensions] == ["time"]

    def sum(self, arrays: Arrays, terms: list[ScoreTerm], size: int, rows: int) -> ScoreTable | Matrix:
        """Sum one partition's scores for `size` parameters by cluster.

        `rows` counts the rows of all partitions. Returns the table of the clusters' scores s, or only Σ s s′
        if the clusters are nested. Either adds up over partitions.
        """
        cluster, keys, count = self.dimensions[0].codes(arrays), None, math.prod(self.sizes)
        if len(self.dimensions) == 2:
            cluster = cluster.astype(np.int64) * self.sizes[1] + self.dimensions[1].codes(arrays)
        if self.is_nested or len(self.dimensions) == 2:
            own, firsts = first_rows(cluster)
            cluster, keys = own, cluster[firsts]
        if self.is_nested:
            count, keys, rows = len(firsts), None, arrays.count

        def sum_term(term: ScoreTerm, pair: Ints, pairs: int) -> Floats:
            return np.bincount(pair, arrays.weighted(term.instrument * term.error), pairs)[:, None].astype(
                float, copy=False
            )

        table = ScoreTable.of(terms, cluster, (size, count, 1), rows, sum_term, keys)
        return _gram(table.matrix()) if self.is_nested else table

    def roots(self, total: ScoreTable | Matrix, influence: Influence) -> list[Matrix]:
        """Turn the total of `sum` into roots R, such that Σ R R′ is the parameters' clustered covariance.

        A root has a row for each parameter. By period it has a column for each cluster; otherwise it may have
        fewer.
        """
        if isinstance(total, ScoreTable):
            total = total.matrix()
            if len(influence.inverse.blocks) > 1 or self.is_by_period or total.shape[1] <= total.shape[0]:
                return [influence.times(total)]
            total = _gram(total)
        return influence.roots_of_squares(total)


def _gram(table: Matrix) -> Matrix:
    return table @ table.T


def add_in_turn(parts: Iterable[list[Any]]) -> list[Any]:
    """Adds the partitions' lists item by item, one partition at a time, as `ScoreTable` needs."""
    return reduce(lambda total, part: list(map(add, total, part)), parts)


def cluster_roots(
    clusterings: list[Clustering], totals: list[Any], influence: Influence
) -> tuple[list[Root], Matrix | None]:
    """The covariance's roots from each clustering's total; and the root by period, if there is one."""
    roots, by_period = [], None
    for clustering, total in zip(clusterings, totals, strict=True):
        tables = clustering.roots(total, influence)
        roots += [Root.of(table, clustering.way) for table in tables if clustering.way]
        by_period = tables[0] if clustering.is_by_period else by_period
    return roots, by_period


def require_table_memory(
    clusterings: list[Clustering], influence: Influence, rows: int, workspace: Workspace
) -> None:
    """Refuse clusterings whose tables would not fit, where time effects tie many groups together.

    Every cluster then has a share in every group's error, so a table of parameters × clusters is dense.
    Nested clusters need Σ s s′ instead, which pairs each parameter with the time cells of all equations.
    """
    cells, width, _ = influence.inverse.blocks.shape
    if influence.time is None or cells == 1:
        return
    size = sum(
        2 * BYTES_FOR_A_SUM * influence.time.instruments.nnz * width
        if each.is_nested
        else 8.0 * influence.inverse.size * min(math.prod(each.sizes), rows)
        for each in clusterings
    )
    workspace.require_memory(
        with_libraries(size + influence.time.bytes),
        f"Clustered errors for {cells:,} groups beside time effects",
        "Use coarser groups, inference.cluster: time, or model.time_effects: false.",
    )


def sum_scores(
    name: str,
    read: ReadScores,
    clusterings: list[Clustering],
    influence: Influence,
    partitions: list[ResidualPartition],
    workspace: Workspace,
) -> tuple[list[Root], Matrix | None]:
    """Sum the scores that `read` gives in one pass over the partitions, and return `cluster_roots` of them.

    `name` labels the pass in the progress display.
    """
    rows = sum(each.residuals.rows for each in partitions)
    require_table_memory(clusterings, influence, rows, workspace)
    parts = workspace.map(name, partial(_sum_part, read, clusterings, influence.size, rows), partitions)
    return cluster_roots(clusterings, add_in_turn(parts), influence)


def _sum_part(
    read: ReadScores, clusterings: list[Clustering], size: int, rows: int, partition: ResidualPartition
) -> list[Any]:
    arrays, terms = read(partition)
    return [each.sum(arrays, terms, size, rows) for each in clusterings]
