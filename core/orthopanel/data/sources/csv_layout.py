"""Detect a delimited text file's encoding, separator and header from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

from orthopanel._base.encoding import detect_encoding
from orthopanel._base.notices import Notice
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.formats import FORMAT_NAMES, open_bytes
from orthopanel.data.sources.header import EDGE_ROWS, column_names, find_header, title_note
from orthopanel.data.sources.s3 import DataFile
from orthopanel.data.sources.spellings import looks_like_number
from orthopanel.errors import DataError

_SEPARATORS = ("\t", ";", "|", ",")
_LONGEST_LINE = 1 << 24
# Fewer numbers than this can all differ by chance, and so do not show that they name the rows.
_LEAST_ROW_NAMES = 10


@dataclass(frozen=True)
class CsvLayout:
    encoding: str
    separator: str
    quote: str | None
    names: list[str]
    lines_before_data: int
    # Whether spaces stand between separators and quotes, as in: 1, "a, b"
    padded_quotes: bool
    notes: list[Notice]


@contextmanager
def open_text(file: DataFile, encoding: str) -> Iterator[IO[str]]:
    try:
        with open_bytes(file) as content, io.TextIOWrapper(content, encoding) as text:  # type: ignore[type-var]
            yield text
    except UnicodeError as error:
        found = ""
        if isinstance(error, UnicodeDecodeError):
            found = f" near {error.object[max(0, error.start - 20) : error.end + 10]!r}"
        raise DataError(f"{file} is not valid {encoding} text{found}. Set data.read.encoding.") from None


def detect_layout(file: DataFile, options: ReadOptions) -> CsvLayout:
    notes: list[Notice] = []
    encoding = _encoding(file, options, notes)
    lines = _first_lines(
        file, encoding, EDGE_ROWS + (options.header_row if options.header_row != "auto" else 0)
    )
    quote = None if options.quote == "none" else options.quote
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*\s*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1] if separator == "auto" else separator, "\n"
    if not any(line.strip(' \t\n,;|"') for line in lines):
        raise DataError(f"{file} is empty.")
    if options.header_row != "auto":
        if options.header_row > len(lines):
            raise DataError(
                f"data.read.header_row is {options.header_row}, but {file} has {len(lines)} lines."
            )
        skipped = max(0, options.header_row - 1)
        lines[:skipped] = ["\n"] * skipped
    if separator == "auto":
        separator = _separator(lines, quote)
    if separator != ",":
        notes.append(Notice("separator", f"columns are separated by {separator!r}."))
    rows, ends = _records(lines, separator, quote)
    if options.header_row == "auto":
        position = find_header(rows)
        if message := title_note(rows[:position]):
            notes.append(Notice("title_rows", message))
    else:
        position = max(0, options.header_row - 1) if options.header_row else -1
    header = rows[position] if position >= 0 else []
    if position >= 0 and not header:
        raise DataError(f"data.read.header_row is {options.header_row}, but that line of {file} is empty.")
    names = _names(header, rows[position + 1 :], notes)
    mark, gap = re.escape(quote or '"'), re.escape(separator)
    padded = re.compile(rf"(?:^|{gap}) +{mark}[^{mark}]*{mark} *(?:{gap}|$)")
    padded_quotes = quote is not None and separator != " " and any(map(padded.search, lines))
    return CsvLayout(encoding, separator, quote, names, ends[position] if header else 0, padded_quotes, notes)


def _encoding(file: DataFile, options: ReadOptions, notes: list[Notice]) -> str:
    if options.encoding != "auto":
        return options.encoding
    try:
        with open_bytes(file) as content:
            encoding, guess = detect_encoding(content)
    except UnicodeError as error:
        raise DataError(
            f"Cannot read {file}: {error}. Save it as UTF-8, or set data.read.encoding."
        ) from None
    if guess:
        rivals = "".join(f" In {page} it would be {word!r}." for page, word in guess.rivals.items())
        message = (
            f"not UTF-8; read as {encoding}, giving {guess.word!r}.{rivals} If the guess is wrong, set "
            "data.read.encoding."
        )
        notes.append(Notice("encoding_guessed", message))
    elif not encoding.startswith("utf-8"):
        notes.append(Notice("encoding", f"read as {encoding}."))
    return encoding


def _first_lines(file: DataFile, encoding: str, count: int) -> list[str]:
    lines: list[str] = []
    with open_text(file, encoding) as text:
        while count > 0 and (line := text.readline(_LONGEST_LINE)):
            if "\0" in line or len(line) == _LONGEST_LINE:
                raise DataError(
                    f"{file}, line {len(lines) + 1}: it holds binary data. The file is not delimited text. "
                    f"Give {FORMAT_NAMES} data."
                )
            lines.append(line.lstrip("\ufeff"))
            count -= bool(line.strip())
    return lines or ["\n"]


def split_lines(lines: list[str], separator: str, quote: str | None, **options: Any) -> Any:
    """A reader of the csv module over these lines. `options` are passed on to it."""
    quoting: Any = csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE
    return csv.reader(lines, delimiter=separator, quotechar=quote, quoting=quoting, **options)


def _records(lines: list[str], separator: str, quote: str | None) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends."""
    reader = split_lines(lines, separator, quote, skipinitialspace=separator != " ")
    with long_fields():
        records = [(row, reader.line_num) for row in reader]
    return [row for row, _ in records], [end for _, end in records]


