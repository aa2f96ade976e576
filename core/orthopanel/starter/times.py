"""Finds the columns that could place rows in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from orthopanel.config.reading import CalendarOptions
from orthopanel.data.calendar import build_calendar
from orthopanel.data.calendar.dates import dates_of
from orthopanel.errors import OrthopanelError
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import ColumnProfile
from orthopanel.starter.quoting import sql_name, unused_name

_DATE_TEXT = r"^\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|(19|20)\d\d[-/ ]?([QqWwMm]\d\d?)|(19|20)\d\d-\d\d\s*$)"
_CLOCK_TEXT = r"(?i)^\s*\d{1,2}:\d\d(:\d\d)?\s*([ap]m)?\s*$"
_SHORT_DATE = "%y%m%d"
# A part of a year: its words, its highest number, the year's multiplier, and the calendar's format.
_PARTS_OF_A_YEAR = (
    ({"week", "wk"}, 53, 100, "year_week"),
    ({"month"}, 12, 100, "year_month"),
    ({"quarter", "qtr"}, 4, 10, "year_quarter"),
)


@dataclass(frozen=True)
class Time:
    column: ColumnProfile
    reason: str
    # Set when the year and its part are two columns, which `derive` joins.
    expression: str | None = None
    format: str | None = None
    parts: tuple[str, ...] = ()

    def options(self, stated: CalendarOptions) -> CalendarOptions:
        is_open = self.format and stated.format == "auto"
        return stated.model_copy(update={"format": self.format}) if is_open else stated


def time_candidates(columns: Sequence[ColumnProfile], taken: Sequence[str]) -> list[Time]:
    """The finest first, since a coarser one cannot tell a unit's rows apart."""
    usable = [column for column in columns if column.varies and not _only_describes(column)]
    times = [
        Time(column, reason, format=_format(column)) for column in usable if (reason := _evidence(column))
    ]
    times += _joined([time.column for time in times if time.column.is_whole], taken)
    return sorted(
        times,
        key=lambda time: (
            time.column.is_called(named.AFTERWARDS),
            -len(time.column.levels),
            time.column.is_number,
        ),
    )


def moments_of(column: ColumnProfile, options: CalendarOptions) -> pl.Series | None:
    """Each row's date and time of day. Counters and week codes have none."""
    dates, _ = dates_of(column.levels.alias(column.name), options)
    return None if dates is None else _for_each_row(column, dates)


def periods_of(column: ColumnProfile, options: CalendarOptions) -> pl.Series:
    """Each row's period number."""
    return _for_each_row(column, build_calendar(column.levels.alias(column.name), options).periods)


def share_of_calendar_filled(values: pl.Series, options: CalendarOptions) -> float:
    """1 for distinct values that are evenly spaced, and near 0 for scattered moments."""
    try:
        periods = build_calendar(values, options).periods.drop_nulls()
    except OrthopanelError:
        return 0.0
    return periods.n_unique() / (periods.sort()[-1] + 1)


def _for_each_row(column: ColumnProfile, of_levels: pl.Series) -> pl.Series:
    table = pl.DataFrame({"value": column.levels, "found": of_levels})
    return column.values.to_frame().join(table, on="value", how="left", maintain_order="left")["found"]


def _only_describes(column: ColumnProfile) -> bool:
    """A contract's start date does not place its rows in time, but the start of their week does."""
    starts_a_period = column.is_called(frozenset({"week", "month", "quarter", "period"}))
    return column.is_called(named.NOT_TIME - {"start"} if starts_a_period else named.NOT_TIME)


def _format(column: ColumnProfile) -> str | None:
    """The calendar would count on from 911231 to 920101 as from one number to another."""
    if (
        not column.is_whole
        or not column.is_called(frozenset({"date"}))
        or not _within(column, 300_000, 999_999)
    ):
        return None
    dates = column.levels.cast(pl.Int64, strict=False).cast(pl.String).str.to_date(_SHORT_DATE, strict=False)
    return None if dates.has_nulls() else _SHORT_DATE


def _evidence(column: ColumnProfile) -> str | None:
    if column.values.dtype in (pl.Date, pl.Datetime):
        return "it holds dates"
    if column.is_text:
        text = column.levels.cast(pl.String)
        if text.str.contains(_DATE_TEXT).sum() >= 0.9 * len(text):
            return "it holds dates as text"
        is_countable = (text.str.contains(r"\d") & ~text.str.contains(_CLOCK_TEXT)).sum() >= 0.9 * len(text)
    else:
        is_countable = column.is_whole
    return "its name suggests time" if is_countable and column.is_called(named.TIME) else None


def _joined(columns: Sequence[ColumnProfile], taken: Sequence[str]) -> list[Time]:
    years = [c for c in columns if c.is_called(frozenset({"year", "yr"})) and _within(c, 1000, 2999)]
    return [
        Time(
            ColumnProfile(
                unused_name(format_name, taken),
                year.values.cast(pl.Int64, strict=False) * factor + part.values.cast(pl.Int64, strict=False),
            ),
            f"it joins {year.name} and {part.name}",
            f"{sql_name(year.name)} * {factor} + {sql_name(part.name)}",
            format_name,
            (year.name, part.name),
        )
        for year in years[:1]
        for part_words, highest, factor, format_name in _PARTS_OF_A_YEAR
        for part in columns
        if part.is_called(frozenset(part_words)) and _within(part, 1, highest)
    ]


def _within(column: ColumnProfile, lowest: int, highest: int) -> bool:
    return column.levels.is_between(lowest, highest).all()
