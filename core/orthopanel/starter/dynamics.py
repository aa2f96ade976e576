"""Proposes lags, time effects and the window of unit effects, from how the panel moves over time."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from orthopanel.design.clusters import ENOUGH_CLUSTERS
from orthopanel.design.period_evidence import FEWEST_ROWS_IN_A_CELL, weigh_period_effects
from orthopanel.design.pilot import Pilot, PilotRegression, clustered_errors
from orthopanel.starter.columns import RoleEvidence, share

# A lag costs each unit a row, and biases unit effects that rest on only a few. Below this it needs a reason.
LEAST_ROWS_FOR_LAGS = 8
# The reason is feedback, which biases them more. Its t statistic passes this in 3 sound panels of 1,000.
_FEEDBACK = 3.0
# The share of rows that must have a row in the period before.
_LEAST_LAGGED = 1 / 3
# A treatment that changes in fewer periods than this is constant in most windows of unit effects.
_SLOW_CHANGES = 0.05


@dataclass(frozen=True)
class Switch:
    is_on: bool
    reason: str
    # Whether time effects would absorb the treatment.
    absorbs: bool = False
    # Each combination of these has its own. They may absorb a discount, and leave the regular price.
    columns: list[str] = field(default_factory=list)
    absorbs_discount: bool = False


class Dynamics:
    def __init__(
        self, unit: pl.Series, group: pl.Series, period: pl.Series, outcome: pl.Series, treatment: pl.Series
    ) -> None:
        """The outcome and the treatment are on the model's scales. Each unit has all of its rows."""
        rows = pl.DataFrame({"unit": unit, "group": group, "period": period, "y": outcome, "d": treatment})
        rows = (
            rows.filter(pl.col("y").is_finite(), pl.col("d").is_finite()).drop_nulls().sort("unit", "period")
        )
        same_unit = pl.col("unit") == pl.col("unit").shift()
        self._rows = rows.with_columns(
            follows=(same_unit & (pl.col("period").diff() == 1)).fill_null(False),
            changes=pl.when(same_unit).then(pl.col("d").diff().abs() > 1e-9),
            length=pl.len().over("unit"),
        )
        self._is_short = share(self._rows["length"] >= LEAST_ROWS_FOR_LAGS) < 0.5
        self.changes = share(self._rows["changes"])

    @property
    def is_slow(self) -> bool:
        return not self._is_short and 0 < self.changes < _SLOW_CHANGES

    @property
    def is_staggered(self) -> bool:
        """Whether the treatment goes from 0 to 1 and stays there, and no one date fits all units."""
        if not self._rows["d"].cast(pl.Float64).is_in([0.0, 1.0]).all():
            return False
        is_on, period = pl.col("d") == 1, pl.col("period")
        dates = self._rows.group_by("unit").agg(
            on=period.filter(is_on).min(), off=period.filter(~is_on).max()
        )
        stay, differ = (pl.col("off") < pl.col("on")).all(), pl.col("off").max() >= pl.col("on").min()
        return bool(dates.drop_nulls().select(stay & differ).item())

    def lags(self, modelled: list[str], is_demand: bool) -> RoleEvidence:
        lagged = share(self._rows["follows"])
        if self._is_short and self._has_feedback():
            reason = "the outcome moves later treatments, which in so few periods is a bias without lags"
            return RoleEvidence(modelled, reason)
        if self._is_short:
            return RoleEvidence(
                [], "the periods are few, and the outcome is not seen to move later treatments"
            )
        if lagged < _LEAST_LAGGED:
            return RoleEvidence([], f"only {lagged:.0%} of the rows have one in the period before")
        if self.is_slow and is_demand:
            return RoleEvidence(
                [], "the price seldom changes, so beside its lag only the period of a change would count"
            )
        reason = "the last period can move both the treatment and the outcome"
        return RoleEvidence(
            modelled, reason + (f"; gaps leave {lagged:.0%} of the rows" if lagged < 0.85 else "")
        )

    def _has_feedback(self) -> bool:
        """Whether the next period's treatment explains the outcome, beside unit and period effects."""
        rows = self._rows.with_columns(next=pl.col("d").shift(-1)).filter(pl.col("follows").shift(-1))
        if rows["unit"].n_unique() < ENOUGH_CLUSTERS:
            return False
        unit, period = (
            np.unique(rows[name].to_numpy(), return_inverse=True)[1] for name in ("unit", "period")
        )
        outcome, now, later = (rows[name].cast(pl.Float64).to_numpy() for name in ("y", "d", "next"))
        nothing, weight = np.zeros((rows.height, 0)), np.ones(rows.height)
        pilot = Pilot(
            unit, period, 0 * unit, unit, None, weight, outcome, later[:, None], nothing, now[:, None], []
        )
        fit = PilotRegression(pilot, period).fit(outcome)
        return bool(abs(fit.slopes[0]) > _FEEDBACK * clustered_errors(fit.scores, unit)[0])

    def time_effects(self) -> Switch:
        """The rule of `time_effects: auto`, before any controls are chosen."""
        rows, periods = self._rows, self._rows["period"].n_unique()
        if periods < 2 or rows.height < FEWEST_ROWS_IN_A_CELL * periods:
            return Switch(False, "a period has too few units to estimate its own effect")
        unit, period, group = (
            np.unique(rows[name].to_numpy(), return_inverse=True)[1] for name in ("unit", "period", "group")
        )
        outcome, treatment = (rows[name].cast(pl.Float64).to_numpy() for name in ("y", "d"))
        nothing, weight = np.zeros((rows.height, 0)), np.ones(rows.height)
        evidence = weigh_period_effects(
            Pilot(unit, period, group, unit, None, weight, outcome, treatment[:, None], nothing, nothing, [])
        )
        if evidence.absorb:
            return Switch(False, "the treatment moves alike in all units, so they would absorb it", True)
        if self.is_slow:
            return Switch(True, "a treatment that seldom changes is easily mistaken for a common trend")
        (plain,), (timed,) = evidence.without, evidence.with_them
        shift = f"a plain regression's slope is {plain:.3g} without them and {timed:.3g} with them"
        return Switch(evidence.are_needed, shift)
