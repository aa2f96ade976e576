"""The residuals of an event study's scores, which must not take effects that differ for noise.

Each row is measured from the mean of its cell: its cohort, its period and, once treated, its group. These are
Wooldridge's interactions. A cell that lies in one cluster would keep no residual, so such cells are pooled by
their time since adoption. Removing a mean takes part of the noise too. With p a cluster's share of the cell's
weight, and errors of one variance, its score keeps this share of its variance:

    k = 1 − 2p + p² · (the cell's Σ w²) / (the cluster's Σ w²)
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, ratio
from orthopanel.design.adoption import Adoption
from orthopanel.design.clusters import Dimension
from orthopanel.design.imputation import EventRows
from orthopanel.design.reader import TIME_CELL

_SUMS = ("rows", "weight", "square", "total")


@dataclass(frozen=True)
class EventCells:
    """Sorts rows into cells. Its tables have a row for each cell, or for each cluster of units in one."""

    adoption: Adoption
    groups: list[str]
    cluster: Dimension

    @property
    def by_unit(self) -> bool:
        """Then each of a cell's rows is in a cluster of its own, and the table need not list them."""
        return self.cluster.kind == "unit"

    def _keys(self, rows: EventRows) -> pl.DataFrame:
        arrays, adoption = rows.arrays, self.adoption
        keys = {
            "cohort": (2 * adoption.start + adoption.is_dated)[arrays.unit],
            "time": arrays.codes[TIME_CELL],
            "cluster": np.zeros(arrays.count, np.int32) if self.by_unit else self.cluster.codes(arrays),
            "untreated": rows.untreated,
            "since": adoption.since(arrays),
        }
        groups = (np.where(rows.untreated, -1, arrays.codes[name]) for name in self.groups)
        return pl.DataFrame(keys | {f"group {place}": codes for place, codes in enumerate(groups)})

    def sum(self, rows: EventRows, residuals: Floats) -> pl.DataFrame:
        """One partition's sums."""
        keys, weight = self._keys(rows), rows.weight
        sums = dict(zip(_SUMS, (np.ones(len(weight)), weight, weight**2, weight * residuals), strict=True))
        return keys.hstack(pl.DataFrame(sums)).group_by(keys.columns, maintain_order=True).sum()

    def means(self, parts: list[pl.DataFrame]) -> pl.DataFrame:
        """Add up the partitions' sums, pool the cells that lie in one cluster, and take their means."""
        keys = [name for name in parts[0].columns if name not in _SUMS]
        table = pl.concat(parts).group_by(keys, maintain_order=True).sum()
        cell = [name for name in keys if name != "cluster"]
        weight, square, untreated, is_pooled = map(pl.col, ("weight", "square", "untreated", "is_pooled"))
        is_lone = (pl.col("rows") if self.by_unit else pl.len().over(cell)) == 1
        # Units that never adopt have no time since adoption to be pooled by.
        table = table.with_columns(is_pooled=is_lone & (~untreated | (pl.col("since") < 0)))
        pool = [*(pl.when(~is_pooled).then(name) for name in ("cohort", "time")), *cell[2:]]
        # A pool spans time effects. Each takes a share of an untreated row's noise, and adds to a treated's.
        of_time, square_of_time = ((each * untreated).sum().over("time") for each in (weight, square))
        share = weight / of_time
        beside_time = pl.when(untreated).then(1 - share).otherwise(1 + share**2 * square_of_time / square)
        return table.select(
            *keys,
            mean=pl.col("total").sum().over(pool) / weight.sum().over(pool),
            weight=weight.sum().over(pool),
            square=square.sum().over(pool),
            clusters=(pl.col("rows").sum() if self.by_unit else pl.col("cluster").n_unique()).over(pool),
            own_weight=weight.sum().over([*pool, "cluster"]),
            own_square=square.sum().over([*pool, "cluster"]),
            beside_time=pl.when(is_pooled).then(beside_time).otherwise(1.0),
        )

    def centre(self, means: pl.DataFrame, rows: EventRows, residuals: Floats) -> tuple[Floats, Floats]:
        """Each row's residual less its cell's mean; and its k and k′ of `event_leverage`, as 2 × rows."""
        keys = self._keys(rows)
        cell = keys.join(means, on=keys.columns, how="left", maintain_order="left")
        own = (rows.weight, rows.weight**2) if self.by_unit else cell["own_weight", "own_square"].to_numpy().T
        share = own[0] / cell["weight"].to_numpy()
        kept = np.maximum(1 - 2 * share + share**2 * cell["square"].to_numpy() / own[1], 0.0)
        kept, clusters = kept * cell["beside_time"].to_numpy(), cell["clusters"].to_numpy().astype(float)
        shares = np.array([kept, kept * ratio(clusters, clusters - 1)])
        return residuals - cell["mean"].to_numpy(), shares
