"""`RawTable`, the base of every reader: one file or frame, with its columns as they are stored."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.data.sources.dtypes import unnamed
from orthopanel.data.sources.text_types import Evidence
from orthopanel.errors import DataError, OrthopanelError

SCAN_ROWS = 500_000
# Short readings from a store mostly wait, so this many are begun early. Together they hold one scan's rows.
_READINGS_AHEAD = 8
# The notes that doubt a column's values, which a run gives as warnings.
WARNING_CODES = frozenset({"missing_code", "mixed_dates", "utc_days", "no_time_zone"})


class UnseenInput(DataError):
    """This process does not see the file that was opened."""


class FileRowGroup(NamedTuple):
    number: int
    start: int
    rows: int


class RawTable(ABC):
    rows: int
    # Whether reading it waits for a network.
    is_remote = False

    def __init__(self, name: str) -> None:
        self.name = name
        self.dtypes: dict[str, pl.DataType] = {}
        # Columns that arrive as text whose type is still to be decided, over all files together.
        self.evidence: dict[str, Evidence] = {}
        # Why a column cannot be read. That matters only once it is asked for.
        self.faults: dict[str, str] = {}
        self.notes: list[Notice] = []
        # Likewise, these are told only once their column is read.
        self.column_notes: dict[str, list[Notice]] = {}
        self.value_labels: dict[str, dict[float, str]] = {}

    @abstractmethod
    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        """The rows in order, in frames of roughly `rows` rows or fewer."""

    def row_groups(self) -> list[FileRowGroup] | None:
        """The runs of rows that can each be read alone, in any process. None if the format has none."""
        return None

    def row_group_batches(
        self, group: FileRowGroup, columns: Sequence[str], rows: int
    ) -> Iterator[pl.DataFrame]:
        """As `batches`, for one of `row_groups`."""
        raise NotImplementedError

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.concat(self.batches(columns, SCAN_ROWS), rechunk=False)

    def chunks(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        """As `batches`, by the quickest way for a table that fits in memory. They may be longer."""
        yield self.read(columns)

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        return first_rows(self.batches(columns, rows), rows)

    def scan(self, column: str) -> Iterator[pl.Series]:
        return (values for _, values in scan_column([self], column))

    def label_values(self, column: str, labels: Mapping[Any, str]) -> None:
        """Text needs no labels, and neither do the letters that stand for kinds of missing value."""
        numbered = {float(code): label for code, label in labels.items() if not isinstance(code, str)}
        if numbered and self.dtypes[column].is_numeric():
            self.value_labels[column] = numbered

    def note(self, code: str, message: str) -> None:
        self.notes.append(Notice(code, message))

    def note_on(self, column: str, code: str, message: str) -> None:
        self.column_notes.setdefault(column, []).append(Notice(code, message))

    def refuse_repeats(self, names: Sequence[str]) -> None:
        for name in (name for name, uses in Counter(names).items() if uses > 1):
            self.faults[name] = "the name is given to more than one column. Rename all but one"


def first_rows(batches: Iterable[pl.DataFrame], rows: int) -> pl.DataFrame:
    frames = []
    for frame in batches:
        frames.append(frame)
        if sum(map(len, frames)) >= rows:
            break
    return pl.concat(frames).head(rows)


class TableRead(NamedTuple):
    """Some rows of a table, and how to read them."""

    table: RawTable
    rows: int
    frames: Callable[[], Iterable[pl.DataFrame]]


def begun_early(readings: Iterable[TableRead]) -> Iterator[TableRead]:
    """The same readings, of which the short ones from a store run on threads ahead of their turn."""
    pool, waiting = ThreadPoolExecutor(_READINGS_AHEAD, "orthopanel-store"), deque[TableRead]()
    try:
        for each in readings:
            if each.table.is_remote and each.rows <= SCAN_ROWS / _READINGS_AHEAD:
                each = each._replace(frames=pool.submit(_all_frames, each).result)
            waiting.append(each)
            if len(waiting) == _READINGS_AHEAD:
                yield waiting.popleft()
        yield from waiting
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _all_frames(reading: TableRead) -> list[pl.DataFrame]:
    return list(reading.frames())


def scan_column(tables: Iterable[RawTable], column: str) -> Iterator[tuple[RawTable, pl.Series]]:
    """All of one column, in bounded memory."""

    def frames(table: RawTable) -> Iterable[pl.DataFrame]:
        return [table.read([column])] if table.rows <= SCAN_ROWS else table.batches([column], SCAN_ROWS)

    for table, _, read in begun_early(TableRead(each, each.rows, partial(frames, each)) for each in tables):
        with reading(table.name):
            yield from ((table, unnamed(frame[column])) for frame in read())


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Reports a reader's failure as a DataError. Readers raise all manner of things on damaged files."""
    try:
        yield
    except (OrthopanelError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"Cannot read {name}: {error.strerror}.") from error
        lines = str(error).strip().splitlines() or [type(error).__name__]
        cause = "".join(filter(str.isprintable, lines[0][:200])).rstrip(".")
        raise DataError(f"Cannot read {name}: {cause}. It may be truncated or corrupt.") from error


