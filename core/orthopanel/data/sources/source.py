"""One table of columns, made of any number of files or of a frame."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources import dtypes
from orthopanel.data.sources.declared_missing import missing_note, without_declared
from orthopanel.data.sources.dtypes import unnamed
from orthopanel.data.sources.evidence import Evidence
from orthopanel.data.sources.labelled import LabelledColumn
from orthopanel.data.sources.lookalikes import lookalikes, may_have_lookalikes
from orthopanel.data.sources.names import match_column
from orthopanel.data.sources.periods import is_period, period_starts
from orthopanel.data.sources.shares import Share, check_height, cut_into_shares, regroup, stored_batches
from orthopanel.data.sources.stored_text import is_quantity, numbers_in_text
from orthopanel.data.sources.table import Table, reading
from orthopanel.data.sources.text_types import TextType, as_text, decide_type, mixed_symbols, proven_marks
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
        self._lookalikes: dict[str, dict[str, str]] = {}
        self._labelled: dict[str, LabelledColumn] = {}
        # Text in a format with types that is read as numbers, and that which could be but is left as labels.
        self._stored_numbers: set[str] = set()
        self._stored_digits: dict[str, str] = {}
        self._evidence = _pooled_evidence(self._tables)
        self._kept_as_text = {self._known(column, "data.read.text") for column in options.text}
        for column in self.columns:
            self._survey(column)
        self._marks = proven_marks(self._evidence)
        for column in self.columns:
            self._plan(column)

    def declare(self, *, labels: Iterable[str] = (), numbers: Iterable[str] = ()) -> None:
        """Says what columns are for, where that settles how to read them. It may change `schema`.

        Among `labels`, spellings such as 1.1 and 1.10 stay apart, and 10% stays as it is written. Among
        `numbers`, codes are read instead of their value labels.
        """
        for column in labels:
            self._declare_label(column)
        for column in numbers:
            self._declare_number(column)

    def codes_of(self, column: str) -> dict[str, int | float] | None:
        """For a column that is read as its value labels, the stored number behind each text."""
        labelled = self._labelled.get(column)
        return labelled.codes() if labelled and labelled.is_text else None

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        columns = self._checked(columns)
        if not self.rows or not columns:
            return pl.DataFrame(schema={column: self.schema[column] for column in columns})
        frames = []
        for table in self._tables:
            with reading(table.name):
                frames.append(self._convert(table, table.read(columns), columns))
            check_height(table.name, table.rows, frames[-1].height)
        return frames[0] if len(frames) == 1 else pl.concat(frames, rechunk=False)

    def stretches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        """The same as `read`, a part at a time, so that the memory of each can be used for the next."""
        columns = self._checked(columns)
        for table in self._tables:
            height = 0
            with reading(table.name):
                for frame in table.stretches(columns, rows):
                    height += frame.height
                    yield self._convert(table, frame, columns)
            check_height(table.name, table.rows, height)

    def shares(self, count: int) -> list[Share]:
        """Up to `count` stretches that cover all rows, and can be read in other processes; or none."""
        return cut_into_shares(self._tables, count)

    def batches(
        self, columns: Sequence[str], rows: int, share: Share | None = None
    ) -> Iterator[pl.DataFrame]:
        """The same as `read`, in frames of `rows` rows; the last may be shorter."""
        if rows < 1:
            raise ValueError("a batch needs at least one row")
        return regroup(self._pieces(self._checked(columns), rows, share), rows)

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

    def _pieces(self, columns: list[str], rows: int, share: Share | None) -> Iterator[pl.DataFrame]:
        for table, frame in stored_batches(
            self._tables if self.rows and columns else (), share, columns, rows
        ):
            with reading(table.name):
                yield self._convert(table, frame, columns)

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
            for note in self._notes_on(column):
                self._note(note)
        return list(dict.fromkeys(columns))

    def _notes_on(self, column: str) -> Iterator[Notice]:
        # Many files may each say the same of a column, with another count or example.
        stored = (note for table in reversed(self._tables) for note in table.column_notes.get(column, ()))
        for code, note in {note.code: note for note in stored}.items():
            files = sum(code in {n.code for n in t.column_notes.get(column, ())} for t in self._tables)
            more = f" The same goes for {files - 1:,} more file(s)." if files > 1 else ""
            yield Notice(code, note.message + more)
        if column in self._text_types:
            yield from self._text_types[column].notes
        if column in self._labelled:
            yield from self._labelled[column].notes()
        if column in self._stored_numbers:
            message = (
                f"'{column}' is stored as text, and read as numbers. For codes, list it in data.read.text."
            )
            yield Notice("text_as_numbers", message)
        if column in self._stored_digits:
            yield Notice(
                "kept_as_text",
                f"'{column}' holds whole numbers stored as text, such as {self._stored_digits[column]!r}, so "
                "as a control it is a label. For a quantity, multiply it by 1 in data.derive.",
            )

    def _note(self, note: Notice) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _survey(self, column: str) -> None:
        """Looks at the values of a column whose stored type does not settle how it is read."""
        tables = self._tables
        if not self.rows or any(column not in t.dtypes or column in t.faults for t in tables):
            return
        if any(column in table.value_labels for table in tables):
            if all(table.dtypes[column].is_numeric() for table in tables):
                stored = {t: pl.concat(part.unique() for part in t.scan(column)).unique() for t in tables}
                self._labelled[column] = LabelledColumn(column, stored, self._options)
            return
        texts = [table for table in tables if table.dtypes[column] == pl.String]
        if texts and column not in self._evidence and column not in self._kept_as_text:
            self._survey_text(column, texts)

    def _survey_text(self, column: str, tables: list[Table]) -> None:
        try:
            evidence = numbers_in_text(column, tables, self._options)
        except DataError as error:
            # Damage to a column that is never used stops nothing.
            tables[0].faults[column] = str(error).rstrip(".")
            return
        if evidence and is_quantity(evidence):
            self._evidence[column] = evidence
            self._stored_numbers.add(column)
        elif evidence:
            self._stored_digits[column] = evidence.symbols.units.get("", "0")

    def _declare_label(self, column: str) -> None:
        self._stored_digits.pop(column, None)
        if column in self._labelled:
            self._labelled[column].use_labels()
            self._plan(column)
        elif column in self._stored_numbers:
            self._stored_numbers.remove(column)
            del self._evidence[column], self._text_types[column]
            self._plan(column)
        elif column in self._text_types and self._evidence[column].symbols.examples:
            self._kept_as_text.add(column)
            self._plan(column)
        elif column in self._text_types and self.schema[column] == pl.Float64:
            self._keep_spellings_apart(column)

    def _declare_number(self, column: str) -> None:
        self._stored_digits.pop(column, None)
        evidence = self._evidence.get(column)
        if column in self._labelled:
            self._labelled[column].use_codes()
            self._plan(column)
        elif evidence and evidence.readings and evidence.symbols.examples and evidence.symbols.conflict:
            # A single batch might hold only one of the ways, and pass.
            self._faults[column] = (
                f"Column '{column}' must hold numbers, but {mixed_symbols(evidence.symbols)}. "
                "Write them all in one way."
            )

    def _is_typed_from_text(self, table: Table, column: str) -> bool:
        is_stored = column in self._stored_numbers and table.dtypes[column] == pl.String
        return is_stored or column in table.evidence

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
        if column in self._labelled and self._labelled[column].is_text:
            return pl.String()
        if self._is_typed_from_text(table, column):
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
                yield from table.scan(column)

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
        typed = {name: self._convert_column(table, name, unnamed(frame[name])) for name in columns}
        return pl.DataFrame({name: self._without_lookalikes(name, values) for name, values in typed.items()})

    def _without_lookalikes(self, column: str, values: pl.Series) -> pl.Series:
        if not self._options.trim or not dtypes.is_text(values.dtype) or column in self._labelled:
            return values
        if column not in self._lookalikes:
            # Up to the first odd label nothing needs replacing, so most columns are spared this pass.
            if not may_have_lookalikes(values):
                return values
            self._lookalikes[column] = lookalikes(
                self._convert_column(table, column, part)
                for table in self._tables
                for part in table.scan(column)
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

    def _convert_column(self, table: Table, column: str, values: pl.Series) -> pl.Series:
        values = self._as_planned(table, column, values)
        if (
            self._options.missing
            and column not in self._labelled
            and not self._is_typed_from_text(table, column)
        ):
            values, words = without_declared(values, self._options)
            for word in words:
                self._note(missing_note(column, word))
        return values

    def _as_planned(self, table: Table, column: str, values: pl.Series) -> pl.Series:
        target = self.schema[column]
        if isinstance(values.dtype, pl.BaseExtension):
            values = values.ext.storage()
        if self._is_typed_from_text(table, column):
            values = self._text_types[column].convert(values, self._options)
        elif column in self._labelled:
            values = self._labelled[column].convert(table, values)
        elif is_period(table.dtypes[column]):
            values = period_starts(values, table.dtypes[column])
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


def _pooled_evidence(tables: Sequence[Table]) -> dict[str, Evidence]:
    pooled: dict[str, Evidence] = {}
    for table in tables:
        for column, evidence in table.evidence.items():
            pooled.setdefault(column, Evidence()).merge(evidence)
    return pooled
