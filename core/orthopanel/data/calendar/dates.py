"""The dates that a column's values stand for, read as they would be in a time column."""

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.reading import CalendarOptions
from orthopanel.data.calendar.building import read_times
from orthopanel.data.calendar.scales import MONTHS_IN, Moments

# Counts of months below this have no year, as in a column of Jan, Feb, ….
_FIRST_MONTH = 12 * 1000


def dates_of(values: pl.Series, options: CalendarOptions) -> tuple[pl.Series | None, list[Notice]]:
    """Each value on the local clock, and what was assumed. A month, quarter or year is its first day.

    Week codes and counters name no day, and give None.
    """
    times, present, context = read_times(values, options)
    if isinstance(times, Moments):
        found = times.local
    elif (
        times.unit in MONTHS_IN
        and times.size == 1
        and times.ticks.min() * MONTHS_IN[times.unit] >= _FIRST_MONTH
    ):
        months = (times.ticks * MONTHS_IN[times.unit] - 12 * 1970).astype("datetime64[M]")
        found = months.astype("datetime64[us]").astype("int64")
    else:
        return None, []
    dates = pl.repeat(None, len(values), dtype=pl.Int64, eager=True).scatter(present.arg_true(), found)
    return dates.cast(pl.Datetime("us")), [*context.notes, *context.warnings]
