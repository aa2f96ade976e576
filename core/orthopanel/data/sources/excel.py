"""Read workbooks (xlsx, xlsm, xlsb, xls, ods) through calamine.

Merged cells give their value to each row that they span. Calamine reports them only for xlsx and xls, so for
ods and xlsb they are found here.
"""

import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime, time
from typing import IO, Any
from xml.etree import ElementTree

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.header import EDGE_ROWS, column_names, find_header, refuse_totals, title_note
from orthopanel.data.sources.names import match_column
from orthopanel.data.sources.s3 import DataFile
from orthopanel.data.sources.spellings import MISSING_WORDS
from orthopanel.data.sources.table import RawTable, SeriesTable
from orthopanel.data.sources.text_types import Evidence
from orthopanel.errors import ConfigError, DataError, did_you_mean, missing_extra

# The first and the last cell, each as (row, column), from 0.
Range = tuple[tuple[int, int], tuple[int, int]]
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# The records BrtBeginMergeCells, any number of BrtMergeCell, and BrtEndMergeCells.
_XLSB_MERGES = re.compile(rb"\xb1\x01\x04.{4}((?:\xb0\x01\x10.{16})+)\xb2\x01\x00", re.DOTALL)

_DAY_AND_MONTH = re.compile(r"\s*\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d{2})\b")
_MONTHS = 12

Cells = list[list[Any]]


def merged_ranges(content: IO[bytes], sheet: str) -> list[Range]:
    if not zipfile.is_zipfile(content):
        return []
    with zipfile.ZipFile(content) as book:
        parts = {name.replace("\\", "/").lower(): name for name in book.namelist()}
        if "xl/workbook.bin" in parts:
            return list(_in_xlsb(lambda part: book.read(parts[part.lower()]), sheet))
        return list(_in_ods(book, sheet)) if "content.xml" in book.namelist() else []


def _in_ods(book: zipfile.ZipFile, sheet: str) -> Iterator[Range]:
    if b"number-rows-spanned" not in book.read("content.xml"):
        return
    name, top = None, 0
    with book.open("content.xml") as content:
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                name, top = element.get(f"{_TABLE}name"), 0
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                if name == sheet:
                    yield from _in_ods_row(element, top)
                top += _count(element, "rows-repeated")
                element.clear()


def _in_ods_row(row: ElementTree.Element, top: int) -> Iterator[Range]:
    left = 0
    for cell in row:
        repeats, height = _count(cell, "columns-repeated"), _count(cell, "rows-spanned")
        for column in range(left, left + repeats) if height > 1 else ():
            yield (top, column), (top + height - 1, column + _count(cell, "columns-spanned") - 1)
        left += repeats


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _in_xlsb(read: Callable[[str], bytes], sheet: str) -> Iterator[Range]:
    index = read("xl/workbook.bin")
    for link in ElementTree.fromstring(read("xl/_rels/workbook.bin.rels")):
        # A sheet's record ends with the id of its link, and its name.
        if _xlsb_text(link.attrib["Id"]) + _xlsb_text(sheet) in index:
            target = link.attrib["Target"]
            part = read(target[1:] if target.startswith("/") else f"xl/{target}")
            for records in _XLSB_MERGES.findall(part):
                for top, bottom, left, right in struct.iter_unpack("<3x4I", records):
                    yield (top, left), (bottom, right)


