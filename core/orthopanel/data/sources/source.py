"""`Source`: one table of typed columns, made of any number of files or of a frame.

It applies `data.read.missing` and `fill_down`, and merges labels that differ only invisibly.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.distinct import Distinct
from orthopanel.data.sources import dtypes
from orthopanel.data.sources.column_types import ColumnTypes
from orthopanel.data.sources.dtypes import unnamed
from orthopanel.data.sources.names import named_column
from orthopanel.data.sources.spellings import missing_note, without_declared
from orthopanel.data.sources.table import FileRowGroup, RawTable, TableRead, begun_early, reading, scan_column
from orthopanel.errors import ConfigError, DataError, did_you_mean

# Zero-width space, word joiner, byte-order mark, soft hyphen, and marks of direction.
_INVISIBLE = "[\u200b\u2060\ufeff\u00ad\u200e\u200f]"


@dataclass(frozen=True)
class Shard:
    """Consecutive rows of a source, as whole Parquet row groups, that a worker can read for itself."""

    first_row: int
    # Each with the position of its table.
    row_groups: list[tuple[int, FileRowGroup]]


def check_height(name: str, expected: int, height: int) -> None:
    if height != expected:
        raise DataError(
            f"{name} gave {height:,} rows instead of {expected:,}. "
            f"It is corrupt, or changed while it was read."
        )


def regroup(pieces: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Frames of `rows` rows; the last may be shorter."""
    held: list[pl.DataFrame] = []
    missing = rows
    for piece in pieces:
        while piece.height >= missing:
            yield pl.concat([*held, piece.head(missing)], rechunk=bool(held))
            piece, held, missing = piece.slice(missing), [], rows
        if piece.height:
            held.append(piece)
            missing -= piece.height
    if held:
        yield pl.concat(held, rechunk=len(held) > 1)


