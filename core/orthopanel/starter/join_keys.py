"""Finds the columns by which one table's rows are looked up in another."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import polars as pl

from orthopanel.config.reading import CalendarOptions
from orthopanel.data.expressions import Scope, matching_keys
from orthopanel.data.sources import frame_source
from orthopanel.errors import OrthopanelError
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import ColumnProfile, distinct_rows, share, with_keys

_MOST_KEY_COLUMNS = 4
_SUBJECTS = (named.PRODUCT, named.OUTLET, named.BUYER, named.RECEIPT, named.TIME)
_MEASURES = named.QUANTITY - {"q"} | named.SALES | named.PRICE | named.COST | named.PROMOTION
# How alike two names are, and the share of rows that must then find their value in the other table.
_SAME, _KINDRED, _UNLIKE = 2, 1, 0
_LEAST_FOUND = {_SAME: 0.25, _KINDRED: 0.5, _UNLIKE: 0.8}
# Any two short runs of small numbers overlap, so a few values prove nothing.
_LEAST_TELLING_VALUES = 3


@dataclass(frozen=True)
class Pair:
    ours: ColumnProfile
    theirs: ColumnProfile
    likeness: int
    # The share of our rows whose value they have, and of their values that we have.
    found: float
    used: float

    @property
    def is_guess(self) -> bool:
        return self.likeness == _UNLIKE

    @property
    def merit(self) -> tuple[int, float]:
        return self.likeness, self.found + self.used


def matching_pairs(
    ours: Sequence[ColumnProfile], theirs: Sequence[ColumnProfile], table: str, calendar: CalendarOptions
) -> list[Pair]:
    """Columns that hold the same things, best first. No column is in two pairs."""
    pairs = [
        pair
        for own in filter(could_be_key, ours)
        for other in filter(could_be_key, theirs)
        if (pair := _compared(own, other, _likeness(own, other, table), calendar))
    ]
    chosen: list[Pair] = []
    for pair in sorted(pairs, key=lambda pair: pair.merit, reverse=True):
        if not any(pair.ours is each.ours or pair.theirs is each.theirs for each in chosen):
            chosen.append(pair)
    return chosen


def identifying(pairs: list[Pair]) -> list[Pair] | None:
    """The fewest pairs that pick out one row of their table, by names that agree where that is possible."""
    for pool in ([pair for pair in pairs if not pair.is_guess], pairs):
        for size in range(1, _MOST_KEY_COLUMNS + 1):
            for key in combinations(pool, size):
                columns = with_keys([pair.theirs for pair in key])
                if distinct_rows(columns) == len(columns[0].values) > 0:
                    return list(key)
    return None


def could_be_key(column: ColumnProfile) -> bool:
    is_discrete = column.is_text or column.values.dtype in (pl.Date, pl.Datetime) or column.is_whole
    is_measure = column.is_number and column.is_called(_MEASURES) and not column.is_called(named.CODE)
    return is_discrete and not is_measure and len(column.levels) > 0


def _likeness(ours: ColumnProfile, theirs: ColumnProfile, table: str) -> int:
    own, other = (set(column.words) - named.CODE for column in (ours, theirs))
    if not other:
        # A bare `id` is the id of whatever the table is named for. Ours numbers our own rows.
        stem = named.words(Path(table).stem)
        other = {*stem, *(word.removesuffix("s") for word in stem), *(word[:-3] + "y" for word in stem)}
    elif own == other:
        return _SAME
    if own & other or any(own & subject and other & subject for subject in _SUBJECTS):
        return _KINDRED
    return _SAME if ours.words == theirs.words and len(ours.levels) < len(ours.values) else _UNLIKE


def _compared(
    ours: ColumnProfile, theirs: ColumnProfile, likeness: int, calendar: CalendarOptions
) -> Pair | None:
    is_clash = all(any(column.is_called(subject) for subject in _SUBJECTS) for column in (ours, theirs))
    if likeness == _UNLIKE and (
        is_clash or len(ours.levels) < _LEAST_TELLING_VALUES or ours.numbers_the_rows
    ):
        return None
    counts = ours.values.drop_nulls().value_counts()
    frames = counts.select("value"), theirs.levels.to_frame()
    try:
        # The run's own rules say whether 007 is 7, and whether a time falls on a date.
        sides = [(Scope(frame_source(frame), {"value": "value"}, calendar), "value") for frame in frames]
        programs = matching_keys("data.join", *sides)
        own, other = (program.run(frame) for program, frame in zip(programs, frames, strict=True))
    except OrthopanelError:
        return None
    partnered = counts["count"].filter(own.is_in(other.drop_nulls().implode()))
    found = int(partnered.sum()) / ours.values.count()
    used = share(other.is_in(own.drop_nulls().implode()))
    # Small numbers lie within any longer count, so under unlike names they must cover each other.
    is_loose = (
        likeness == _UNLIKE and own.dtype.is_numeric() and used < _LEAST_FOUND[_UNLIKE] and _counts_up(theirs)
    )
    return (
        Pair(ours, theirs, likeness, found, used)
        if found >= _LEAST_FOUND[likeness] and not is_loose
        else None
    )


def _counts_up(column: ColumnProfile) -> bool:
    return share(column.levels.cast(pl.Float64, strict=False).sort().diff() == 1) > 0.5
