"""How much of each estimate's variance an event study's scores show, and on how many clusters that rests.

As in `leverage`, h is a cluster's sum of its rows' squared weights in an estimate, and its score keeps the
share k of that. The variance is divided by Σ hk / Σ h, and has Satterthwaite's (Σ hk)² / Σ h²kk′ degrees of
freedom. The scores in a cell of n clusters add up to zero, which k′ = k · n / (n − 1) allows for.

Where a single unit is treated, its k is zero. The error then comes from the untreated units alone, scaled as
if that unit were as noisy as they are. That is the two-sample t test, in the spirit of Conley and Taber.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints, ratio
from orthopanel._base.cells import add_rows_by
from orthopanel._base.compiled import kernel
from orthopanel.design.imputation import EventRows
from orthopanel.design.influence import TimeTerms
from orthopanel.design.slabs import slabs_of
from orthopanel.effects.adjustment import Adjustment

# A smaller share of a variance is rounding.
_NOTHING_KEPT = 1e-9


@dataclass(frozen=True)
class LeverageSums:
    """The leverage of some partitions. `+` merges the clusters that they share."""

    # 3 × estimates: Σ h, Σ hk and Σ h²kk′ over the clusters that are complete.
    moments: Floats
    # The codes of the other clusters, and their h, hk and hk′ so far, as clusters × 3 × estimates.
    keys: Ints
    open_clusters: Floats

    def __add__(self, other: "LeverageSums") -> "LeverageSums":
        keys, own = np.append(self.keys, other.keys), np.vstack([self.open_clusters, other.open_clusters])
        return LeverageSums(
            self.moments + other.moments, *add_rows_by(keys, int(keys.max(initial=0)) + 1, own)
        )

    def adjustment(self) -> Adjustment:
        whole, kept, squares = self.moments + _moments(self.open_clusters)
        is_seen = kept > _NOTHING_KEPT * whole
        dof = is_seen * np.maximum(ratio(kept**2, squares), 1.0)
        return Adjustment(dof, 1.0 * is_seen, ratio(whole, is_seen * kept, 1.0))


@dataclass(frozen=True)
class EventLeverage:
    """Sums the leverage of each estimate, row by row."""

    # (Z, then x in untreated rows) × estimates: each estimate's weight on those columns, on any scale.
    influence: Floats
    instruments: int
    by_unit: bool

    @classmethod
    def of(cls, weights: Floats, time: TimeTerms, by_unit: bool) -> "EventLeverage":
        """From each estimate's a′Ω̂, as columns of Z × estimates."""
        weights = ratio(weights, np.abs(weights).max(axis=0))
        return cls(
            np.ascontiguousarray(np.vstack([weights, -time.of_instruments(weights)])), len(weights), by_unit
        )

    def sum(self, rows: EventRows, columns: sparse.csr_array, kept: Floats, cluster: Ints) -> LeverageSums:
        """One partition's sums. `kept` has each row's k and k′, and `cluster` each unit's cluster."""
        count = self.influence.shape[1]
        none = np.zeros(0, dtype=np.int64), np.zeros((0, 3, count))
        total = LeverageSums(np.zeros((3, count)), *none)
        entries = columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data
        for units in slabs_of(len(cluster), 3 * count):
            edges = rows.edges[units.start : units.stop + 1]
            own = _of_units(
                edges, entries, rows.weight, rows.untreated, kept, self.influence, self.instruments
            )
            total += (
                LeverageSums(_moments(own), *none)
                if self.by_unit
                else LeverageSums(np.zeros((3, count)), cluster[units], own)
            )
        return total


def _moments(clusters: Floats) -> Floats:
    return np.vstack([clusters[:, :2].sum(axis=0), np.einsum("ce,ce->e", clusters[:, 1], clusters[:, 2])])


@kernel
def _of_units(
    edges: Ints,
    entries: tuple[Ints, Ints, Floats],
    weight: Floats,
    untreated: Flags,
    kept: Floats,
    influence: Floats,
    instruments: int,
) -> Floats:
    """Each unit's h, hk and hk′, as units × 3 × estimates.

    A row's weight in an estimate is w · (r − z̄ if it is untreated), where r = z − x̃′C⁺H if it is untreated
    and z otherwise, and z̄ is the unit's Σ w · z over its untreated Σ w. The noise in the unit's level is in
    the Ỹ of the rows that z picks, and is kept or lost with theirs. So k is averaged by (w · r)².
    """
    pointers, columns, values = entries
    count = influence.shape[1]
    out = np.zeros((len(edges) - 1, 3, count))
    means, scratch, squares = np.zeros((2, count)), np.zeros(count), np.zeros(count)
    for unit in range(len(edges) - 1):
        means[:], squares[:], before = 0.0, 0.0, 0.0
        for row in range(edges[unit], edges[unit + 1]):
            before += weight[row] * untreated[row]
        for row in range(edges[unit], edges[unit + 1]):
            for entry in range(pointers[row], pointers[row + 1]):
                value, own = weight[row] * values[entry] / before, influence[columns[entry]]
                mean = means[int(columns[entry] >= instruments)]
                for j in range(count):
                    mean[j] += value * own[j]
        whole, left, tied, of_z, of_x = out[unit, 0], out[unit, 1], out[unit, 2], means[0], means[1]
        for row in range(edges[unit], edges[unit + 1]):
            is_before, square = 1.0 * untreated[row], weight[row] ** 2
            share, tied_share = kept[0, row], kept[1, row]
            for j in range(count):
                scratch[j] = -is_before * of_x[j]
            for entry in range(pointers[row], pointers[row + 1]):
                value, own = values[entry], influence[columns[entry]]
                for j in range(count):
                    scratch[j] += value * own[j]
            for j in range(count):
                whole[j] += square * (scratch[j] - is_before * of_z[j]) ** 2
                squares[j] += square * scratch[j] ** 2
                left[j] += share * square * scratch[j] ** 2
                tied[j] += tied_share * square * scratch[j] ** 2
        for j in range(count):
            scale = whole[j] / max(squares[j], 1e-300)
            left[j], tied[j] = left[j] * scale, tied[j] * scale
    return out
