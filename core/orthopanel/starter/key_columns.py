"""Finds the time and unit columns, which together must identify the rows."""

from collections.abc import Sequence
from itertools import combinations
from math import prod

from orthopanel.config.reading import CalendarOptions
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import ColumnProfile, distinct_rows, with_keys
from orthopanel.starter.questions import RoleEvidence
from orthopanel.starter.times import Time, share_of_calendar_filled

_MOST_CANDIDATES = 10
_MOST_UNIT_COLUMNS = 4
# Any two measurements can identify rows by chance, but then they do not recur period after period.
LEAST_FILLED_GRID = 0.6
_LEAST_ROWS_PER_UNIT = 1.5
# A repeat among this many rows rules out most candidates at little cost.
_TRIAL_ROWS = 20_000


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
                and _has_no_repeats([trial[column] for column in (*unit, time)])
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


def _has_no_repeats(columns: list[ColumnProfile]) -> bool:
    keys = with_keys(columns)
    return distinct_rows(keys) == len(keys[0].values)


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
