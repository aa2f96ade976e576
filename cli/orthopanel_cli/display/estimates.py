"""A table of estimates that fits the terminal: optional columns go first, then names; numbers stay whole."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase

from orthopanel._base.notices import WARNING_SEPARATOR
from orthopanel.exports import Row, decimals_for, rounded
from orthopanel_cli.display.grid import GAP, aligned, bold, column_widths, percent, prose, shortened, width_of
from orthopanel_cli.streams import printable, terminal_width

_NULL = "-"
# In the order they are given up.
_OPTIONAL = ("ols", "lasso", "band", "rows", "std_error", "shrunk", "demand")
_WANTED_NAME_WIDTH = 24
_LEAST_NAME_WIDTH = 12
_LEAST_WIDTH_BESIDE_MARKS = 8


@dataclass(frozen=True)
class Section:
    """Named rows under an optional heading."""

    heading: str | None
    rows: list[tuple[str, Row]]


def estimates_table(sections: Sequence[Section], level: float, whole_names: bool = False) -> list[str]:
    rows = [row for section in sections for _, row in section.rows]
    notes = {
        note: mark for mark, note in enumerate(dict.fromkeys(filter(None, (r["note"] for r in rows))), 1)
    }
    codes = dict.fromkeys(code for row in rows for code in warning_codes(row))
    letters = {code: ascii_lowercase[position] for position, code in enumerate(codes)}
    columns = _columns(rows, level)
    names = [
        ("  " if section.heading else "") + printable(name)
        for section in sections
        for name, _ in section.rows
    ]
    marks = [_marks(row, notes, letters) for row in rows]
    name_width = max(width_of(name + mark) for name, mark in zip(names, marks, strict=True))
    if width := terminal_width(sys.stdout):
        for key in _OPTIONAL:
            if _room(columns, width) < min(
                name_width, 60 if key in ("ols", "lasso", "band") else _WANTED_NAME_WIDTH
            ):
                columns.pop(key, None)
        if "uninstrumented" in columns and _room(columns, width) < min(name_width, _LEAST_NAME_WIDTH):
            columns.pop("p_adjusted")
        name_width = max(0, min(name_width, _room(columns, width)))
    header, *numbers = zip(*columns.values(), strict=True)
    widths, is_text = [name_width, *column_widths([header, *numbers])], [True] + [False] * len(header)
    if not whole_names and name_width >= _LEAST_NAME_WIDTH:
        names = _shortened_where_distinct(names, marks, name_width)

    lines = [bold(aligned(["", *header], widths, is_text))]
    body = zip(names, marks, numbers, strict=True)
    for section in sections:
        lines += prose(section.heading, "", "    ") if section.heading else []
        for _, (name, mark, cells) in zip(section.rows, body, strict=False):
            fits = width_of(name + mark) <= name_width
            lines += [] if fits else [name + mark]
            lines.append(aligned([name + mark if fits else "", *cells], widths, is_text))
    for note, number in notes.items():
        lines += prose(note, f"({number}) ", "    ")
    if letters:
        legend = ", ".join(f"[{letter}] {code}" for code, letter in letters.items())
        lines += prose(legend, "Warnings: ", "    ")
    return lines


def warning_codes(row: Row) -> list[str]:
    """Only the effects have any, and not in a run of format 1."""
    return row["warnings"].split(WARNING_SEPARATOR) if row.get("warnings") else []


def _marks(row: Row, notes: dict[str, int], letters: dict[str, str]) -> str:
    """A number for the row's note, and a letter for each of its warnings."""
    own = "".join(sorted(letters[code] for code in warning_codes(row)))
    return (f" ({notes[row['note']]})" if row["note"] else "") + (f" [{own}]" if own else "")


def _columns(rows: Sequence[Row], level: float) -> dict[str, list[str]]:
    """Each column's header, then its cells."""
    decimals = decimals_for(rows)

    def cells(key: str) -> list[str]:
        return [rounded(key, row[key], decimals) or _NULL for row in rows]

    def spans(kind: str) -> list[str]:
        lows, highs = cells(f"{kind}_low"), cells(f"{kind}_high")
        low_width, high_width = max(map(len, lows)), max(map(len, highs))
        return [
            _NULL if low == _NULL else f"[{low:>{low_width}}, {high:>{high_width}}]"
            for low, high in zip(lows, highs, strict=True)
        ]

    def has(key: str) -> bool:
        return any(row.get(key) is not None for row in rows)

    is_instrumented = "uninstrumented" in rows[0]
    columns = {
        "rows": has("rows") and ["Rows", *cells("rows")],
        "estimate": ["Estimate", *cells("estimate")],
        "std_error": ["S.e.", *cells("std_error")],
        "interval": [f"{percent(level)} interval", *spans("ci")],
        "robust": has("robust_low") and ["Robust interval", *spans("robust")],
        "band": [f"{percent(level)} band", *spans("band")],
        "p_adjusted": ["Adj. p", *cells("p_adjusted")],
        "demand": has("p_minus_one")
        and ["Demand", *(cell if cell != _NULL else "unclear" for cell in cells("demand"))],
        "first_stage_f": is_instrumented and ["F", *cells("first_stage_f")],
        "uninstrumented": is_instrumented and ["Uninstr.", *cells("uninstrumented")],
        "shrunk": has("shrunk") and ["Shrunk", *cells("shrunk")],
        "lasso": "lasso" in rows[0] and not is_instrumented and ["Lasso", *cells("lasso")],
        "ols": "ols" in rows[0] and not is_instrumented and ["OLS", *cells("ols")],
    }
    return {key: column for key, column in columns.items() if isinstance(column, list)}


def _room(columns: dict[str, list[str]], width: int) -> int:
    return width - sum(max(map(len, cells)) + len(GAP) for cells in columns.values())


def _shortened_where_distinct(names: list[str], marks: list[str], width: int) -> list[str]:
    """Names that would look alike, or that their marks crowd out, stay whole and get a line of their own."""
    rooms = [width - len(mark) for mark in marks]
    short = [
        shortened(name, room) if room >= _LEAST_WIDTH_BESIDE_MARKS else name
        for name, room in zip(names, rooms, strict=True)
    ]
    meanings = Counter(cut for cut, _ in set(zip(short, names, strict=True)))
    return [cut if meanings[cut] == 1 else name for cut, name in zip(short, names, strict=True)]
