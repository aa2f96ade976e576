"""Run one `data.join`: a left join in which each row has at most one partner in the other table.

With `as_of`, the partner is the latest of its key on or before the row's time.
Keys match however each file stores them. A repeated key is refused, and rows without a partner are counted.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.models import Data
from orthopanel.data import vocabulary as named
from orthopanel.data.calendar.zones import ZoneCheck
from orthopanel.data.columns.groupings import MISSING_LABEL, as_text
from orthopanel.data.expressions import (
    Kind,
    Scope,
    column_expression,
    has_zone,
    matching_keys,
    matching_times,
)
from orthopanel.data.prepare.partitions import WorkingMemory
from orthopanel.data.rows import RowSource, column_in
from orthopanel.data.sources import match_column, open_source
from orthopanel.data.sources.table import SCAN_ROWS
from orthopanel.errors import ConfigError, DataError

# Named so that no user's column collides with them.
_KEY, _TIME, _ROW, _PLACE = "__key", "__time", "__row", "__place"
# Each row's place in the main table, which `numbered_batches` adds.
LINE = "__line"

# Words in the name of a column that says from when a row holds.
VALID_FROM = frozenset(
    ("from", "since", "start", "starts", "begin", "effective", "valid", "validfrom", "changed", "ab", "desde")
)

# For each row of the other table: its keys and values, their hash table, and a batch of as many of our rows.
_BYTES_IN_A_JOIN = 400


class JoinKeys:
    """Adds key columns to the rows of either table, converted so that equal keys have equal values."""

    def __init__(
        self,
        left: RowSource,
        right: RowSource,
        by: Mapping[str, str],
        key: str,
        data: Data,
        as_of: Mapping[str, str] | None = None,
    ) -> None:
        as_of = as_of or {}
        columns = [*by, *as_of]
        ours = Scope(left, {name: name for name in columns}, data.calendar)
        their_columns = {name: name for name in (*by.values(), *as_of.values())}
        theirs = Scope(right, their_columns, data.calendar.for_other_columns)
        if data.time and (time := match_column(data.time, columns)):
            ours.mark_time(time)
        self._programs = {
            f"{_KEY}{place}": matching_keys(key, (ours, name), (theirs, other))
            for place, (name, other) in enumerate(by.items())
        }
        # The keys that must be equal.
        self.names = list(self._programs)
        no_rows = left.head(0, columns)
        typed = self.with_ours(no_rows).schema
        by_day = [name for name, key in zip(by, self.names, strict=True) if typed[key] == pl.Date]
        for name, other in as_of.items():
            if not ours.columns[name].is_time:
                ours.calendar = data.calendar.for_other_columns
            self._programs[_TIME] = matching_times(key, (ours, name), (theirs, other))
            if self.with_ours(no_rows)[_TIME].dtype == pl.Datetime and not has_zone(theirs, other):
                by_day.append(name)
        self.zone_checks = [
            ZoneCheck(name, ours.calendar, column_expression(key, name).typed(ours, Kind.DATE).evaluate)
            for name in by_day
            # Only the time column can be told its zone.
            if data.calendar.timezone is None or match_column(data.time or "", [name])
        ]

    def with_ours(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.hstack([ours.run(frame).alias(name) for name, (ours, _) in self._programs.items()])

    def with_theirs(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Rows are numbered too. Those without a key are left out, since they match nothing."""
        done = 0
        for frame in frames:
            keys = [theirs.run(frame).alias(name) for name, (_, theirs) in self._programs.items()]
            yield frame.hstack(keys).with_row_index(_ROW, done + 1).drop_nulls(self.names or [_ROW])
            done += frame.height


def describe_key(frame: pl.DataFrame, columns: Iterable[str], row: int) -> str:
    values = {name: as_text(frame.get_column(name).slice(row, 1))[0] for name in columns}
    return ", ".join(f"{name}={MISSING_LABEL if value is None else value}" for name, value in values.items())


