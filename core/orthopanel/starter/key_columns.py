"""Propose the time and unit columns, which together must identify the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod

import polars as pl

from orthopanel.config.inputs import CalendarOptions
from orthopanel.data import vocabulary as named
from orthopanel.data.calendar import build_calendar
from orthopanel.data.calendar.building import dates_of
from orthopanel.errors import OrthopanelError
from orthopanel.starter.columns import (
    ColumnProfile,
    RoleEvidence,
    distinct_rows,
    has_no_repeats,
    sql_name,
    unused_name,
    with_keys,
)

_DATE_TEXT = r"^\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|(19|20)\d\d[-/ ]?([QqWwMm]\d\d?)|(19|20)\d\d-\d\d\s*$)"
_CLOCK_TEXT = r"(?i)^\s*\d{1,2}:\d\d(:\d\d)?\s*([ap]m)?\s*$"
_SHORT_DATE = "%y%m%d"
# A part of a year: its words, its highest number, the year's multiplier, and the calendar's format.
_PARTS_OF_A_YEAR = (
    ({"week", "wk"}, 53, 100, "year_week"),
    ({"month"}, 12, 100, "year_month"),
    ({"quarter", "qtr"}, 4, 10, "year_quarter"),
)

_MOST_CANDIDATES = 10
_MOST_UNIT_COLUMNS = 4
# Any two measurements can identify rows by chance, but then they do not recur period after period.
LEAST_FILLED_GRID = 0.6
_LEAST_ROWS_PER_UNIT = 1.5
# A repeat among this many rows rules out most candidates at little cost.
_TRIAL_ROWS = 20_000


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


def timestamps_of(column: ColumnProfile, options: CalendarOptions) -> pl.Series | None:
    """Each row's date and time of day. Counters and week codes have none."""
    dates, _ = dates_of(column.levels.alias(column.name), options)
    return None if dates is None else _for_each_row(column, dates)


def periods_of(column: ColumnProfile, options: CalendarOptions) -> pl.Series:
    """Each row's period number."""
    return _for_each_row(column, build_calendar(column.levels.alias(column.name), options).periods)


def step_of(column: ColumnProfile, options: CalendarOptions) -> str:
    """The calendar's step, such as 1 week."""
    return build_calendar(column.levels.alias(column.name), options).step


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
    starts_a_period = column.is_called({"week", "month", "quarter", "period"})
    return column.is_called(named.NOT_TIME - {"start"} if starts_a_period else named.NOT_TIME)


def _format(column: ColumnProfile) -> str | None:
    """For dates that the calendar would take for plain numbers, such as 911231 before 920101."""
    # Excel's numbers for the days from 1990 to 2050.
    if column.is_number and column.is_called({"date", "datum", "fecha"}) and _within(column, 32_874, 54_789):
        return "excel_date"
    if not column.is_whole or not column.is_called({"date"}) or not _within(column, 300_000, 999_999):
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
        is_countable = column.is_whole or _format(column) is not None
    return "its name suggests time" if is_countable and column.is_called(named.TIME) else None


def _joined(columns: Sequence[ColumnProfile], taken: Sequence[str]) -> list[Time]:
    years = [c for c in columns if c.is_called({"year", "yr"}) and _within(c, 1000, 2999)]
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
        if part.is_called(part_words) and _within(part, 1, highest)
    ]


def _within(column: ColumnProfile, lowest: int, highest: int) -> bool:
    return column.levels.is_between(lowest, highest).all()


def find_time(
    times: Sequence[Time],
    others: Sequence[ColumnProfile],
    unit: Sequence[ColumnProfile],
    calendar: CalendarOptions,
) -> RoleEvidence:
    """`unit` is empty unless the user named it."""
    names = [time.column.name for time in times]
    if not times:
        return _without_time(others, unit)
    # A finer column can be a mere attribute, such as the day on which a yearly survey was taken.
    for time in times:
        if (found := list(unit) or _unit_for(time.column, others)) and _is_panel(found, time.column):
            return RoleEvidence([time.column.name], time.reason, names)
    finest = times[0].column
    is_series = len(finest.levels) == len(finest.values) and not unit
    if is_series and share_of_calendar_filled(finest.levels, times[0].options(calendar)) < 0.5:
        return RoleEvidence(None, f"{finest.name} is too unevenly spaced to count periods", names)
    return RoleEvidence([finest.name], times[0].reason, names)


