"""Decide one type for each column across all files of a source, and convert stored values to it.

In a format that has types, such as Parquet, decimals stored as text become numbers, but ids and codes stay
labels.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources import dtypes
from orthopanel.data.sources.dtypes import is_period, period_starts, unnamed
from orthopanel.data.sources.labelled import LabelledColumn
from orthopanel.data.sources.names import named_column
from orthopanel.data.sources.s3 import StoreError
from orthopanel.data.sources.table import RawTable, reading, scan_column
from orthopanel.data.sources.text_types import (
    Evidence,
    TextType,
    as_text,
    decide_type,
    mixed_symbols,
    proven_marks,
)
from orthopanel.errors import DataError, did_you_mean

# Enough to see that a column of words holds no numbers, which spares a pass over it.
_FIRST_ROWS = 1_000
# A list of codes is shorter than this, so no more spellings are compared.
_MOST_CODES = 20_000


class ColumnTypes:
    def __init__(
        self,
        name: str,
        columns: list[str],
        tables: list[RawTable],
        options: ReadOptions,
        unused: Collection[str],
    ) -> None:
        self._name, self._tables, self._options, self._unused = name, tables, options, unused
        self.schema: dict[str, pl.DataType] = {}
        # Why a column cannot be read.
        self.faults: dict[str, str] = {}
        self._text_types: dict[str, TextType] = {}
        self._narrow: dict[str, bool] = {}
        self._labelled: dict[str, LabelledColumn] = {}
        # Text in a format with types that is read as numbers, and that which could be but is left as labels.
        self._stored_numbers: set[str] = set()
        self._stored_digits: dict[str, str] = {}
        self._evidence: dict[str, Evidence] = {}
        for table in tables:
            for column, evidence in table.evidence.items():
                self._evidence.setdefault(column, Evidence()).merge(evidence)
        self._kept_as_text = {named_column(column, "text", name, columns) for column in options.text}
        for column in columns:
            self._survey(column)
        self._marks = proven_marks(self._evidence)
        for column in columns:
            self._plan(column)

    def codes_of(self, column: str) -> dict[str, int | float] | None:
        labelled = self._labelled.get(column)
        return labelled.codes() if labelled and labelled.is_text else None

    def is_labelled(self, column: str) -> bool:
        """Whether its stored numbers have value labels."""
        return column in self._labelled

    def notes_on(self, column: str) -> Iterator[Notice]:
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

    def convert(
        self, table: RawTable, column: str, values: pl.Series, note: Callable[[Notice], None]
    ) -> pl.Series:
        target = self.schema[column]
        if isinstance(values.dtype, pl.BaseExtension):
            values = values.ext.storage()
        if self.is_typed_from_text(table, column):
            values = self._text_types[column].convert(values, self._options)
        elif column in self._labelled:
            values = self._labelled[column].convert(table, values)
        elif is_period(table.dtypes[column]):
            values = period_starts(values, table.dtypes[column])
        elif values.dtype == pl.Binary:
            values, as_hex = dtypes.binary_as_text(values)
            if as_hex:
                message = f"Values of '{column}' that are not UTF-8 text are shown as \\x and hex digits."
                note(Notice("binary_values", message))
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

    def _survey(self, column: str) -> None:
        """Looks at the values of a column whose stored type does not decide how it is read."""
        tables = self._tables
        if not any(t.rows for t in tables) or any(
            column not in t.dtypes or column in t.faults for t in tables
        ):
            return
        if any(column in table.value_labels for table in tables):
            if all(table.dtypes[column].is_numeric() for table in tables):
                stored = {t: pl.concat(part.unique() for part in t.scan(column)).unique() for t in tables}
                self._labelled[column] = LabelledColumn(column, stored, self._options)
            return
        texts = [table for table in tables if table.dtypes[column] == pl.String]
        if texts and column not in self._evidence and column not in self._kept_as_text:
            self._survey_text(column, texts)

    def _survey_text(self, column: str, tables: list[RawTable]) -> None:
        try:
            evidence = numbers_in_text(column, tables, self._options, column in self._unused)
        except StoreError:
            raise
        except DataError as error:
            # Damage to a column that is never used stops nothing.
            tables[0].faults[column] = str(error).rstrip(".")
            return
        if evidence and is_quantity(evidence):
            self._evidence[column] = evidence
            self._stored_numbers.add(column)
        elif evidence:
            self._stored_digits[column] = evidence.symbols.units.get("", "0")

    def declare_label(self, column: str) -> None:
        self._stored_digits.pop(column, None)
        if column in self._labelled:
            self._labelled[column].declare(as_labels=True)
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

    def declare_number(self, column: str) -> None:
        self._stored_digits.pop(column, None)
        evidence = self._evidence.get(column)
        if column in self._labelled:
            self._labelled[column].declare(as_labels=False)
            self._plan(column)
        elif evidence and evidence.readings and evidence.symbols.examples and evidence.symbols.conflict:
            # A single batch might hold only one of the ways, and pass.
            self.faults[column] = (
                f"Column '{column}' must hold numbers, but {mixed_symbols(evidence.symbols)}. "
                "Write them all in one way."
            )

    def is_typed_from_text(self, table: RawTable, column: str) -> bool:
        is_stored = column in self._stored_numbers and table.dtypes[column] == pl.String
        return is_stored or column in table.evidence

    def _plan(self, column: str) -> None:
        """Decides the column's type, or why it cannot be read."""
        self.faults.pop(column, None)
        if column in self._evidence:
            evidence = self._evidence[column]
            decided = self._text_types[column] = (
                as_text(column, evidence, self._options)
                if column in self._kept_as_text
                else decide_type(column, evidence, self._marks, self._options)
            )
            if decided.fault:
                self.faults[column] = f"{self._name}, column '{column}': {decided.fault}."
        found: dict[pl.DataType, str] = {}
        for table in self._tables:
            if column not in table.dtypes:
                self.faults[column] = (
                    f"The files of {self._name} conflict: {table.name} has no column '{column}', which "
                    f"others have.{did_you_mean(column, table.dtypes)} Give all files the same columns, "
                    "or narrow data.path."
                )
                continue
            if column in table.faults:
                self.faults[column] = f"{table.name}, column '{column}': {table.faults[column]}."
            found.setdefault(self._dtype_in(table, column), table.name)
        common = dtypes.common_dtype(list(found))
        self.schema[column] = next(iter(found)) if common is None else common
        if common is None:
            kinds = " and ".join(f"{dtype} in {name}" for dtype, name in list(found.items())[:3])
            self.faults[column] = (
                f"The files of {self._name} conflict: column '{column}' is {kinds}. Give it one type."
            )

    def _dtype_in(self, table: RawTable, column: str) -> pl.DataType:
        if column in self._labelled and self._labelled[column].is_text:
            return pl.String()
        if self.is_typed_from_text(table, column):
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
            parts = self._stored(column, lambda table: dtypes.may_exceed_int64(table.dtypes[column]))
            self._narrow[column] = _are_integers(parts)
        return self._narrow[column]

    def _stored(self, column: str, wanted: Callable[[RawTable], bool]) -> Iterator[pl.Series]:
        tables = (table for table in self._tables if table.rows and column in table.dtypes and wanted(table))
        return (values for _, values in scan_column(tables, column))

    def _keep_spellings_apart(self, column: str) -> None:
        if column in self.faults:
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