def _separator(lines: list[str], quote: str | None) -> str:
    def agreement(separator: str) -> int:
        widths = Counter(len(row) for row in _records(lines, separator, quote)[0] if len(row) > 1)
        return max(widths.values(), default=0)

    # R's write.table: names in quotes, with spaces between them.
    if quote == '"' and re.fullmatch(r'"[^"]*"(?: "[^"]*")+\s*', next(filter(str.strip, lines))):
        return " "
    # A tie goes to the earlier: commas occur inside values far more often than tabs do.
    scores = {separator: agreement(separator) for separator in _SEPARATORS if separator != quote}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best]:
        return best
    widths = [len(row) for row in _records(lines, " ", quote)[0] if "".join(row).strip()]
    # Above row names, the header is one field short.
    is_even = len(set(widths[1:])) <= 1 and widths[-1] - widths[0] in (0, 1)
    return " " if is_even and widths[0] > 1 else ","


def _names(header: list[str], body: list[list[str]], notes: list[Notice]) -> list[str]:
    body = [row for row in body if any(cell.strip() for cell in row)]
    widths = {len(row) for row in body}
    if not header:
        return column_names([], len(body[0]))
    if len(widths) == 1 and (width := widths.pop()) != len(header):
        # A separator may end every data line but not the header, or the other way round.
        surplus = [row[len(header) :] for row in body] if width > len(header) else [header[width:]]
        if not any(cell.strip() for cells in surplus for cell in cells):
            notes.append(Notice("trailing_separator", "separators at the ends of lines are ignored."))
            return column_names(header, width)
        if width == len(header) + 1 and _are_row_names([row[0].strip() for row in body]):
            message = (
                f"the header is one field short, so the first field, such as {body[0][0][:40]!r}, is taken "
                "for R's row names and called column_1. If another name is missing, add it to the header."
            )
            notes.append(Notice("row_names", message))
            return column_names(["", *header], width)
    return column_names(header, len(header))


def _are_row_names(cells: list[str]) -> bool:
    counts_rows = cells == [str(number) for number in range(1, len(cells) + 1)]
    is_telling = len(cells) >= _LEAST_ROW_NAMES or not any(map(looks_like_number, cells))
    return len(set(cells)) == len(cells) > 1 and (counts_rows or is_telling)


@contextmanager
def long_fields() -> Iterator[None]:
    """Lifts the csv module's limit on a field's length, which is global, for a moment."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)