def _xlsb_text(text: str) -> bytes:
    encoded = text.encode("utf-16-le")
    return struct.pack("<I", len(encoded) // 2) + encoded


def checked_dates(table: RawTable, column: str, cells: list[Any], setting: str) -> list[Any]:
    """A column's cells, with its date cells taken as `data.read.date_cells` says.

    A spreadsheet that expects month/day turns 03/02/2021 into 2 March, and leaves 13/02/2021 as text. A
    column that mixes the two kinds gets a note or a fault in `table`.
    """
    dates = [cell for cell in cells if isinstance(cell, date)]
    if not dates or setting == "as_stored":
        return cells
    text = next((cell for cell in cells if isinstance(cell, str) and _DAY_AND_MONTH.match(cell)), None)
    changed = next((cell for cell in dates if cell.month != cell.day <= _MONTHS), None)
    if changed is None:
        return cells
    could_all_be_swapped = all(cell.day <= _MONTHS for cell in dates)
    either = f"{changed:%Y-%m-%d}", f"{_swapped(changed):%Y-%m-%d}"
    if setting == "swapped" and could_all_be_swapped:
        message = (
            f"In '{column}', date cells have day and month exchanged: {either[0]} is read as {either[1]}."
        )
        table.note_on(column, "date_cells", message)
        return [_swapped(cell) if isinstance(cell, date) else cell for cell in cells]
    if text is None:
        return cells
    mix = (
        f"mixes date cells with dates as text, such as {text.strip()!r}. A spreadsheet may have swapped day "
        f"and month in the cells, so that {either[0]} stands for {either[1]}"
    )
    if could_all_be_swapped:
        table.faults[column] = f"it {mix}. Set data.read.date_cells to swapped if so, or else to as_stored"
    else:
        advice = "Correct them or, if they are right, set data.read.date_cells to as_stored."
        table.note_on(column, "mixed_dates", f"'{column}' {mix}. {advice}")
    return cells


def _swapped(cell: date) -> date:
    return cell.replace(month=cell.day, day=cell.month)


class ExcelTable(SeriesTable):
    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        super().__init__(str(file))
        cells = self._sheet(file, options.sheet)
        header, body = self._split(cells, options)
        names = column_names(header, len(cells[0]))
        self.rows = len(body)
        kept = []
        for position, name in enumerate(names):
            values = [row[position] for row in body]
            if (header and header[position].strip()) or not _is_empty(values):
                kept.append(name)
                values = checked_dates(self, name, values, options.date_cells)
                self.add(name, self._series(name, values, options))
        self.refuse_repeats(kept)

    def _sheet(self, file: DataFile, wanted: str | None) -> Cells:
        try:
            from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum
        except ImportError:
            raise missing_extra("formats", f"Reading the workbook {file}") from None
        content = io.BytesIO(file.read_bytes())
        book = CalamineWorkbook.from_filelike(content)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        if wanted is not None:
            candidates = [_named_sheet(file, wanted, names)]
        else:
            candidates = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        loaded = {name: book.get_sheet_by_name(name) for name in candidates}
        filled = [name for name, sheet in loaded.items() if sheet.height and sheet.width]
        # A sheet with a single row or column is a cover or a page of notes.
        tables = [name for name in filled if loaded[name].height > 1 and loaded[name].width > 1] or filled
        if not tables:
            raise DataError(
                f"{file} is empty." if wanted is None else f"Sheet '{wanted}' of {file} is empty."
            )
        if len(tables) > 1:
            raise DataError(
                f"{file} has several sheets with data: {name_some(tables, 8)}. Name one in data.read.sheet."
            )
        if len(names) > 1:
            others = name_some([name for name in names if name != tables[0]])
            self.note("sheet", f"read the sheet '{tables[0]}', and not {others}.")
        sheet = loaded[tables[0]]
        cells: Cells = sheet.to_python(skip_empty_area=False)
        self._fill_merged(cells, sheet.merged_cell_ranges or merged_ranges(content, tables[0]))
        return cells

    def _fill_merged(self, cells: Cells, ranges: Sequence[Range]) -> None:
        """A cell merged down a column is shown beside each of its rows, but stored in the first only."""
        tall = [(top, bottom, left) for (top, left), (bottom, _) in ranges if bottom > top]
        for top, bottom, column in tall:
            for row in cells[top + 1 : bottom + 1]:
                if column < len(row) and not _is_empty(row):
                    row[column] = cells[top][column]
        if tall:
            self.note("merged_cells", f"{len(tall):,} merged cell(s) give their value to each row they span.")

    def _split(self, cells: Cells, options: ReadOptions) -> tuple[list[str], Cells]:
        if options.header_row == "auto":
            first = next((index for index, row in enumerate(cells) if not _is_empty(row)), None)
            if first is None:
                raise DataError(f"{self.name} is empty.")
            sample = [[_as_text(cell) for cell in row] for row in cells[: first + EDGE_ROWS]]
            start = find_header(sample) + 1
            if message := title_note(sample[: start - 1]):
                self.note("title_rows", message)
        elif (start := options.header_row) > len(cells):
            raise DataError(f"data.read.header_row is {start}, but {self.name} has {len(cells)} rows.")
        body = [row for row in cells[start:] if not _is_empty(row)]
        if empty_rows := len(cells) - start - len(body):
            self.note("empty_rows", f"skipped {empty_rows:,} empty row(s).")
        header = [_as_text(cell) for cell in cells[start - 1]] if start else []
        if options.footer_rows == "auto":
            refuse_totals(self.name, [[_as_text(cell) for cell in row] for row in body[-EDGE_ROWS:]])
        elif options.footer_rows:
            self.note("footer_rows", f"skipped the last {options.footer_rows:,} row(s).")
            body = body[: -options.footer_rows]
        return header, body

    def _series(self, name: str, values: list[Any], options: ReadOptions) -> pl.Series:
        stored = {type(value) for value in values} - {str}
        words = {value.strip().lower() for value in values if isinstance(value, str)}
        if (
            stored
            and stored <= {date, datetime}
            and words <= {*MISSING_WORDS, *map(str.lower, options.missing)}
        ):
            moments = [None if isinstance(value, str) else value for value in values]
            if stored == {date}:
                return pl.Series(name, moments, dtype=pl.Date)
            moments = [datetime.combine(value, time()) if type(value) is date else value for value in moments]
            return pl.Series(name, moments, dtype=pl.Datetime("us"))
        # Everything else is typed as text is, with number cells spelled as the text cells around them are.
        evidence = Evidence()
        typed = pl.Series([value for value in values if isinstance(value, str)], dtype=pl.String)
        evidence.observe(typed, options)
        stated = options.stated_decimal
        marks = [stated] if stated else list(evidence.readings)
        mark = "," if marks == [","] else "."
        if float in stored and len(marks) == 2 and evidence.marked:
            self.faults[name] = (
                f"the text {evidence.marked!r} among its numbers can be read in two ways. "
                "Set data.read.decimal to '.' or ','"
            )
        series = pl.Series([_as_text(value, mark) for value in values], dtype=pl.String)
        self.evidence[name] = Evidence()
        self.evidence[name].observe(series, options)
        if any(isinstance(value, float) and not value.is_integer() for value in values):
            # A number cell is never ambiguous, and says nothing about how text in other columns is spelled.
            readings = self.evidence[name].readings
            self.evidence[name].readings = {mark: readings[mark]} if mark in readings else {}
            self.evidence[name].marked = evidence.marked
        return series


def _named_sheet(file: DataFile, wanted: str, names: list[str]) -> str:
    if (name := match_column(wanted, names)) is not None:
        return name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise ConfigError(
        f"data.read.sheet: {file} has no sheet '{wanted}', only {name_some(names, 8)}."
        f"{did_you_mean(wanted, names)}"
    )


def _is_empty(cells: Sequence[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def _as_text(cell: Any, decimal: str = ".") -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**63 else repr(cell).replace(".", decimal)
    return str(cell)
