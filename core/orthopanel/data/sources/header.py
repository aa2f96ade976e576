"""Find where a table starts and ends: its header below any titles, and a last row of totals."""

from collections import Counter
from collections.abc import Sequence

from orthopanel.data.sources.spellings import MISSING_WORDS, looks_like_number
from orthopanel.errors import DataError

Row = Sequence[str]
# Rows examined at either end of a table.
EDGE_ROWS = 300
_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "totale", "totaal"}


def _filled(row: Row) -> set[int]:
    return {position for position, cell in enumerate(row) if cell.strip()}


def _is_a_value(cell: str) -> bool:
    text = cell.strip().lower()
    return bool(text) and (text[0].isdigit() or text in MISSING_WORDS or looks_like_number(text))


def find_header(rows: Sequence[Row]) -> int:
    """The header's position among the first rows, of which at least one is not empty."""
    present = [index for index, row in enumerate(rows) if _filled(row)]
    body = [rows[index] for index in present[len(present) // 2 :]]
    uses = Counter(position for row in body for position in _filled(row))
    used = {position for position, count in uses.items() if 2 * count >= len(body)} or set(uses)
    wide = [index for index in present if 2 * len(_filled(rows[index]) & used) > len(used)] or present
    has_numbers = any(looks_like_number(cell) for row in body for cell in row)
    header, after_first = wide[0], used - {min(used)}
    # A wide row may still be a title, if a row of words with a better claim follows it.
    for below in wide[1:]:
        if any(_is_a_value(cell) for cell in rows[below]) or below == present[-1]:
            break
        names_more = _filled(rows[below]) & after_first > _filled(rows[header]) & after_first
        set_apart = not _filled(rows[below - 1]) or len(rows[header]) != len(rows[below])
        if not has_numbers or not (names_more or set_apart):
            break
        header = below
    return header


def column_names(header: Row, width: int) -> list[str]:
    """The header's names without padding; column_3 where the third has none."""
    names = [cell.strip().strip("\ufeff") for cell in header[:width]] + [""] * (width - len(header))
    return [name or f"column_{position}" for position, name in enumerate(names, 1)]


def title_note(rows: Sequence[Row]) -> str | None:
    titles = [" ".join(cell.strip() for cell in row if cell.strip()) for row in rows if _filled(row)]
    if not titles:
        return None
    return (
        f"skipped {len(titles):,} title row(s) above the header, starting with {titles[0][:60]!r}. "
        "If that is wrong, set data.read.header_row."
    )


def refuse_totals(name: str, last_rows: Sequence[Row]) -> None:
    """A row of sums would pass for one more observation, and outweigh the others."""
    if not last_rows or not (filled := _filled(last_rows[-1])):
        return
    labels = [row[min(filled)].strip() for row in last_rows]
    if labels[-1].lower().rstrip(":") in _TOTALS and labels.count(labels[-1]) == 1:
        raise DataError(
            f"{name}: the last row starts with {labels[-1]!r}, so it seems to hold totals. "
            "Set data.read.footer_rows to 1 to skip it, or to 0 to keep it."
        )
