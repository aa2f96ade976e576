"""Read delimited text, a block at a time.

Opening a file takes one pass, which checks every row and gathers evidence on each column's type. PyArrow
splits the cells, because it checks the width of every row. Polars pads short rows and, when it reads only
some columns, passes over long ones.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv

from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.csv_layout import CsvLayout, detect_layout, long_fields, open_text, split_lines
from orthopanel.data.sources.header import EDGE_ROWS, refuse_totals
from orthopanel.data.sources.s3 import DataFile
from orthopanel.data.sources.table import RawTable
from orthopanel.data.sources.text_types import Evidence
from orthopanel.errors import DataError

BLOCK_CHARACTERS = 1 << 23
_LONGEST_ROW = 1 << 26
# Ends each block as a row of the wrong width. If it is not seen as a row of its own, a quote is open.
_SENTINEL = "end0of0block"


class CsvTable(RawTable):
    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        super().__init__(str(file))
        self._file, self._footer_rows = file, 0 if options.footer_rows == "auto" else options.footer_rows
        self._layout = layout = detect_layout(file, options)
        self._positions = {name: position for position, name in enumerate(layout.names)}
        self.notes = list(layout.notes)
        self.refuse_repeats(layout.names)
        self.dtypes = dict.fromkeys(layout.names, pl.String())
        self.evidence = {name: Evidence(expects_point=layout.separator == ",") for name in layout.names}
        self.rows = empty_rows = continued_lines = 0
        last_rows = pl.DataFrame()
        for block in read_blocks(file, layout, range(len(layout.names)), self._footer_rows):
            last_rows = pl.concat([last_rows, block.cells.tail(EDGE_ROWS)], how="diagonal").tail(EDGE_ROWS)
            self.rows += block.cells.height
            empty_rows += block.empty_rows
            continued_lines += block.continued_lines
            for name, position in self._positions.items():
                self.evidence[name].observe(block.cells.to_series(position), options)
        if options.footer_rows == "auto":
            refuse_totals(self.name, last_rows.rows())
        elif options.footer_rows:
            self.note("footer_rows", f"skipped the last {options.footer_rows:,} row(s).")
        if empty_rows:
            self.note("empty_rows", f"skipped {empty_rows:,} empty row(s).")
        if continued_lines:
            self.note("multiline_values", f"{continued_lines:,} line(s) continue a quoted value from above.")

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        positions = [self._positions[name] for name in columns]
        for block in read_blocks(self._file, self._layout, positions, self._footer_rows):
            yield pl.DataFrame(dict(zip(columns, block.cells.get_columns(), strict=True)))


@dataclass(frozen=True)
class Block:
    cells: pl.DataFrame
    empty_rows: int
    # Lines that continue a quoted value.
    continued_lines: int


def read_blocks(
    file: DataFile, layout: CsvLayout, positions: Sequence[int], footer_rows: int
) -> Iterator[Block]:
    """The columns at `positions`, as text, named by position. Rows with no value at all are left out."""
    line = layout.lines_before_data + 1
    with open_text(file, layout.encoding) as stream:
        for _ in range(layout.lines_before_data):
            stream.readline()
        pending = ""
        for text in _without_footer(_whole_lines(stream, layout.quote), footer_rows, layout.separator):
            pending += _unpadded(text, layout) if layout.padded_quotes else text
            if (block := _split(pending, file, layout, positions, line)) is not None:
                yield block
                line, pending = line + pending.count("\n"), ""
            elif len(pending) > _LONGEST_ROW:
                break
    if pending:
        _check_strictly(pending, file, layout, line)
        raise DataError(f"{file}: a quote opened after line {line - 1:,} is never closed.")


def _whole_lines(stream: IO[str], quote: str | None) -> Iterator[str]:
    while text := stream.read(BLOCK_CHARACTERS):
        parts = [text, stream.readline(_LONGEST_ROW)]
        # An odd count of quotes suggests that the block ends inside a value.
        quotes = sum(part.count(quote) for part in parts) if quote else 0
        while quote and quotes % 2 and len(parts) < 1000 and parts[-1]:
            parts.append(stream.readline(_LONGEST_ROW))
            quotes += parts[-1].count(quote)
        text = "".join(parts).removesuffix("\x1a")
        yield text if text.endswith("\n") or not text else text + "\n"


def _without_footer(texts: Iterator[str], rows: int, separator: str) -> Iterator[str]:
    held = ""
    for text in texts:
        text = held + text
        cut, found = len(text), 0
        while found < rows and cut:
            start = text.rfind("\n", 0, cut - 1) + 1
            found += bool(text[start:cut].strip(f" \t\n{separator}"))
            cut = start
        held = text[cut:]
        yield text[:cut]


def _unpadded(text: str, layout: CsvLayout) -> str:
    mark, gap = re.escape(layout.quote or '"'), re.escape(layout.separator)
    return re.sub(rf"(?m)(^|{gap}) *({mark}(?:[^{mark}]|{mark}{mark})*+{mark}) *", r"\1\2", text)


def _split(text: str, file: DataFile, layout: CsvLayout, positions: Sequence[int], line: int) -> Block | None:
    """None if the text ends inside a quoted value."""
    width = len(layout.names)
    if "\0" in text:
        where = line + text.count("\n", 0, text.index("\0"))
        raise DataError(f"{file}, line {where:,}: it holds zero bytes, so the file is corrupt.")
    blank = rf"[ \t{re.escape(layout.separator + (layout.quote or ''))}]*"
    closed, narrow_blanks, ragged = False, 0, False

    def on_wrong_width(row: Any) -> str:
        nonlocal closed, narrow_blanks, ragged
        if row.text.endswith(_SENTINEL):
            closed = row.text == sentinel
        elif re.fullmatch(blank, row.text):
            narrow_blanks += 1
        else:
            ragged = True
            return "error"
        return "skip"

    sentinel = layout.separator * width + _SENTINEL
    # The first line keeps a byte-order mark in the data from being taken for the block's own.
    content = f"\n{text}{sentinel}".encode()
    names = [str(position) for position in range(width)]
    # A row is empty only if all its cells are, so a block that may hold one is split whole.
    may_hold_empty = _may_hold_empty_row(content, layout)
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            arrow_csv.ParseOptions(
                delimiter=layout.separator,
                quote_char=layout.quote or False,
                newlines_in_values=True,
                invalid_row_handler=on_wrong_width,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                include_columns=names if may_hold_empty else [names[position] for position in positions],
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        if ragged:
            _check_strictly(text, file, layout, line)
        raise
    if not closed:
        return None
    cells = pl.DataFrame(table)
    other_lines = text.count("\n") - cells.height - narrow_blanks
    blank_lines = len(re.findall(r"\n(?=\n)", f"\n{text}")) if other_lines else 0
    if other_lines > blank_lines:
        _check_strictly(text, file, layout, line)
    if may_hold_empty:
        filled = pl.any_horizontal(pl.all().str.strip_chars() != "")
        cells = cells.filter(filled).select(names[position] for position in positions)
    empty_rows = table.num_rows - cells.height + narrow_blanks + min(blank_lines, other_lines)
    return Block(cells, empty_rows, max(0, other_lines - blank_lines))


def _may_hold_empty_row(content: bytes, layout: CsvLayout) -> bool:
    marks = "".join(f"\\x{ord(mark):02x}" for mark in layout.separator + (layout.quote or ""))
    return bool(pl.Series([content]).cast(pl.String).str.contains(rf"\n(?:[^\S\n]|[{marks}])+\n")[0])


def _check_strictly(text: str, file: DataFile, layout: CsvLayout, first_line: int) -> None:
    """Names the first line that is ragged, or whose stray quote would swallow the lines below it."""
    lines = io.StringIO(text, newline="\n").readlines()
    reader = split_lines([*lines, _SENTINEL], layout.separator, layout.quote)
    start = 0
    with long_fields():
        for row in reader:
            if start == len(lines):
                return
            problem = None
            if reader.line_num > start + 1 and not _is_well_quoted(lines[start : reader.line_num], layout):
                problem = "a quote is not closed. Close it, or set data.read.quote to none"
            elif len(row) != len(layout.names) and any(cell.strip() for cell in row):
                problem = (
                    f"it has {len(row):,} field(s) where the header has {len(layout.names):,}. Correct the "
                    "line, or set data.read.separator, header_row or footer_rows"
                )
            if problem:
                raise DataError(
                    f"{file}, line {first_line + start:,} ({lines[start].strip()[:60]!r}): {problem}."
                )
            start = reader.line_num


def _is_well_quoted(lines: list[str], layout: CsvLayout) -> bool:
    try:
        list(split_lines(lines, layout.separator, layout.quote, strict=True))
    except csv.Error:
        return False
    return True