def join_key(place: int) -> str:
    return f"data.join[{place + 1}]"


def main_table(source: RowSource) -> RowSource:
    return main_table(source.left) if isinstance(source, Joined) else source


def numbered_batches(source: RowSource, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
    """As `source.batches`, but `LINE` may be among the columns."""
    if LINE not in columns or isinstance(source, Joined):
        yield from source.batches(columns, rows)
        return
    done = 0
    for batch in source.batches([name for name in columns if name != LINE], rows):
        yield batch.with_row_index(LINE, done)
        done += batch.height


class Joined:
    """No row is added or lost. Rows keep their order, unless the other table is too large for memory."""

    def __init__(
        self, left: RowSource, data: Data, place: int, memory: WorkingMemory, keep_own: bool
    ) -> None:
        """Join `data.join[place]` to `left`.

        With `keep_own`, a column that both tables have is taken from `left`. Otherwise it cannot be read.
        """
        join, key = data.join[place], join_key(place)
        right = open_source(join.path, join.read)
        self.left, self.right, self.key = left, right, key
        self.name, self.notes = left.name, left.notes
        self._data, self._memory = data, memory
        self.by = {
            column_in(left, ours, f"{key}.by", data.derive): column_in(right, theirs, f"{key}.by")
            for ours, theirs in join.by.items()
        }
        if join.as_of and not join.times(data.time):
            raise ConfigError(f"{key}.as_of needs our time. Set data.time, or write {{ours: {join.as_of}}}.")
        self.as_of = {
            column_in(left, ours, f"{key}.as_of", data.derive): column_in(right, theirs, f"{key}.as_of")
            for ours, theirs in join.times(data.time).items()
        }
        if self.by.keys() & self.as_of.keys() or set(self.by.values()) & set(self.as_of.values()):
            raise ConfigError(f"{key}: as_of compares the times, so remove the time from `by`.")
        # Our columns that find a partner, and theirs.
        self.on = self.by | self.as_of
        offered = {name: column_in(right, theirs, f"{key}.columns") for name, theirs in join.columns.items()}
        offered = offered or {name: name for name in right.columns if name not in self.by.values()}
        # Two tables may share a name that the model never uses.
        self._clashes: dict[str, str] = {}
        self._added: dict[str, str] = {}
        for name, theirs in offered.items():
            if (twin := _same_name(name, left.columns)) is None:
                self._added[name] = theirs
            elif twin not in self.on and not keep_own:
                self._clashes[twin] = theirs
        self.columns = [*left.columns, *self._added]
        self._unmatched: int | None = None
        self._example = ""
        left.declare(labels=self.on)
        right.declare(labels=self.on.values())

    @property
    def rows(self) -> int:
        return self.left.rows

    @property
    def schema(self) -> dict[str, pl.DataType]:
        return self.left.schema | {name: self.right.schema[theirs] for name, theirs in self._added.items()}

    def declare(self, *, labels: Iterable[str] = (), numbers: Iterable[str] = ()) -> None:
        labels, numbers = list(labels), list(numbers)
        self.left.declare(labels=labels, numbers=numbers)
        self.right.declare(labels=self.taken(labels).values(), numbers=self.taken(numbers).values())
        # A key may now have another type.
        vars(self).pop("_keys", None)

    def codes_of(self, column: str) -> dict[str, int | float] | None:
        return (
            self.right.codes_of(self._added[column]) if column in self._added else self.left.codes_of(column)
        )

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        if not self.taken(columns):
            return self.left.read(self._from_left(columns))
        if self._parts > 1:
            return pl.concat(self.batches(columns, SCAN_ROWS), rechunk=False)
        (frame,) = self._joined([self.left.read(self._from_left(columns))], columns)
        return frame

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        if not self.taken(columns):
            return numbered_batches(self.left, self._from_left(columns), rows)
        ours = numbered_batches(self.left, self._from_left(columns), self._batch_rows(rows))
        frames = self._joined(ours, columns)
        return (batch for frame in frames for batch in frame.iter_slices(rows))

    def head(self, rows: int, columns: Sequence[str] | None = None) -> pl.DataFrame:
        if columns is None:
            theirs = self.right.head(0).columns
            columns = [name for name in self.left.head(0).columns if name not in self._clashes]
            columns += [name for name in self._added if self._added[name] in theirs]
        frame = self.left.head(rows, self._from_left(columns))
        if not self.taken(columns):
            return frame
        frame, names = self._keys.with_ours(frame), self._keys.names
        theirs_read = self._their_rows(columns, whole=bool(rows))
        wanted = (each.join(frame, on=names, how="semi") if names else each for each in theirs_read)
        lookup = self._lookup_rows(pl.concat(wanted))
        return self._look_up(frame, lookup, columns)[0]

    def taken(self, columns: Iterable[str]) -> dict[str, str]:
        """Those of `columns` that come from the other table, each with its name there."""
        return {name: self._added[name] for name in columns if name in self._added}

    def unmatched(self) -> tuple[int, str]:
        """How many rows found no partner, and the key of one."""
        if self._unmatched is None:
            for _ in self._joined(self.left.batches(list(self.on), self._batch_rows(SCAN_ROWS)), []):
                pass
        return self._unmatched or 0, self._example

    def undated(self) -> int:
        """How many rows of the other table have a key, but no time for `as_of`."""
        return sum(rows[_TIME].null_count() for rows in self._their_rows([])) if self.as_of else 0

    @cached_property
    def _keys(self) -> JoinKeys:
        return JoinKeys(self.left, self.right, self.by, self.key, self._data, self.as_of)

    @cached_property
    def _parts(self) -> int:
        """More than one where both tables are partitioned by key. A cross-section must keep its row order."""
        most = self._memory.limit / _BYTES_IN_A_JOIN
        if self.right.rows <= most or self._memory.spill is None or self._data.time is None or not self.by:
            return 1
        return math.ceil((self.left.rows + self.right.rows) / most)

    def _batch_rows(self, rows: int) -> int:
        """Each batch hashes the other table's keys anew, which is cheap only beside as many rows."""
        return rows if self._parts > 1 else max(rows, self.right.rows)

    def _from_left(self, columns: Sequence[str]) -> list[str]:
        for name in columns:
            if name in self._clashes:
                raise ConfigError(
                    f"{self.key}: both {self.left.name} and {self.right.name} have a column '{name}'. Under "
                    f"`columns`, list those to take, or rename it: {{other_{name}: {self._clashes[name]}}}."
                )
        own = [name for name in columns if name not in self._added]
        return list(dict.fromkeys([*own, *self.on] if self.taken(columns) else own))

    def _their_rows(self, columns: Sequence[str], whole: bool = True) -> Iterator[pl.DataFrame]:
        theirs = list(dict.fromkeys([*self.on.values(), *self.taken(columns).values()]))
        if whole and self._parts > 1:
            frames = self.right.batches(theirs, SCAN_ROWS)
        else:
            frames = iter([self.right.read(theirs) if whole else self.right.head(0, theirs)])
        yield from self._keys.with_theirs(frames)
        for note in self.right.notes:
            if (own := Notice(note.code, f"{self.key}: {note.message}")) not in self.notes:
                self.notes.append(own)

    def _lookup_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Rows of the other table, ready to search. A repeated key would count a row of ours twice."""
        rows, keys = rows.rechunk(), self._keys.names
        if self.as_of:
            rows, keys = rows.drop_nulls(_TIME).sort(_TIME, maintain_order=True), [*keys, _TIME]
        if rows.select(keys).n_unique() < rows.height:
            repeats = rows.filter(rows.select(keys).is_duplicated())
            first = repeats.join(repeats.head(1), on=keys, how="semi", maintain_order="left")
            advice = "Add the column that tells them apart to `by`, or remove the repeats."
            if not self.as_of and (dates := self._dates_that_differ(first[_ROW][0], first[_ROW][1])):
                advice = (
                    f"If each row holds from its '{dates}' on, add as_of: {dates}. Otherwise a{advice[1:]}"
                )
            raise DataError(
                f"{self.key}: {self.right.name} repeats a key: {describe_key(first, self.on.values(), 0)} is "
                f"in rows {first[_ROW][0]:,} and {first[_ROW][1]:,} of its data. {advice}"
            )
        return rows

    def _dates_that_differ(self, *numbers: int) -> str | None:
        """The first column of times that tells these rows of the other table apart."""
        timed = [
            name
            for name, dtype in self.right.head(0).schema.items()
            if dtype in (pl.Date, pl.Datetime) or set(named.words(name)) & (named.TIME | VALID_FROM)
        ]
        batches = numbered_batches(self.right, [*timed, LINE], SCAN_ROWS) if timed else ()
        rows = [batch.filter((batch[LINE] + 1).is_in(numbers)) for batch in batches]
        return next((name for name in timed if pl.concat(rows)[name].n_unique() > 1), None)

    def _pairs(
        self, frames: Iterable[pl.DataFrame], columns: Sequence[str]
    ) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Our rows, a piece at a time, each with all of the other table's rows that it could match."""
        ours, theirs = map(self._keys.with_ours, frames), self._their_rows(columns)
        if self._parts == 1:
            lookup = self._lookup_rows(pl.concat(theirs))
            yield from ((frame, lookup) for frame in ours)
            return
        our_parts, their_parts = (
            self._memory.partition(each, self._keys.names, self._parts) for each in (ours, theirs)
        )
        (no_rows,) = self._their_rows(columns, whole=False)
        for number in range(self._parts):
            lookup = self._lookup_rows(their_parts[number].load() if number in their_parts else no_rows)
            if number in our_parts:
                yield our_parts[number].load(), lookup

    def _joined(self, frames: Iterable[pl.DataFrame], columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """`frames` are all of the source's rows. Those without a partner are counted on the way."""
        unmatched, example = 0, ""
        for frame, lookup in self._pairs(frames, columns):
            joined, partners = self._look_up(frame, lookup, columns)
            unmatched += partners.null_count()
            if unmatched and not example:
                example = describe_key(frame, self.on, partners.is_null().arg_max() or 0)
            for check in self._keys.zone_checks:
                check.add(frame)
            yield joined
        for check in self._keys.zone_checks:
            check.report(self.notes, f"{self.key} finds their day")
        self._unmatched, self._example = unmatched, example

    def _look_up(
        self, frame: pl.DataFrame, lookup: pl.DataFrame, columns: Sequence[str]
    ) -> tuple[pl.DataFrame, pl.Series]:
        """`columns` for the rows of `frame`; and each row's place in `lookup`, or null."""
        keys = self._keys.names
        if self.as_of:
            places = lookup.select(*keys, _TIME).with_row_index(_PLACE)
            ours = frame.select(*keys, _TIME).with_row_index(_ROW).drop_nulls().sort(_TIME)
            found = ours.join_asof(places, on=_TIME, by=keys or None, check_sortedness=False)
            partners = found[_PLACE].clear(frame.height).scatter(found[_ROW], found[_PLACE])
        else:
            places = lookup.select(keys).with_row_index(_PLACE)
            partners = frame.select(keys).join(places, on=keys, how="left", maintain_order="left")[_PLACE]
        added = {name: lookup[theirs].gather(partners) for name, theirs in self.taken(columns).items()}
        return pl.DataFrame(
            {name: added[name] if name in added else frame[name] for name in columns}
        ), partners


def _same_name(name: str, columns: list[str]) -> str | None:
    """A name that differs only in case is the same to the config."""
    return next((column for column in columns if match_column(name, [column])), None)
