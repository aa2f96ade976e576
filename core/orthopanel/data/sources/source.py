"""One table of columns, made of any number of files or of a frame."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources import dtypes
from orthopanel.data.sources.dtypes import unnamed
from orthopanel.data.sources.evidence import Evidence
from orthopanel.data.sources.names import match_column
from orthopanel.data.sources.table import SCAN_ROWS, Table, reading
from orthopanel.data.sources.text_types import TextType, as_text, decide_type, proven_marks
from orthopanel.errors import ConfigError, DataError, did_you_mean


class Source:
    """Rows in source order, with one type for each column. A column's faults surface when it is read."""

    def __init__(self, name: str, tables: Sequence[Table], options: ReadOptions, notes: list[Notice]) -> None:
        self.name = name
        self.notes = notes
        self.columns = list(dict.fromkeys(column for table in tables for column in table.dtypes))
        self.rows = sum(table.rows for table in tables)
        self.schema: dict[str, pl.DataType] = {}
        self._options = options
        self._tables = [table for table in tables if table.rows] or list(tables[:1])
        self._faults: dict[str, str] = {}
        self._text_types: dict[str, TextType] = {}
        self._narrow: dict[str, bool] = {}
        self._evidence = _pooled_evidence(self._tables)
        self._marks = proven_marks(self._evidence)
        self._kept_as_text = {self._known(column, "data.read.text") for column in options.text}
        for column in self.columns:
            self._plan(column)

    def declare(self, *, labels: Iterable[str] = (), numbers: Iterable[str] = ()) -> None:
        """Says what columns are for, where that settles how to read them. It may change `schema`.

        Among `labels`, spellings such as 1.1 and 1.10 stay apart. Among `numbers`, Stata's codes are
        read instead of their value labels.
        """
        coded = [column for column in numbers if column in self.schema]
        for table in self._tables:
            table.use_codes(coded)
        for column in coded:
            if column not in self._text_types:
                self._plan(column)
        for column in labels:
            if column in self._text_types and self.schema[column] == pl.Float64:
                self._keep_spellings_apart(column)

    def codes_of(self, column: str) -> dict[str, int | float] | None:
        """The number behind each value label, for a column that is read as its labels."""
        labels = getattr(self._tables[0], "_labels", {}).get(column)
        return labels and {name: int(code) for code, name in labels.items()}

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        columns = self._checked(columns)
        if not self.rows or not columns:
            return pl.DataFrame(schema={column: self.schema[column] for column in columns})
        frames = []
        for table in self._tables:
            with reading(table.name):
                frames.append(self._convert(table, table.read(columns), columns))
            _check_height(table, frames[-1].height)
        return frames[0] if len(frames) == 1 else pl.concat(frames, rechunk=False)

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        """The same as `read`, in frames of `rows` rows; the last may be shorter."""
        if rows < 1:
            raise ValueError("a batch needs at least one row")
        return _regroup(self._pieces(self._checked(columns), rows), rows)

    def head(self, rows: int, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """The first rows; by default, of every column that can be read."""
        readable = [column for column in self.columns if column not in self._faults]
        columns = readable if columns is None else self._checked(columns)
        frames = [pl.DataFrame(schema={column: self.schema[column] for column in columns})]
        for table in self._tables:
            if rows > 0 and table.rows and columns:
                with reading(table.name):
                    frames.append(self._convert(table, table.head(columns, rows), columns))
                rows -= frames[-1].height
        return pl.concat(frames)

    def _pieces(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        for table in self._tables if self.rows and columns else ():
            height = 0
            with reading(table.name):
                for frame in table.batches(columns, rows):
                    height += frame.height
                    yield self._convert(table, frame, columns)
            _check_height(table, height)

    def _known(self, name: str, key: str) -> str:
        column = match_column(name, self.columns)
        if column is None:
            raise ConfigError(f"{key}: {self.name} has no column '{name}'.{did_you_mean(name, self.columns)}")
        return column

    def _checked(self, columns: Sequence[str]) -> list[str]:
        for column in columns:
            if column not in self.schema:
                raise ConfigError(
                    f"{self.name} has no column '{column}'.{did_you_mean(column, self.columns)}"
                )
            if column in self._faults:
                raise DataError(self._faults[column])
            for note in self._text_types[column].notes if column in self._text_types else ():
                self._note(note)
        return list(dict.fromkeys(columns))

    def _note(self, note: Notice) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _plan(self, column: str) -> None:
        """Settles the column's type, or why it cannot be read."""
        self._faults.pop(column, None)
        if column in self._evidence:
            evidence = self._evidence[column]
            decided = self._text_types[column] = (
                as_text(column, evidence, self._options)
                if column in self._kept_as_text
                else decide_type(column, evidence, self._marks, self._options)
            )
            if decided.fault:
                self._faults[column] = f"{self.name}, column '{column}': {decided.fault}."
        found: dict[pl.DataType, str] = {}
        for table in self._tables:
            if column not in table.dtypes:
                self._faults[column] = (
                    f"The files of {self.name} conflict: {table.name} has no column '{column}', which "
                    f"others have.{did_you_mean(column, table.dtypes)} Give all files the same columns, "
                    "or narrow data.path."
                )
                continue
            if column in table.faults:
                self._faults[column] = f"{table.name}, column '{column}': {table.faults[column]}."
            found.setdefault(self._dtype_in(table, column), table.name)
        common = dtypes.common_dtype(list(found))
        self.schema[column] = next(iter(found)) if common is None else common
        if common is None:
            kinds = " and ".join(f"{dtype} in {name}" for dtype, name in list(found.items())[:3])
            self._faults[column] = (
                f"The files of {self.name} conflict: column '{column}' is {kinds}. Give it one type."
            )

    def _dtype_in(self, table: Table, column: str) -> pl.DataType:
        if column in table.evidence:
            evidence = self._evidence[column]
            is_blank = not evidence.has_values and not evidence.missing_words
            typed_elsewhere = is_blank and any(column not in other.evidence for other in self._tables)
            return pl.Null() if typed_elsewhere else self._text_types[column].dtype
        if dtypes.may_exceed_int64(table.dtypes[column]) and column not in table.faults:
            # All files must agree, so wide decimals are judged together.
            return pl.Int64() if self._fits_int64(column) else pl.String()
        return dtypes.normal_dtype(table.dtypes[column])

    def _fits_int64(self, column: str) -> bool:
        if column not in self._narrow:
            self._narrow[column] = all(
                values.cast(pl.Int64, strict=False).null_count() == values.null_count()
                for values in self._stored(
                    column, lambda table: dtypes.may_exceed_int64(table.dtypes[column])
                )
            )
        return self._narrow[column]

    def _stored(self, column: str, wanted: Callable[[Table], bool]) -> Iterator[pl.Series]:
        for table in self._tables:
            if table.rows and column in table.dtypes and wanted(table):
                with reading(table.name):
                    yield from (unnamed(frame[column]) for frame in table.batches([column], SCAN_ROWS))

    def _keep_spellings_apart(self, column: str) -> None:
        if column in self._faults:
            return
        spellings = pl.Series(dtype=pl.String)
        for values in self._stored(column, lambda table: column in table.evidence):
            spellings = pl.concat([spellings, values.str.strip_chars().unique()]).unique()
        numbers = self._text_types[column].convert(spellings, self._options)
        # 7 and 7.0 are one label written by two programs.
        pairs = pl.DataFrame({"text": spellings.str.replace(r"[.,]0*$", ""), "number": numbers})
        merged = pairs.drop_nulls().unique().filter(pl.col("number").is_duplicated()).sort("number", "text")
        if merged.height:
            reason = f"as numbers, {merged['text'][0]} and {merged['text'][1]} would be one value"
            self._text_types[column] = as_text(column, self._evidence[column], self._options, reason)
            self.schema[column] = pl.String()

    def _convert(self, table: Table, frame: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
        return pl.DataFrame(
            {name: self._convert_column(table, name, unnamed(frame[name])) for name in columns}
        )

    def _convert_column(self, table: Table, column: str, values: pl.Series) -> pl.Series:
        target = self.schema[column]
        if isinstance(values.dtype, pl.BaseExtension):
            values = values.ext.storage()
        if column in table.evidence:
            values = self._text_types[column].convert(values, self._options)
        elif values.dtype == pl.Binary:
            values, as_hex = dtypes.binary_as_text(values)
            if as_hex:
                message = f"Values of '{column}' that are not UTF-8 text are shown as \\x and hex digits."
                self._note(Notice("binary_values", message))
        elif values.dtype.is_decimal() and target == pl.Float64:
            values = dtypes.decimal_as_float(values)
        if values.dtype == target:
            return values
        if values.dtype.is_integer() and target.is_float() and (lost := dtypes.inexact_integer(values)):
            raise DataError(
                f"{table.name}, column '{column}': other files store it as floats, which cannot hold "
                f"{lost} exactly. Give it one type."
            )
        return values.cast(target)


def _pooled_evidence(tables: Sequence[Table]) -> Mapping[str, Evidence]:
    pooled: dict[str, Evidence] = {}
    for table in tables:
        for column, evidence in table.evidence.items():
            pooled.setdefault(column, Evidence()).merge(evidence)
    return pooled


def _check_height(table: Table, height: int) -> None:
    if height != table.rows:
        raise DataError(
            f"{table.name} gave {height:,} rows instead of {table.rows:,}. "
            "It is corrupt, or changed while it was read."
        )


def _regroup(pieces: Iterator[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    room = rows
    for piece in pieces:
        while piece.height >= room:
            yield pl.concat([*held, piece.head(room)], rechunk=bool(held))
            piece, held, room = piece.slice(room), [], rows
        if piece.height:
            held.append(piece)
            room -= piece.height
    if held:
        yield pl.concat(held, rechunk=len(held) > 1)
