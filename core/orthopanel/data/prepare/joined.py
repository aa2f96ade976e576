"""A source whose rows each gain the columns of at most one row of another table."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.models import Data
from orthopanel.config.preparing import Join
from orthopanel.data.prepare.join_index import JoinIndex, describe_key
from orthopanel.data.prepare.names import column_in
from orthopanel.data.rows import Rows
from orthopanel.data.sources import match_column
from orthopanel.data.sources.table import SCAN_ROWS
from orthopanel.errors import ConfigError


def join_key(place: int) -> str:
    return f"data.join[{place + 1}]"


class Joined:
    """No row is added, lost or moved. The other table is held in memory: its keys, and the columns in use."""

    def __init__(
        self, left: Rows, right: Rows, join: Join, key: str, data: Data, keep_own: bool = False
    ) -> None:
        """With `keep_own`, a column that both tables have is the source's. Otherwise it cannot be read."""
        self.left, self.right, self.key = left, right, key
        self.name, self.notes = left.name, left.notes
        self._data = data
        self.by = {
            column_in(left, ours, f"{key}.by", data.derive): column_in(right, theirs, f"{key}.by")
            for ours, theirs in join.by.items()
        }
        offered = {name: column_in(right, theirs, f"{key}.columns") for name, theirs in join.columns.items()}
        offered = offered or {name: name for name in right.columns if name not in self.by.values()}
        # Two tables may share a name that the model never uses.
        self._clashes: dict[str, str] = {}
        self._added: dict[str, str] = {}
        for name, theirs in offered.items():
            if (twin := _same_name(name, left.columns)) is None:
                self._added[name] = theirs
            elif twin not in self.by and not keep_own:
                self._clashes[twin] = theirs
        self.columns = [*left.columns, *self._added]
        self._values: dict[str, pl.Series] = {}
        self._unmatched: int | None = None
        self._example = ""
        left.declare(labels=self.by)
        right.declare(labels=self.by.values())

    @property
    def rows(self) -> int:
        return self.left.rows

    @property
    def schema(self) -> dict[str, pl.DataType]:
        return self.left.schema | {name: self.right.schema[theirs] for name, theirs in self._added.items()}

    def declare(self, *, labels: Iterable[str] = (), numbers: Iterable[str] = ()) -> None:
        labels, numbers = list(labels), list(numbers)
        self.left.declare(labels=labels, numbers=numbers)
        self.right.declare(
            labels=[self._added[name] for name in labels if name in self._added],
            numbers=[self._added[name] for name in numbers if name in self._added],
        )
        # A key or a column may now have another type.
        self._values.clear()
        vars(self).pop("_index", None)

    def codes_of(self, column: str) -> dict[str, int | float] | None:
        return (
            self.right.codes_of(self._added[column]) if column in self._added else self.left.codes_of(column)
        )

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        (frame,) = self._all([self.left.read(self._from_left(columns))], columns)
        return frame

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        # Each batch hashes the other table's keys anew, which is cheap only beside as many rows.
        size = max(rows, self.right.rows) if self._needs_join(columns) else rows
        for frame in self._all(self.left.batches(self._from_left(columns), size), columns):
            yield from frame.iter_slices(rows)

    def head(self, rows: int, columns: Sequence[str] | None = None) -> pl.DataFrame:
        if columns is None:
            theirs = self.right.head(0).columns
            columns = [name for name in self.left.head(0).columns if name not in self._clashes]
            columns += [name for name in self._added if self._added[name] in theirs]
        frame = self.left.head(rows, self._from_left(columns))
        return self._with_columns(
            frame, self._index.find(frame) if self._needs_join(columns) else None, columns
        )

    def unmatched(self) -> tuple[int, str]:
        """How many rows found no partner, and the key of one."""
        if self._unmatched is None:
            for _ in self._matched(self.left.batches(list(self.by), max(SCAN_ROWS, self.right.rows))):
                pass
        return self._unmatched or 0, self._example

    @cached_property
    def _index(self) -> JoinIndex:
        return JoinIndex.of(self.left, self.right, self.by, self.key, self._data)

    def _needs_join(self, columns: Sequence[str]) -> bool:
        return any(name in self._added for name in columns)

    def _from_left(self, columns: Sequence[str]) -> list[str]:
        for name in columns:
            if name in self._clashes:
                raise ConfigError(
                    f"{self.key}: both {self.left.name} and {self.right.name} have a column '{name}'. Under "
                    f"`columns`, list those to take, or rename it: {{other_{name}: {self._clashes[name]}}}."
                )
        own = [name for name in columns if name not in self._added]
        return list(dict.fromkeys([*own, *self.by] if self._needs_join(columns) else own))

    def _all(self, frames: Iterable[pl.DataFrame], columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        pairs = self._matched(frames) if self._needs_join(columns) else ((frame, None) for frame in frames)
        return (self._with_columns(frame, partners, columns) for frame, partners in pairs)

    def _matched(self, frames: Iterable[pl.DataFrame]) -> Iterator[tuple[pl.DataFrame, pl.Series]]:
        """Every row of the source with its partner's place. Those without one are counted on the way."""
        unmatched, self._example = 0, ""
        for frame in frames:
            partners = self._index.find(frame)
            unmatched += partners.null_count()
            if unmatched and not self._example:
                self._example = describe_key(frame, self.by, partners.is_null().arg_max() or 0)
            yield frame, partners
        self._unmatched = unmatched

    def _with_columns(
        self, frame: pl.DataFrame, partners: pl.Series | None, columns: Sequence[str]
    ) -> pl.DataFrame:
        def column(name: str) -> pl.Series:
            if partners is None or name not in self._added:
                return frame.get_column(name)
            if name not in self._values:
                self._values[name] = self.right.read([self._added[name]]).to_series().rechunk()
                self._note_reading()
            return self._values[name].gather(partners)

        return pl.DataFrame({name: column(name) for name in columns})

    def _note_reading(self) -> None:
        for note in self.right.notes:
            if (own := Notice(note.code, f"{self.key}: {note.message}")) not in self.notes:
                self.notes.append(own)


def _same_name(name: str, columns: list[str]) -> str | None:
    """A name that differs only in case is the same to the config."""
    return next((column for column in columns if match_column(name, [column])), None)
