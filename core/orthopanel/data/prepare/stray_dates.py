"""Find the few lines whose date lies far from all others, as it does when the year is mistyped."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.expression_syntax import sql_column

# A mistyped date is on a few lines at most, and several times as far out as any gap among the others.
_MOST_STRAY, _LEAST_TIMES_AS_FAR = 0.01, 4
_LEAST_DAYS_OUT = 90


@dataclass(frozen=True)
class StrayDates:
    column: str
    lines: int
    # The distinct days, in order.
    early: pl.Series
    usual: pl.Series
    late: pl.Series

    def __str__(self) -> str:
        days = name_some(pl.concat([self.early, self.late]).cast(pl.String).to_list(), 3)
        return (
            f"'{self.column}' is {days} in {self.lines:,} line(s), and the others run from {self.usual[0]} "
            f"to {self.usual[-1]}"
        )

    @property
    def condition(self) -> str:
        """It leaves out these days alone, so that it still serves when the data grow."""
        sides = (days.cast(pl.String) for days in (self.early, self.late) if len(days))
        return " AND ".join(
            f"date({sql_column(self.column)}) NOT BETWEEN '{days[0]}' AND '{days[-1]}'" for days in sides
        )

    @property
    def double_the_span(self) -> bool:
        whole = pl.concat([self.early, self.usual, self.late])
        return bool(np.ptp(whole.to_physical().to_numpy()) > 2 * np.ptp(self.usual.to_physical().to_numpy()))


def find_stray_dates(column: str, counts: pl.DataFrame) -> StrayDates | None:
    """`counts` has each day, and then its number of lines."""
    days, lines = counts.sort(counts.columns[0]).get_columns()
    if len(days) < 4:
        return None
    gaps, before = np.diff(days.to_physical().to_numpy()), lines.cum_sum().to_numpy()
    few = max(1, _MOST_STRAY * before[-1])
    is_early, is_late = before[:-1] <= few, before[-1] - before[:-1] <= few
    usual = gaps[~is_early & ~is_late]
    is_far = gaps > max(_LEAST_TIMES_AS_FAR * usual.max(initial=0), _LEAST_DAYS_OUT)
    if not len(usual) or not is_far.any():
        return None
    first = int(np.flatnonzero(is_far & is_early).max(initial=-1)) + 1
    end = int(np.flatnonzero(is_far & is_late).min(initial=len(gaps))) + 1
    stray = int(before[-1] - lines[first:end].sum())
    return StrayDates(column, stray, days[:first], days[first:end], days[end:])
