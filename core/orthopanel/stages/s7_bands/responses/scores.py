"""The scores of the horizons' moments, summed by finest group and cluster.

    Z_t · U_h,  U_h = Ỹ_{t+h} − Σ_j θ̂_j P̃_{t+h−j}          Z_t · W_h,  W_h = Ỹ_{t+h} − β̂_h V̂_t

The first are those of the one-off responses θ, and the second those of the projections β.
"""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.design.clusters import Dimension
from orthopanel.design.leads import LeafResponses
from orthopanel.design.leaves import finest_codes
from orthopanel.design.moment import ResidualPartition
from orthopanel.design.reader import Arrays
from orthopanel.stages.s7_bands.variance.leaf_scores import Entries, leaf_pairs
from orthopanel.stages.s7_bands.variance.sums import ScorePass
from orthopanel.stages.s7_bands.variance.time_dependence import sum_shifted

# Every horizon of this many rows stays in the processor's cache.
_ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class ResponsePass:
    scoring: ScorePass
    fit: LeafResponses

    @property
    def dimension(self) -> Dimension:
        """A unit's horizons overlap, so rows are never clusters of their own."""
        chosen = self.scoring.dimensions[0]
        return Dimension("time") if chosen.kind == "row" else chosen

    def sum_part(self, partition: ResidualPartition) -> Entries:
        arrays, leaf, instruments, errors = self._read(partition)
        pair, *keys = leaf_pairs(leaf, len(self.fit.known), self.dimension.codes(arrays))
        sums = [
            np.bincount(pair, instruments[place % len(instruments)] * each)
            for place, each in enumerate(errors)
        ]
        return Entries(keys[0], keys[1], np.array(sums, dtype=float)[:, :, None])

    def shift_part(self, shifts: Ints, partition: ResidualPartition) -> Entries:
        arrays, leaf, instruments, errors = self._read(partition)
        period, unit = self.scoring.period_places[arrays.period], arrays.unit
        pair, *keys = leaf_pairs(leaf, len(self.fit.known), period)
        sums = np.empty((len(errors), len(keys[0]), len(shifts)))
        for place, (out, each) in enumerate(zip(sums, errors, strict=True)):
            values = instruments[place % len(instruments)]
            out[:] = sum_shifted(
                pair, len(out), values, each, unit, period, shifts, self.scoring.period_count
            )
        return Entries(keys[0], keys[1], sums)

    def _read(self, partition: ResidualPartition) -> tuple[Arrays, Ints, Floats, Floats]:
        """The rows, their leaves, w · Z at each horizon, and every U followed by every W."""
        arrays, leads = self.scoring.moment.read_leads(partition)
        leaf, errors = (
            finest_codes(self.scoring.moment.modifiers, arrays),
            np.zeros((2, *leads.outcome.shape)),
        )
        ahead = leads.periods_ahead.astype(np.int64)
        _fill_errors(
            errors, leads.outcome, leads.treatments[0], ahead, leaf, self.fit.one_off, self.fit.projection
        )
        return arrays, leaf, arrays.weighted(leads.instruments[0]), errors.reshape(-1, arrays.count)


@kernel
def _fill_errors(
    errors: Floats,
    outcome: Floats,
    treatment: Floats,
    ahead: Ints,
    leaf: Ints,
    one_off: Floats,
    projection: Floats,
) -> None:
    """Runs of one leaf's rows are taken together, so that the loops vectorise."""
    first = 0
    while first < len(leaf):
        stop = first + 1
        while stop < min(len(leaf), first + _ROWS_AT_ONCE) and leaf[stop] == leaf[first]:
            stop += 1
        rows = range(np.uint64(first), np.uint64(stop))
        for h in range(len(outcome)):
            structural, plain, slope = errors[0, h], errors[1, h], projection[leaf[first], h]
            for row in rows:
                structural[row] = outcome[h, row]
                plain[row] = (outcome[h, row] - slope * treatment[0, row]) * (ahead[row] >= h)
            for j in range(h + 1):
                response, later = one_off[leaf[first], j], treatment[h - j]
                for row in rows:
                    structural[row] -= response * later[row] * (ahead[row] >= h)
        first = stop
