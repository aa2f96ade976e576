"""Columns that need a unit's whole history: lags by the calendar, and unit means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Ints
from orthopanel._base.cells import stable_order
from orthopanel._base.frames import gathered
from orthopanel.data.columns.keys import PERIOD, UNIT, Timeline
from orthopanel.data.columns.recipe import Derive, Lag, Recipe
from orthopanel.data.sources.numbers import as_numbers


@dataclass
class History:
    """Finds earlier rows among rows sorted by unit and period."""

    unit: Ints
    period: Ints
    timeline: Timeline

    @classmethod
    def of(cls, frame: pl.DataFrame, timeline: Timeline | None) -> "History | None":
        return cls(frame[UNIT].to_numpy(), frame[PERIOD].to_numpy(), timeline) if timeline else None

    @cached_property
    def position(self) -> Ints:
        return self.unit.astype(np.int64) * len(self.timeline.numbers) + self.period

    def earlier_rows(self, lag: int) -> Ints:
        """For each row, the row of the same unit `lag` calendar steps before, or −1."""
        period = self.timeline.earlier(lag)[self.period]
        wanted = self.position + (period - self.period)
        # Without a gap the row sits `lag` places up; only the others need a search.
        rows = np.maximum(np.arange(len(wanted)) - lag, 0)
        unsure = np.flatnonzero((self.position[rows] != wanted) | (period < 0))
        found = np.searchsorted(self.position, wanted[unsure])
        rows[unsure] = np.where((self.position[found] == wanted[unsure]) & (period[unsure] >= 0), found, -1)
        return rows

    def before_start(self, rows: Ints, lag: int) -> Flags:
        """Whether these rows' lags fall before their unit's first period."""
        first = np.searchsorted(self.unit, self.unit[rows])
        numbers = self.timeline.numbers
        return numbers[self.period[rows]] - lag < numbers[self.period[first]]


def sort_rows(frame: pl.DataFrame) -> pl.DataFrame:
    unit, period = frame[UNIT].to_numpy(), frame[PERIOD].to_numpy()
    if (unit[1:] >= unit[:-1]).all() and ((period[1:] >= period[:-1]) | (unit[1:] != unit[:-1])).all():
        return frame
    by_period = stable_order(period)
    return frame[by_period.take(stable_order(unit.take(by_period)))]


def with_late_columns(
    frame: pl.DataFrame, recipe: Recipe, history: History | None
) -> tuple[pl.DataFrame, dict[int, Ints]]:
    """The frame with the recipe's late columns, and for each lag the rows that have no earlier row."""
    sources: dict[int, pl.Series] = {}
    unlagged: dict[int, Ints] = {}
    for step in recipe.late:
        if isinstance(step, Derive):
            values = step.expression.evaluate(frame)
        elif isinstance(step, Lag):
            assert history is not None
            if step.periods not in sources:
                rows = history.earlier_rows(step.periods)
                unlagged[step.periods] = np.flatnonzero(rows < 0)
                sources[step.periods] = pl.Series(rows.astype(np.uint32)).scatter(
                    unlagged[step.periods], None
                )
            values = gathered(frame.get_column(step.column), sources[step.periods])
        else:
            numbers = as_numbers(frame.get_column(step.column), "data.unit_means")
            pairs = pl.DataFrame({UNIT: frame[UNIT], "value": numbers})
            finite = pl.when(pl.col("value").is_finite()).then(pl.col("value"))
            values = pairs.select(finite.mean().over(UNIT)).to_series()
        frame = frame.with_columns(values.alias(step.name))
    return frame, unlagged
