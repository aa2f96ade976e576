"""Open the files, find the main table among them, and propose the keys by which to join the others."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import CalendarOptions, Join, ReadOptions
from orthopanel.config.models import Data
from orthopanel.data import vocabulary as named
from orthopanel.data.expressions import Scope, matching_keys, matching_times
from orthopanel.data.prepare import prepare_source
from orthopanel.data.prepare.blanks import FIRST_ROWS, Blanks, find_blanks
from orthopanel.data.prepare.joining import VALID_FROM
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import Source, frame_source, match_column, open_source
from orthopanel.errors import ConfigError, DataError, OrthopanelError
from orthopanel.starter.columns import (
    ColumnProfile,
    SourceSample,
    has_no_repeats,
    key_of,
    share,
    side_by_side,
    unused_name,
    with_keys,
)
from orthopanel.starter.key_columns import time_candidates

_MOST_KEY_COLUMNS = 4
_SUBJECTS = (named.PRODUCT, named.OUTLET, named.BUYER, named.RECEIPT, named.TIME)
_MEASURES = named.QUANTITY - {"q"} | named.SALES | named.PRICE | named.COST | named.PROMOTION | named.HOLIDAY
# How alike two names are, and the share of rows that must then find their value in the other table.
_SAME, _KINDRED, _UNLIKE = 2, 1, 0
_LEAST_FOUND = {_SAME: 0.25, _KINDRED: 0.5, _UNLIKE: 0.8}
# Any two short runs of small numbers overlap, so a few values prove nothing.
_LEAST_TELLING_VALUES = 3
_VALID_TO = {"to", "until", "till", "end", "ends", "thru", "through", "expiry", "expires", "validto", "bis"}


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
    for pair in sorted(pairs, key=lambda pair: (pair.likeness, pair.found + pair.used), reverse=True):
        if not any(pair.ours is each.ours or pair.theirs is each.theirs for each in chosen):
            chosen.append(pair)
    return chosen


def identifying(pairs: list[Pair], beside: Sequence[ColumnProfile] = ()) -> list[Pair] | None:
    """The fewest pairs that, with `beside`, pick out one of their rows; by names that agree if possible."""
    for pool in ([pair for pair in pairs if not pair.is_guess], pairs):
        for size in range(1 if pairs or not beside else 0, _MOST_KEY_COLUMNS + 1):
            for key in combinations(pool, size):
                columns = with_keys([*(pair.theirs for pair in key), *beside])
                if len(columns[0].values) and has_no_repeats(columns):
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
    if found < _LEAST_FOUND[likeness] or is_loose:
        return None
    return Pair(ours, theirs, likeness, found, used)


def _counts_up(column: ColumnProfile) -> bool:
    return share(column.levels.cast(pl.Float64, strict=False).sort().diff() == 1) > 0.5


@dataclass(frozen=True)
class File:
    path: str
    source: Source
    # The read options that it needs.
    read: dict[str, Any]
    first_rows: list[ColumnProfile]
    # The columns that `read` fills down, although no flag said so.
    filled_down: Sequence[Blanks] = ()


@dataclass(frozen=True)
class LookupFile:
    file: File
    by: dict[str, str]
    # Each column's name once joined, and its name in the file.
    columns: dict[str, str]
    is_timed: bool
    reason: str
    # Our time, and the one from which each of its rows holds.
    as_of: dict[str, str] = field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        is_renamed = any(ours != theirs for ours, theirs in self.columns.items())
        settings = {"by": self.by, "columns": self.columns if is_renamed else {}, "read": self.file.read}
        settings["as_of"] = self.as_of
        return {"path": self.file.path} | {key: value for key, value in settings.items() if value}


@dataclass(frozen=True)
class Tables:
    main: File
    lookups: list[LookupFile] = field(default_factory=list)

    @property
    def traits(self) -> set[str]:
        """The joined columns that cannot vary over time."""
        return {name for lookup in self.lookups if not lookup.is_timed for name in lookup.columns}

    @property
    def warnings(self) -> list[Notice]:
        advice = "So data.read.fill_down gives each blank the value above. If it is missing, remove that key."
        return [
            Notice("blanks_filled", f"{file.path}: {'. '.join(map(str, file.filled_down[:3]))}. {advice}")
            for file in (self.main, *(lookup.file for lookup in self.lookups))
            if file.filled_down
        ]

    def joined(self, options: Data) -> RowSource:
        joins = [Join.model_validate(each.settings | {"columns": each.columns}) for each in self.lookups]
        return prepare_source(self.main.source, options.model_copy(update={"join": joins}))


def open_files(paths: Sequence[str], options: Data) -> list[File]:
    """Read options are for the first file, and for any other that cannot be opened without them."""
    read = options.read.model_dump(mode="json", exclude_unset=True)
    files = [_file(paths[0], read)]
    for path in paths[1:]:
        try:
            files.append(_file(path, {}))
        except DataError as failure:
            try:
                files.append(_file(path, read))
            except OrthopanelError:
                raise failure from None
    return files


def arrange_tables(files: list[File], outcome: str | None, options: Data) -> Tables:
    """The main table is the one with the outcome or, among equals, the longest."""
    if len(files) == 1:
        return Tables(files[0])
    _refuse_parts_of_one_table(files)
    likeliest = max(files, key=lambda file: (_has_outcome(file, outcome), file.source.rows))
    longest = max(files, key=lambda file: file.source.rows)
    try:
        return _joined_to(likeliest, files, options)
    except DataError as failure:
        # A table of stores may list their sales, while the quantity has a name that says nothing.
        if outcome is None and longest.source.rows > likeliest.source.rows:
            with suppress(DataError):
                return _joined_to(longest, files, options)
        raise failure from None


def _file(path: str, read: dict[str, Any]) -> File:
    source = open_source(path, ReadOptions(**read))
    head = source.head(FIRST_ROWS)
    columns = [ColumnProfile.of(each) for each in head if not each.dtype.is_nested()]
    # A blank amount, such as an order's total, must not be counted again on each line.
    labels = [column.name for column in columns if column.is_label or _is_time(column)]
    keys = [column.name for column in columns[:1] if column.is_text]
    if "fill_down" not in read and (
        blanks := [b for b in find_blanks(head, labels, keys) if b.can_be_filled]
    ):
        return replace(_file(path, read | {"fill_down": [each.name for each in blanks]}), filled_down=blanks)
    return File(path, source, read, columns)


def _refuse_parts_of_one_table(files: list[File]) -> None:
    for place, file in enumerate(files):
        for other in files[:place]:
            if set(file.source.columns) == set(other.source.columns):
                raise ConfigError(
                    f"{other.path} and {file.path} have the same columns, so they are parts of one table. "
                    "Name the parts together, as a folder or as a glob in quotes such as 'sales_*.csv'."
                )


def _has_outcome(file: File, outcome: str | None) -> bool:
    if outcome is not None:
        return match_column(outcome, file.source.columns) is not None
    words = named.OUTCOME | named.QUANTITY | named.SALES
    beside = named.PLAIN | named.TOTAL | named.LOGARITHM
    return any(column.is_number and column.is_only_called(words, beside) for column in file.first_rows)


def _is_time(column: ColumnProfile) -> bool:
    return column.is_called(named.TIME | {"d"}) or bool(time_candidates([column], []))


def _joined_to(main: File, files: list[File], options: Data) -> Tables:
    """A table may be looked up by a column that another brings, so the order is found too."""
    tables, waiting = Tables(main), [file for file in files if file is not main]
    while waiting:
        source = tables.joined(options)
        ours = list(SourceSample(source, options.calendar).columns.values())
        failures = {}
        for file in waiting:
            try:
                taken = [*source.columns, *(name for each in tables.lookups for name in each.columns)]
                tables.lookups.append(_lookup(main, ours, taken, file, options))
            except DataError as failure:
                failures[file.path] = failure
        if len(failures) == len(waiting):
            raise failures[waiting[0].path]
        waiting = [file for file in waiting if file.path in failures]
    return tables


def _lookup(main: File, ours: list[ColumnProfile], taken: list[str], file: File, options: Data) -> LookupFile:
    discrete = [column.name for column in file.first_rows if could_be_key(column)]
    theirs = [ColumnProfile.of(each) for each in file.source.read(discrete)]
    pairs = matching_pairs(ours, theirs, file.path, options.calendar)
    dates = [column for column in theirs if _holds_times(column)]
    changes = _as_changes(file, ours, dates, pairs, options.calendar)
    key, as_of = changes or (identifying(pairs), {})
    if key is None:
        raise DataError(
            f"Cannot tell how to join {file.path} to {main.path}: {_obstacle(pairs, dates)} "
            "Or leave the file out, and add it under data.join afterwards."
        )
    by = {pair.ours.name: pair.theirs.name for pair in key}
    columns = {}
    for name in file.source.columns:
        is_taken = unused_name(name, taken) != name
        if name not in (*by.values(), *(column.name for column in dates if as_of)):
            prefixed = "_".join([*named.words(Path(file.path).stem), name])
            columns[unused_name(prefixed, [*taken, *file.source.columns]) if is_taken else name] = name
    is_guess = any(pair.is_guess for pair in key)
    reason = "a guess from the values, which match" if is_guess else "the names and values match"
    reason += "".join(f", and each row holds from its {name} on" for name in as_of.values())
    is_timed = bool(as_of) or any(_is_time(pair.ours) for pair in key)
    return LookupFile(file, by, columns, is_timed, reason, as_of)


def _holds_times(column: ColumnProfile) -> bool:
    if column.values.dtype.is_temporal() or _is_time(column):
        return True
    return column.is_called(VALID_FROM) and column.levels.cast(pl.String).str.contains(r"\d").all()


def _as_changes(
    file: File,
    ours: list[ColumnProfile],
    dates: list[ColumnProfile],
    pairs: list[Pair],
    calendar: CalendarOptions,
) -> tuple[list[Pair], dict[str, str]] | None:
    """The key and `as_of` of a table that has a row for each change, as a price list has."""
    time = next((each.column for each in time_candidates(ours, []) if not each.expression), None)
    ends = [column for column in dates if column.is_called(_VALID_TO)]
    starts = [column for column in dates if column not in ends]
    timeless = [pair for pair in pairs if pair.theirs not in dates and pair.ours is not time]
    if time is None or not starts or identifying(timeless):
        return None
    start = max(starts, key=lambda column: column.is_called(VALID_FROM))
    if (key := identifying(timeless, [start])) is None:
        return None
    try:
        periods, first = _on_one_scale(time, start, calendar)
        last = _on_one_scale(time, ends[0], calendar)[1] if ends else first
    except OrthopanelError:
        return None
    # For each row, how many of our periods lie between its end and the next row of its key.
    rows = pl.DataFrame(
        {"key": key_of([pair.theirs for pair in key], len(first)), "first": first, "last": last}
    )
    rows = rows.sort("key", "first").with_columns(next=pl.col("first").shift(-1).over("key")).drop_nulls()
    skips = share(periods.search_sorted(rows["next"]) > periods.search_sorted(rows["last"], "right"))
    if ends:
        # A promotion ends before the next begins, and must not be carried on.
        holds_on = skips < 0.05
    elif start.is_called(VALID_FROM) and not start.is_called({"week", "month", "quarter", "period"}):
        holds_on = True
    else:
        prices = [each for each in file.first_rows if each.is_called(named.PRICE | named.COST)]
        names = [Path(file.path).stem, *file.source.columns]
        is_offer = any(set(named.words(name)) & (named.OFFER | named.FLAG) for name in names)
        holds_on = bool(prices) and not is_offer and skips > 0.5
    return (key, {time.name: start.name}) if holds_on else None


def _on_one_scale(
    ours: ColumnProfile, theirs: ColumnProfile, calendar: CalendarOptions
) -> tuple[pl.Series, pl.Series]:
    """Our distinct times in order, and each of their rows' time. Dates count by the day."""
    frames = ours.levels.to_frame(), theirs.values.to_frame()
    sides = [(Scope(frame_source(frame), {"value": "value"}, calendar), "value") for frame in frames]
    times = (
        program.run(frame) for program, frame in zip(matching_times("as_of", *sides), frames, strict=True)
    )
    own, other = (each.dt.date() if each.dtype == pl.Datetime else each for each in times)
    return own.drop_nulls().unique().sort(), other


def _obstacle(pairs: list[Pair], dates: list[ColumnProfile]) -> str:
    if not pairs:
        return "no column of it holds the same values as one there. Give them a key in common."
    keys = side_by_side(pair.theirs.values for pair in pairs).drop_nulls()
    repeated = keys.filter(keys.is_duplicated())
    names = [pair.theirs.name for pair in pairs]
    if repeated.is_empty():
        return f"no few of {name_some(names)} pick out one of its rows. Give them a key in common."
    example = ", ".join(f"{name}={value}" for name, value in zip(names, repeated.row(0), strict=True))
    advice = "Remove the repeats, or give both tables the column that tells them apart."
    if dates:
        advice = (
            f"If each row holds from its '{dates[0].name}' until the next, join with as_of, which allows one "
            f"row for each key and time. Otherwise r{advice[1:]}"
        )
    return (
        f"they have {name_some(names)} in common, but {repeated.height:,} of its rows repeat a key, such as "
        f"{example}. {advice}"
    )
