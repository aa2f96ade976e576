"""The calendar's entry points: the period, or the date, of each distinct value of a column."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import CalendarOptions
from orthopanel.data.calendar.numbers import read_numbers
from orthopanel.data.calendar.scales import MONTHS_IN, Context, Counts, Timestamps
from orthopanel.data.calendar.steps import assign_periods
from orthopanel.data.calendar.text import read_pattern, read_text
from orthopanel.data.calendar.zones import localised, localised_spellings
from orthopanel.data.sources.spellings import is_missing

# Counts of months below this have no year, as in a column of Jan, Feb, ….
_FIRST_MONTH = 12 * 1000


@dataclass(frozen=True)
class Calendar:
    """`periods` and `labels` are aligned with the values given. The earliest period is 0."""

    periods: pl.Series
    labels: list[str]
    step: str
    notes: list[Notice]
    warnings: list[Notice]


def build_calendar(values: pl.Series, options: CalendarOptions) -> Calendar:
    """Number the periods of these distinct time values. Gaps in time are gaps in the numbers."""
    times, present, context = read_times(values, options)
    found, step = assign_periods(times, context)
    periods = np.zeros(len(values), dtype=np.int64)
    periods[present.to_numpy()] = found
    aligned = pl.Series(periods).set(~present, None).rename(values.name)
    labels = pl.repeat("", len(values), eager=True).scatter(present.arg_true(), context.labels)
    return Calendar(aligned, labels.to_list(), step, context.notes, context.warnings)


def read_times(values: pl.Series, options: CalendarOptions) -> tuple[Counts | Timestamps, pl.Series, Context]:
    """The values that are present, on one scale; which values those are; and what was found."""
    name, values = values.name, localised(options, values.rename(""))
    if values.dtype in (pl.String, pl.Categorical, pl.Enum):
        values = values.cast(pl.String).str.strip_chars()
        present = ~is_missing(values)
    elif values.dtype.is_float() or values.dtype.is_decimal():
        if values.dtype == pl.Float32 or values.dtype.is_decimal():
            # By way of text, 2020.1 does not become 2020.0999755859375.
            values = values.cast(pl.String)
        values = values.cast(pl.Float64)
        present = values.is_not_nan().fill_null(False)
    else:
        present = values.is_not_null()
    context = Context(name, options, pl.Series(dtype=pl.String), is_float=values.dtype.is_float())
    if not (
        values.dtype.is_numeric()
        or values.dtype in (pl.String, pl.Boolean, pl.Date, pl.Datetime, pl.Duration, pl.Null)
    ):
        raise context.error(f"it holds values of type {values.dtype}. Use numbers, dates or text.")
    if not present.any():
        raise context.error("every value is missing.")
    context.labels = _labels(values).filter(present)
    return _read(values.filter(present), context), present, context


def _read(values: pl.Series, context: Context) -> Counts | Timestamps:
    if values.dtype in (pl.Date, pl.Datetime):
        return Timestamps.of(values)
    if values.dtype == pl.Duration:
        elapsed = values.dt.total_microseconds().to_numpy()
        return Timestamps(elapsed, elapsed)
    if "%" in context.options.format:
        times = read_pattern(context)
    elif values.dtype == pl.String:
        times = read_text(values, context)
    else:
        times = read_numbers(values.cast(pl.Int64) if values.dtype == pl.Boolean else values, context)
    return localised_spellings(times, values, context) if isinstance(times, Timestamps) else times


def _labels(values: pl.Series) -> pl.Series:
    if values.dtype == pl.Datetime:
        clock = values.dt.replace_time_zone(None)
        if (clock == clock.dt.truncate("1d")).all():
            return clock.dt.date().cast(pl.String)
        seconds = "" if (clock == clock.dt.truncate("1m")).all() else ":%S%.f"
        # The offset tells apart the two hours that share a name when daylight saving ends.
        offset = "%:z" if clock.n_unique() < values.n_unique() else ""
        return (values if offset else clock).dt.to_string(f"%Y-%m-%d %H:%M{seconds}{offset}")
    if values.dtype == pl.Duration:
        return values.dt.to_string("polars")
    text = values.cast(pl.String)
    return text.str.strip_suffix(".0") if values.dtype.is_float() else text


def dates_of(values: pl.Series, options: CalendarOptions) -> tuple[pl.Series | None, list[Notice]]:
    """Each value on the local clock, and what was assumed. A month, quarter or year is its first day.

    Week codes and counters name no day, and give None.
    """
    times, present, context = read_times(values, options)
    if isinstance(times, Timestamps):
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