class MemoryTable(RawTable):
    def column(self, name: str) -> pl.Series:
        raise NotImplementedError

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame({name: self.column(name) for name in columns})

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return self.read(columns).iter_slices(rows)


class SeriesTable(MemoryTable):
    """A file that is loaded whole, a column at a time."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._columns: dict[str, pl.Series] = {}

    def add(self, name: str, values: pl.Series) -> None:
        self._columns[name], self.dtypes[name] = values, values.dtype

    def column(self, name: str) -> pl.Series:
        return self._columns[name]


class ExtendedTable(RawTable):
    """A file whose columns are not all stored in it."""

    def __init__(self, inner: RawTable) -> None:
        super().__init__(inner.name)
        self._inner, self.rows, self.is_remote = inner, inner.rows, inner.is_remote

    @abstractmethod
    def _stored(self, columns: Sequence[str]) -> list[str]:
        """What must be read from the file to give these columns."""

    @abstractmethod
    def _extend(self, frame: pl.DataFrame, columns: Sequence[str], start: int) -> pl.DataFrame:
        """The columns, from the stored ones in the file's rows from `start` on."""

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.concat(self._frames(lambda stored: [self._inner.read(stored)], columns), rechunk=False)

    def chunks(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return self._frames(lambda stored: self._inner.chunks(stored, rows), columns)

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        stored = self._stored(columns)
        frame = self._inner.head(stored, rows) if stored else pl.DataFrame(height=min(rows, self._inner.rows))
        return self._extend(frame, columns, 0)

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return self._frames(lambda stored: self._inner.batches(stored, rows), columns)

    def row_groups(self) -> list[FileRowGroup] | None:
        return self._inner.row_groups()

    def row_group_batches(
        self, group: FileRowGroup, columns: Sequence[str], rows: int
    ) -> Iterator[pl.DataFrame]:
        return self._frames(lambda stored: self._inner.row_group_batches(group, stored, rows), columns, group)

    def _frames(
        self,
        read: Callable[[list[str]], Iterable[pl.DataFrame]],
        columns: Sequence[str],
        group: FileRowGroup | None = None,
    ) -> Iterator[pl.DataFrame]:
        start, rows = (group.start, group.rows) if group else (0, self._inner.rows)
        blanks = (pl.DataFrame(height=min(SCAN_ROWS, rows - at)) for at in range(0, rows, SCAN_ROWS))
        for frame in read(stored) if (stored := self._stored(columns)) else blanks:
            yield self._extend(frame, columns, start)
            start += frame.height


class HiveTable(ExtendedTable):
    """A file together with the columns that its hive-style folders, such as year=2020, give it."""

    def __init__(
        self, inner: RawTable, values: Mapping[str, str | None], evidence_of: Callable[[str | None], Evidence]
    ) -> None:
        super().__init__(inner)
        # Some writers store the column in the file too, and there it has its true type.
        self._values = {name: value for name, value in values.items() if name not in inner.dtypes}
        self.notes, self.faults = inner.notes, inner.faults
        self.column_notes, self.value_labels = inner.column_notes, inner.value_labels
        self.dtypes = inner.dtypes | dict.fromkeys(self._values, pl.String())
        self.evidence = inner.evidence | {name: evidence_of(value) for name, value in self._values.items()}

    def _stored(self, columns: Sequence[str]) -> list[str]:
        return [column for column in columns if column not in self._values]

    def _extend(self, frame: pl.DataFrame, columns: Sequence[str], start: int) -> pl.DataFrame:
        added = (pl.Series(name, [self._values[name]], pl.String) for name in columns if name in self._values)
        return frame.hstack([each.new_from_index(0, frame.height) for each in added])
