"""Proposes lags, time effects and the window of unit effects, from how the panel moves over time."""

from dataclasses import dataclass

import polars as pl

from orthopanel.starter.columns import RoleEvidence, share

# A lag costs each unit a row, and biases unit effects that rest on only a few.
_LEAST_ROWS_FOR_LAGS = 8
# The share of rows that must have a row in the period before.
_LEAST_LAGGED = 1 / 3
# A treatment that changes in fewer periods than this is constant in most windows of unit effects.
_SLOW_CHANGES = 0.05
# A period's effect takes one row's worth of each period.
_LEAST_UNITS_FOR_TIME_EFFECTS = 5
# Of the treatment's variation within units, the share that time effects must leave.
_LEAST_VARIATION_LEFT = 0.05
# Time effects that move a plain regression's slope by less than this share are not worth their cost.
_TELLING_SHIFT = 0.1
# With fewer groups than this, each is a sizeable part of a period's mean.
_FEW_GROUPS = 20
# Rounds of removing means in turn. Ten settle the slope well within that share.
_SWEEPS = 10


@dataclass(frozen=True)
class Switch:
    is_on: bool
    reason: str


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
        self._is_short = share(self._rows["length"] >= _LEAST_ROWS_FOR_LAGS) < 0.5
        self.changes = share(self._rows["changes"])

    @property
    def is_slow(self) -> bool:
        return not self._is_short and 0 < self.changes < _SLOW_CHANGES

    def lags(self, modelled: list[str], is_demand: bool) -> RoleEvidence:
        lagged = share(self._rows["follows"])
        if self._is_short:
            return RoleEvidence([], "with so few periods for each unit, lags would bias the effect")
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

    def time_effects(self) -> Switch:
        if self._rows.height < _LEAST_UNITS_FOR_TIME_EFFECTS * self._rows["period"].n_unique():
            return Switch(False, "a period has too few units to estimate its own effect")
        within = _less_means(self._rows, "unit")
        two_way = within
        for _ in range(_SWEEPS):
            two_way = _less_means(_less_means(two_way, "period"), "unit")
        before, after = _variation(within), _variation(two_way)
        if after <= _LEAST_VARIATION_LEFT * before or before < 1e-12:
            return Switch(False, "the treatment moves alike in all units, so they would absorb it")
        if self.is_slow:
            return Switch(True, "a treatment that seldom changes is easily mistaken for a common trend")
        if self._moves_by_group(two_way):
            return Switch(False, "each of a few groups moves as one, so they would mix the groups' effects")
        plain, timed = (float((rows["d"] * rows["y"]).sum()) / _variation(rows) for rows in (within, two_way))
        shift = f"a plain regression's slope is {plain:.3g} without them and {timed:.3g} with them"
        return Switch(abs(plain - timed) > _TELLING_SHIFT * abs(timed), shift)

    def _moves_by_group(self, two_way: pl.DataFrame) -> bool:
        """As where a chain sets each product's price. A period's mean is then that of a few rivals."""
        groups = two_way["group"].n_unique()
        is_pooled = (
            groups < _FEW_GROUPS and two_way["unit"].n_unique() >= _LEAST_UNITS_FOR_TIME_EFFECTS * groups
        )
        return is_pooled and 2 * _variation(_less_means(two_way, "group", "period")) < _variation(two_way)


def _variation(rows: pl.DataFrame) -> float:
    return float((rows["d"] ** 2).sum())


def _less_means(rows: pl.DataFrame, *by: str) -> pl.DataFrame:
    return rows.with_columns(pl.col("y", "d") - pl.col("y", "d").mean().over(*by))
