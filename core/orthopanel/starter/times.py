"""Finds the columns that could place rows in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from orthopanel.config.reading import CalendarOptions
from orthopanel.data.calendar import build_calendar
from orthopanel.errors import OrthopanelError
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import Column
from orthopanel.starter.quoting import sql_name, unused_name

_DATE_TEXT = r"^\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|(19|20)\d\d[-/ ]?([QqWwMm]\d\d?)|(19|20)\d\d-\d\d\s*$)"
# A part of a year: its words, its highest number, the year's multiplier, and the calendar's format.
_PARTS_OF_A_YEAR = (
    ({"week", "wk"}, 53, 100, "year_week"),
    ({"month"}, 12, 100, "year_month"),
    ({"quarter", "qtr"}, 4, 10, "year_quarter"),
)


@dataclass(frozen=True)
class Time:
    column: Column
    reason: str
    # Set when the year and its part are two columns, which `derive` joins.
    expression: str | None = None
    format: str | None = None
    parts: tuple[str, ...] = ()


def time_candidates(columns: Sequence[Column], taken: Sequence[str]) -> list[Time]:
    """The finest first, since a coarser one cannot tell a unit's rows apart."""
    usable = [column for column in columns if column.varies and not column.is_called(named.NOT_TIME)]
    times = [Time(column, reason) for column in usable if (reason := _evidence(column))]
    times += _joined([time.column for time in times if time.column.is_whole], taken)
    return sorted(times, key=lambda time: (-len(time.column.levels), time.column.is_number))


def share_of_calendar_filled(values: pl.Series, options: CalendarOptions) -> float:
    """1 for distinct values that are evenly spaced, and near 0 for scattered moments."""
    try:
        periods = build_calendar(values, options).periods.drop_nulls()
    except OrthopanelError:
        return 0.0
    return periods.n_unique() / (periods.sort()[-1] + 1)


def _evidence(column: Column) -> str | None:
    if column.values.dtype in (pl.Date, pl.Datetime):
        return "it holds dates"
    if column.is_text:
        text = column.levels.cast(pl.String)
        if text.str.contains(_DATE_TEXT).sum() >= 0.9 * len(text):
            return "it holds dates as text"
        is_countable = text.str.contains(r"\d").sum() >= 0.9 * len(text)
    else:
        is_countable = column.is_whole
    return "its name suggests time" if is_countable and column.is_called(named.TIME) else None


def _joined(columns: Sequence[Column], taken: Sequence[str]) -> list[Time]:
    years = [c for c in columns if c.is_called(frozenset({"year", "yr"})) and _within(c, 1000, 2999)]
    return [
        Time(
            Column(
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


def _within(column: Column, lowest: int, highest: int) -> bool:
    return column.levels.is_between(lowest, highest).all()
