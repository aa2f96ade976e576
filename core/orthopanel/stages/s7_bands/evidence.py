"""What the estimates rest on: the outcome's residual against the treatment's, and the treatment's range."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, add_up
from orthopanel._base.cells import run_starts
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s7_bands.plan import EarlierStages
from orthopanel.stages.s7_bands.unit_spread import SpreadMeasure, UnitSums

# Residuals are first counted in fine bins of asinh(residual / a tenth of the spread), which suit any group.
_FINE_BINS, _REACH = 256, 8.0
_BINS = 20
_FEWEST_ROWS_IN_A_BIN = 10
# The first grouping's levels get bins of their own if they are few enough to draw.
_MOST_LEVELS = 36


@dataclass(frozen=True)
class _EvidenceSums:
    # (Rows, Σ w, Σ w · V̂, Σ w · outcome) × (all rows, then the levels that are drawn) × fine bins.
    bins: Floats
    # Treatments × (all rows, then each level).
    lowest: Floats
    highest: Floats
    units: list[UnitSums]

    def __add__(self, other: "_EvidenceSums") -> "_EvidenceSums":
        lowest, highest = np.fmin(self.lowest, other.lowest), np.fmax(self.highest, other.highest)
        return _EvidenceSums(self.bins + other.bins, lowest, highest, self.units + other.units)


def with_evidence(
    effects: pl.DataFrame, earlier: EarlierStages, beta: Floats, workspace: Workspace
) -> tuple[pl.DataFrame, pl.DataFrame, dict[str, float | None]]:
    """Return `effects` with the treatment's range in each group, the table for a binned scatter plot, and
    the spread of the units' effects within groups for each treatment.

    The table has the mean residuals of the first treatment and of the outcome in each bin, overall and by
    group. The other treatments' effects, from `beta`, are first taken out of the outcome. With instruments,
    rows are binned by Z̃, so that the slope through the bins is the instrumented one.
    """
    moment, treatments = earlier.second_stage.moment, earlier.panel.roles.treatments
    of_others = beta.copy()
    of_others[moment.position[0][moment.position[0] >= 0]] = 0.0
    spread = earlier.residuals.held_out_fit.filter(equation=treatments[0])["rmse"].to_numpy().mean()
    of_units = SpreadMeasure.of(earlier, beta)
    sum_part = partial(_sum_part, moment, treatments, of_others, 0.1 * spread, of_units)
    sums = add_up(workspace.map("evidence", sum_part, earlier.partitions(0)))
    ranges = {"treatment_low": sums.lowest, "treatment_high": sums.highest}
    effects = effects.hstack(
        [pl.Series(name, each.ravel(), nan_to_null=True) for name, each in ranges.items()]
    )
    levels = np.flatnonzero(sums.bins[0].any(axis=1))
    bins = [_merged(sums.bins[:, level]) for level in levels]
    rows, weight, treatment, outcome = np.hstack(bins)
    labels = effects["treatment", "by", "group"][levels.repeat([each.shape[1] for each in bins])]
    binned = labels.with_columns(
        rows=rows.astype(np.int64), treatment_residual=treatment / weight, outcome_residual=outcome / weight
    )
    return effects, binned, of_units.spreads(sums.units) if of_units else {}


def _merged(fine: Floats) -> Floats:
    """Merge one level's fine bins (4 sums × bins) into at most 20 of equal size.

    A bin's size is the mean of its shares of the rows and of Σ w · V̂². By rows alone, nearly all bins of a
    sticky price would sit at zero.
    """
    fine = fine[:, fine[0] > 0]
    squares = fine[2] ** 2 / fine[1]
    size = (fine[0] / fine[0].sum() + squares / max(squares.sum(), 1e-300)) / 2
    count = int(np.clip(fine[0].sum() // _FEWEST_ROWS_IN_A_BIN, 1, _BINS))
    place = np.unique(((size.cumsum() - size / 2) * count).round(9).astype(np.int64), return_inverse=True)[1]
    return np.array([np.bincount(place, each) for each in fine])


def _sum_part(
    moment: Moment,
    treatments: list[str],
    of_others: Floats,
    scale: float,
    of_units: SpreadMeasure | None,
    partition: ResidualPartition,
) -> _EvidenceSums:
    rows, modifiers = moment.read(partition.within_cells), moment.modifiers
    arrays, (live, *_) = rows.arrays, rows.live
    stretched = np.arcsinh(rows.instrument(treatments[0]) / scale) * (_FINE_BINS / _REACH / 2)
    # Zero is the middle of a bin, so that rounding does not split the rows without variation between two.
    fine = np.clip(stretched + (_FINE_BINS + 1) / 2, 0, _FINE_BINS - 1).astype(np.int64)
    drawn = [each for each in modifiers.groupings[:1] if each.size <= _MOST_LEVELS]
    cell, size = (arrays.codes[drawn[0].name] * _FINE_BINS + fine, drawn[0].size) if drawn else (fine, 1)
    counted = np.ones(arrays.count) if live is None else live.astype(np.float64)
    weight = arrays.weighted(counted)
    series = (
        counted,
        weight,
        weight * rows.first_stage_residual(treatments[0]),
        weight * rows.residuals(of_others),
    )
    bins = np.array([np.bincount(cell, each, size * _FINE_BINS) for each in series], float).reshape(
        len(series), size, -1
    )
    bins = np.hstack([bins.sum(axis=1, keepdims=True), bins]) if drawn else bins

    lowest, highest = np.full((2, len(treatments), modifiers.first_continuous), np.nan)
    for low, high, column in zip(lowest, highest, partition.panel.part.load(treatments), strict=True):
        values = column.to_numpy() if rows.keep is None else column.to_numpy()[rows.keep]
        low[0], high[0] = values.min(), values.max()
        for name, start in modifiers.starts.items():
            codes = arrays.codes[name]
            runs = run_starts(codes)
            np.fmin.at(low, start + codes[runs], np.minimum.reduceat(values, runs))
            np.fmax.at(high, start + codes[runs], np.maximum.reduceat(values, runs))
    return _EvidenceSums(bins, lowest, highest, [of_units.sum(rows)] if of_units else [])