class Source:
    """Rows in source order, with one type for each column. A column's faults surface when it is read."""

    def __init__(
        self,
        name: str,
        tables: Sequence[RawTable],
        options: ReadOptions,
        notes: list[Notice],
        unused: Collection[str] = (),
    ) -> None:
        """Text in `unused` columns is not read to its end merely to see whether it holds a decimal."""
        self.name = name
        self.notes = notes
        self.columns = list(dict.fromkeys(column for table in tables for column in table.dtypes))
        self.rows = sum(table.rows for table in tables)
        self._options = options
        self._tables = [table for table in tables if table.rows] or list(tables[:1])
        self._types = ColumnTypes(name, self.columns, self._tables, options, unused)
        self._lookalikes: dict[str, dict[str, str]] = {}
        self._fill_down = {named_column(each, "fill_down", name, self.columns) for each in options.fill_down}

    @property
    def schema(self) -> dict[str, pl.DataType]:
        return self._types.schema

    @property
    def files(self) -> list[tuple[str, int]]:
        """Each file's name and its number of rows, in the order in which they are read."""
        return [(table.name, table.rows) for table in self._tables]

    def declare(self, *, labels: Iterable[str] = (), numbers: Iterable[str] = ()) -> None:
        """Says what columns are for, where that decides how to read them. It may change `schema`.

        Among `labels`, spellings such as 1.1 and 1.10 stay apart, and 10% stays as it is written. Among
        `numbers`, codes are read instead of their value labels.
        """
        for column in labels:
            self._types.declare_label(column)
        for column in numbers:
            self._types.declare_number(column)

    def codes_of(self, column: str) -> dict[str, int | float] | None:
        """For a column that is read as its value labels, the stored number behind each text."""
        return self._types.codes_of(column)

    def as_written(self, column: str) -> pl.Series | None:
        """The column's own text, if its type was inferred from text."""
        if not self.rows or not all(self._types.is_typed_from_text(table, column) for table in self._tables):
            return None
        files = (pl.concat(table.scan(column)) for table in self._tables)
        if column in self._fill_down:
            files = (_filled_down(text, text.clear(1)) for text in files)
        return pl.concat(files).rename(column)

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        columns = self._checked(columns)
        if not self.rows or not columns:
            return pl.DataFrame(schema={column: self.schema[column] for column in columns})
        frames = list(self._of_each_table(lambda table: [table.read(columns)], columns))
        return frames[0] if len(frames) == 1 else pl.concat(frames, rechunk=False)

    def chunks(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        """The same as `read`, a part at a time, so that the memory of each can be used for the next."""
        columns = self._checked(columns)
        return self._of_each_table(lambda table: table.chunks(columns, rows), columns)

    def shards(self, count: int) -> list[Shard]:
        """Split the rows into up to `count` shards of about equal size, which other processes can read.

        There are none unless every file has row groups, as Parquet has, and no row needs the one above it.
        """
        if self._fill_down:
            return []
        start, shards = 0, dict[int, Shard]()
        for position, table in enumerate(self._tables):
            with reading(table.name):
                groups = table.row_groups()
            if groups is None:
                return []
            check_height(table.name, table.rows, sum(group.rows for group in groups))
            for group in (each for each in groups if each.rows):
                shard = shards.setdefault(start * count // self.rows, Shard(start, []))
                shard.row_groups.append((position, group))
                start += group.rows
        return list(shards.values())

    def batches(
        self, columns: Sequence[str], rows: int, shard: Shard | None = None
    ) -> Iterator[pl.DataFrame]:
        """The same as `read`, in frames of `rows` rows; the last may be shorter."""
        if rows < 1:
            raise ValueError("a batch needs at least one row")
        return regroup(self._pieces(self._checked(columns), rows, shard), rows)

    def head(self, rows: int, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """The first rows; by default, of every column that can be read."""
        readable = [column for column in self.columns if column not in self._types.faults]
        columns = readable if columns is None else self._checked(columns)
        frames = [pl.DataFrame(schema={column: self.schema[column] for column in columns})]
        for table in self._tables:
            if rows > 0 and table.rows and columns:
                with reading(table.name):
                    frames.append(self._convert(table, table.head(columns, rows), columns))
                rows -= frames[-1].height
        return pl.concat(frames)

    def _pieces(self, columns: list[str], rows: int, shard: Shard | None) -> Iterator[pl.DataFrame]:
        """The rows of a shard, or of all tables, in frames of whatever size the readers give."""
        if shard is None:
            return self._of_each_table(lambda table: table.batches(columns, rows), columns)
        groups = ((self._tables[position], group) for position, group in shard.row_groups)
        return self._converted(
            (
                TableRead(t, group.rows, partial(t.row_group_batches, group, columns, rows))
                for t, group in groups
            ),
            columns,
        )

    def _of_each_table(
        self, read: Callable[[RawTable], Iterable[pl.DataFrame]], columns: list[str]
    ) -> Iterator[pl.DataFrame]:
        tables = self._tables if self.rows and columns else []
        return self._converted((TableRead(each, each.rows, partial(read, each)) for each in tables), columns)

    def _converted(self, readings: Iterable[TableRead], columns: list[str]) -> Iterator[pl.DataFrame]:
        """The frames with their final types. Those of each reading must add up to its rows."""
        for table, expected, frames in begun_early(readings):
            height, above = 0, dict[str, pl.Series]()
            with reading(table.name):
                for frame in frames():
                    height += frame.height
                    yield self._convert(table, frame, columns, above)
            check_height(table.name, expected, height)

    def _checked(self, columns: Sequence[str]) -> list[str]:
        for column in columns:
            if column not in self.schema:
                raise ConfigError(
                    f"{self.name} has no column '{column}'.{did_you_mean(column, self.columns)}"
                )
            if column in self._types.faults:
                raise DataError(self._types.faults[column])
            for note in self._types.notes_on(column):
                self._note(note)
        return list(dict.fromkeys(columns))

    def _note(self, note: Notice) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _convert(
        self,
        table: RawTable,
        frame: pl.DataFrame,
        columns: list[str],
        above: dict[str, pl.Series] | None = None,
    ) -> pl.DataFrame:
        """`above` carries each column's last value from one frame of a file to the next."""
        typed = {name: self._convert_column(table, name, unnamed(frame[name])) for name in columns}
        typed = {name: self._without_lookalikes(name, values) for name, values in typed.items()}
        above = {} if above is None else above
        for name in self._fill_down.intersection(columns) if frame.height else ():
            typed[name] = _filled_down(typed[name], above.get(name, typed[name].clear(1)))
            above[name] = typed[name][-1:]
        return pl.DataFrame(typed)

    def _without_lookalikes(self, column: str, values: pl.Series) -> pl.Series:
        if not self._options.trim or not dtypes.is_text(values.dtype) or self._types.is_labelled(column):
            return values
        if column not in self._lookalikes:
            # Up to the first odd label nothing needs replacing, so most columns are spared this pass.
            if not may_have_lookalikes(values):
                return values
            self._lookalikes[column] = lookalikes(
                self._convert_column(table, column, part) for table, part in scan_column(self._tables, column)
            )
        if not (twins := self._lookalikes[column]):
            return values
        odd, kept = next(iter(twins.items()))
        message = (
            f"In '{column}', {len(twins):,} label(s) look the same as another and are read as it: {odd!a} as "
            f"{kept!a}. To keep them apart, set data.read.trim to false."
        )
        self._note(Notice("labels_merged", message))
        return values.cast(pl.String).replace(twins).cast(values.dtype)

    def _convert_column(self, table: RawTable, column: str, values: pl.Series) -> pl.Series:
        values = self._types.convert(table, column, values, self._note)
        has_nulls_already = self._types.is_labelled(column) or self._types.is_typed_from_text(table, column)
        if self._options.missing and not has_nulls_already:
            values, words = without_declared(values, self._options)
            for word in words:
                self._note(missing_note(column, word))
        return values


def _filled_down(values: pl.Series, above: pl.Series) -> pl.Series:
    if values.dtype.is_float():
        values = values.fill_nan(None)
    elif dtypes.is_text(values.dtype):
        is_filled = values.cast(pl.String).str.strip_chars() != ""
        values = values.zip_with(is_filled.fill_null(False), values.clear(len(values)))
    return pl.concat([above, values]).forward_fill()[1:]


def may_have_lookalikes(values: pl.Series) -> bool:
    distinct = Distinct.of(values.to_frame("label")).rows["label"].cast(pl.String)
    is_ascii = distinct.str.len_bytes().sum() == distinct.str.len_chars().sum()
    return ((distinct.str.strip_chars() if is_ascii else _as_seen(distinct)) != distinct).any()


def lookalikes(batches: Iterable[pl.Series]) -> dict[str, str]:
    """Each label that looks like another → the one that stands for both: the plainest that occurs."""
    labels = pl.Series(dtype=pl.String)
    for values in batches:
        labels = pl.concat([labels, values.drop_nulls().unique().cast(pl.String)]).unique()
    twins = (
        pl.DataFrame({"label": labels, "seen": _as_seen(labels)})
        .filter(pl.col("seen").is_duplicated())
        .sort(pl.col("label") != pl.col("seen"), "label")
        .select("label", kept=pl.col("label").first().over("seen"))
    )
    return dict(twins.filter(pl.col("label") != pl.col("kept")).iter_rows())


def _as_seen(text: pl.Series) -> pl.Series:
    visible = text.str.replace_all(_INVISIBLE, "").str.replace_all(r"\p{Zs}", " ")
    return visible.str.strip_chars().str.normalize("NFC")