def numbers_in_text(
    column: str, tables: Sequence[RawTable], options: ReadOptions, is_unused: bool
) -> Evidence | None:
    """None for words, and for codes that would lose something as numbers: 007, 01.11, or 1.1 and 1.10."""
    first, evidence = Evidence(), Evidence(expects_point=True)
    with reading(tables[0].name):
        first.observe(unnamed(tables[0].head([column], _FIRST_ROWS)[column]), options)
    if not _may_be_numbers(first) or (is_unused and not is_quantity(first)):
        return None
    # The usual case, ids, takes a far quicker pass than the evidence does.
    parts = (part for _, part in scan_column(tables, column))
    if first.has_values and not is_quantity(first) and _are_integers(parts):
        return first
    spellings = pl.Series(dtype=pl.String)
    for _, values in scan_column(tables, column):
        evidence.observe(values, options)
        if not _may_be_numbers(evidence):
            return None
        if evidence.marked and len(spellings) < _MOST_CODES:
            spellings = pl.concat([spellings, values.drop_nulls().unique()]).unique()
    is_codes = len(spellings) < _MOST_CODES and _are_codes(spellings.str.strip_chars())
    return evidence if evidence.has_values and not is_codes else None


def is_quantity(evidence: Evidence) -> bool:
    """Bare whole numbers are as likely to be ids."""
    return bool(evidence.marked or evidence.symbols.examples)


def _are_integers(parts: Iterable[pl.Series]) -> bool:
    return all(part.cast(pl.Int64, strict=False).null_count() == part.null_count() for part in parts)


def _may_be_numbers(evidence: Evidence) -> bool:
    return bool(evidence.readings) and not evidence.leading_zero


def _are_codes(spellings: pl.Series) -> bool:
    # 7 and 7.0 are one number written by two programs, but 1.1 and 1.10 are two sections.
    decimals = spellings.filter(spellings.str.contains(r"^[0-9]+\.[0-9]*[1-9][0-9]*$")).unique()
    would_merge = decimals.cast(pl.Float64).n_unique() < len(decimals)
    return would_merge or spellings.str.contains(r"^0[0-9]+\.").any()