def find_unit(time: ColumnProfile, others: Sequence[ColumnProfile]) -> RoleEvidence:
    rows = len(time.values)
    if distinct_rows([time]) == rows:
        return RoleEvidence([], f"each {time.name} has one row, so this is one time series")
    candidates = [column.name for column in _candidates(others)]
    if unit := _unit_for(time, others):
        verb = "they identify" if len(unit) > 1 else "it identifies"
        return RoleEvidence(
            [column.name for column in unit], f"with {time.name}, {verb} each row", candidates
        )
    reason = f"no columns that recur over {time.name} identify the rows"
    if labels := [c for c in _candidates(others) if c.is_label and rows >= 2 * len(c.levels)]:
        repeats = rows - distinct_rows([*labels, time])
        if 0 < repeats < rows / 10:
            listed = ", ".join(column.name for column in labels)
            reason += f": with {listed}, {repeats:,} still repeat another"
    return RoleEvidence(None, reason, candidates)


def _without_time(others: Sequence[ColumnProfile], unit: Sequence[ColumnProfile]) -> RoleEvidence:
    """A counter that fills a grid with the units may be time under a name that says nothing."""
    counters = [column for column in others if column.is_whole and column.varies and not column.is_label]
    labels = [column for column in others if column.is_label]
    for counter in counters[:_MOST_CANDIDATES]:
        found = list(unit) or _unit_for(counter, labels)
        if found and _is_panel(found, counter) and filled_share(found, counter) >= LEAST_FILLED_GRID:
            listed = ", ".join(column.name for column in found)
            reason = f"no name suggests time, but {counter.name} numbers the rows of each {listed}"
            return RoleEvidence(None, reason, [counter.name])
    return RoleEvidence([], "no column holds dates or is named for time, so this is a cross-section")


def _unit_for(time: ColumnProfile, others: Sequence[ColumnProfile]) -> list[ColumnProfile]:
    """The fewest columns that make a panel; among equals, the fewest units and the likeliest names."""
    rows, periods = len(time.values), len(time.levels)
    if periods == rows:
        return []
    candidates = _candidates(others)
    first = time.values.arg_sort(nulls_last=True).head(_TRIAL_ROWS)
    trial = {
        column: ColumnProfile(column.name, column.values.gather(first)) for column in (*candidates, time)
    }
    for pool in ([column for column in candidates if column.is_label], candidates):
        for size in range(1, _MOST_UNIT_COLUMNS + 1):
            fitting = [
                unit
                for unit in map(list, combinations(pool, size))
                if prod(len(column.levels) + 1 for column in unit) * (periods + 1) >= rows
                and has_no_repeats([trial[column] for column in (*unit, time)])
                and _is_panel(unit, time)
                and (all(column.is_label for column in unit) or filled_share(unit, time) >= LEAST_FILLED_GRID)
            ]
            if fitting:
                return min(fitting, key=distinct_rows)
    return []


def _candidates(columns: Sequence[ColumnProfile]) -> list[ColumnProfile]:
    usable = [
        column
        for column in columns
        if column.varies
        and (column.is_text or column.is_whole)
        and len(column.values) >= _LEAST_ROWS_PER_UNIT * len(column.levels)
    ]
    usable.sort(
        key=lambda c: (not c.is_called(named.IDENTIFIER), c.is_called(named.DESCRIPTION), not c.is_text)
    )
    return usable[:_MOST_CANDIDATES]


def _is_panel(unit: list[ColumnProfile], time: ColumnProfile) -> bool:
    keys = with_keys([*unit, time])
    rows = len(keys[0].values)
    return (
        rows > len(time.values) / 2
        and distinct_rows(keys) == rows
        and rows >= _LEAST_ROWS_PER_UNIT * distinct_rows(keys[:-1])
    )


def filled_share(unit: list[ColumnProfile], time: ColumnProfile) -> float:
    """Of all pairs of a unit and a period, the share that has a row."""
    return distinct_rows([*unit, time]) / (distinct_rows(unit) * len(time.levels))
