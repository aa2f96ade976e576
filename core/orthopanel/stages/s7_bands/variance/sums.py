"""The one pass over the residuals that the variance and its checks need."""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Additive, Floats, Ints
from orthopanel.design.clusters import Dimension
from orthopanel.design.moment import Moment, MomentRows, ResidualPartition
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.covariance import Covariance
from orthopanel.stages.s7_bands.checks.residuals import SeriesSums, sum_series
from orthopanel.stages.s7_bands.variance.leverage import Leverage, cluster_leverage
from orthopanel.stages.s7_bands.variance.scores import Scores, cluster_scores
from orthopanel.stages.s7_bands.variance.time_dependence import ShiftedScores, shifted_scores


@dataclass(frozen=True)
class ScoreSums(Additive):
    # By each clustering; with two, then by their intersections.
    scores: list[Scores]
    # By period, where the clustering is to be checked against that.
    period_scores: list[Scores]
    # Where dependence over time is measured.
    shifted: list[ShiftedScores]
    leverage: list[Leverage]
    series: SeriesSums
    # For all rows, then each level: Σ w·U².
    residual_squares: Floats


@dataclass(frozen=True)
class ScorePass:
    moment: Moment
    dimensions: list[Dimension]
    treatments: list[str]
    calendar: Ints | None
    check_units: bool
    check_periods: bool
    # Each period's place among those in use.
    period_places: Ints
    # Whether to allow for dependence over time, and the shifts that measure it, if any can.
    over_time: bool
    shifts: Ints

    @property
    def period_count(self) -> int:
        """The periods in use."""
        return int(self.period_places.max()) + 1

    def sum_part(self, beta: Floats, influence: Floats, partition: ResidualPartition) -> ScoreSums:
        """The scores at `beta`. `influence` is columns of V × estimates: each estimate's a′Ω̂."""
        rows, dimensions = self.moment.read(partition), self.dimensions
        arrays, residuals = rows.arrays, rows.residuals(beta)
        codes = [dimension.codes(arrays) for dimension in dimensions]
        clusters = [None if d.kind == "row" else each for d, each in zip(dimensions, codes, strict=True)]
        if len(codes) == 2:
            is_row = {dimension.kind for dimension in dimensions} == {"unit", "time"}
            clusters.append(None if is_row else codes[0].astype(np.int64) * 2**31 + codes[1])
        return replace(
            self.sum_checks(rows, residuals),
            scores=[cluster_scores(rows, residuals, cluster) for cluster in clusters],
            period_scores=[cluster_scores(rows, residuals, arrays.period)] if self.check_periods else [],
            shifted=[shifted_scores(rows, residuals, self.period_places, self.shifts)]
            if len(self.shifts)
            else [],
            leverage=[
                cluster_leverage(rows, influence, each, dimension.within_partitions)
                for dimension, each in zip(dimensions, codes, strict=True)
            ],
        )

    def sum_checks(self, rows: MomentRows, residuals: Floats) -> ScoreSums:
        """Only what the checks and the sensitivity bounds need."""
        arrays = rows.arrays
        squares = arrays.weighted(residuals) * residuals
        by_level = [
            np.bincount(arrays.codes[g.name], squares, g.size) for g in self.moment.modifiers.groupings
        ]
        treatments = [rows.first_stage_residual(name) for name in self.treatments]
        series = sum_series(arrays, [*treatments, residuals], self.calendar, self.check_units)
        return ScoreSums([], [], [], [], series, np.concatenate([[squares.sum()], *by_level]))


@dataclass(frozen=True)
class Sandwich:
    """One round's covariance before any correction, and what the corrections need for each estimate."""

    covariance: Covariance
    # Clustered by period, where the clustering is to be checked against that.
    by_period: Covariance | None
    # How many clusters of each kind were seen.
    cluster_keys: list[int]
    repaired: bool
    adjustment: Adjustment
    # As `ShiftedScores.variances` gives them, where dependence over time is measured.
    shifted: tuple[Floats, Floats, Floats] | None
    # a′Ω̂Q̂Ω̂′a.
    representers: Floats
    sums: ScoreSums
