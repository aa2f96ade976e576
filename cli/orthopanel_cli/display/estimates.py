"""Tables of estimates that fit the terminal, and how to see the rows that were left out.

Where a table is too wide, optional columns go first and then names are shortened. Numbers stay whole.
"""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from typing import Any

from orthopanel._base.notices import WARNING_SEPARATOR
from orthopanel.exports import Row, decimals_for, holds_text, rounded, rounded_rows, rows_by, with_label
from orthopanel.report.excerpts import MOST_LISTED, PERCENTILES, extremes, percentiles, split_by_reliability
from orthopanel.report.formatting import counted, exact_percent
from orthopanel.results import Results
from orthopanel.shell import shell_word
from orthopanel_cli.display.text import (
    GAP,
    aligned,
    bold,
    column_widths,
    grid,
    prose,
    shortened,
    typed_path,
    width_of,
)
from orthopanel_cli.streams import printable, terminal_width

_NULL = "-"
# In the order they are given up.
_OPTIONAL = ("ols", "lasso", "band", "rows", "std_error", "shrunk", "demand")
_WANTED_NAME_WIDTH = 24
_LEAST_NAME_WIDTH = 12
_LEAST_WIDTH_BESIDE_MARKS = 8
_MOST_GROUPS = 30
_GROUPS_OF_MANY = 10
_MOST_PLAIN_ROWS = 50
_OF_PAIRS = (
    *("product", "product_label", "rival", "rival_label", "estimate", "std_error"),
    *("shrunk", "shrunk_low", "shrunk_high", "lasting", "diversion"),
)
# Of a split price. The names are spelt out, so that `show` need not load the config's models.
_MEANINGS = {
    "log_regular_price": "The % change in sales for a regular price 1% higher. This elasticity sets prices.",
    "log_discount": "The same for a promotion: at -2, a discount 1% deeper sells 2% more while it runs.",
}


@dataclass(frozen=True)
class NamedRows:
    """Named rows under an optional heading."""

    heading: str | None
    rows: list[tuple[str, Row]]


def estimates_table(sections: Sequence[NamedRows], level: float, whole_names: bool = False) -> list[str]:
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
            if _width_left(columns, width) < min(
                name_width, 60 if key in ("ols", "lasso", "band") else _WANTED_NAME_WIDTH
            ):
                columns.pop(key, None)
        if "uninstrumented" in columns and _width_left(columns, width) < min(name_width, _LEAST_NAME_WIDTH):
            columns.pop("p_adjusted")
        name_width = max(0, min(name_width, _width_left(columns, width)))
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
        "interval": [f"{exact_percent(level)} interval", *spans("ci")],
        "robust": has("robust_low") and ["Robust interval", *spans("robust")],
        "band": [f"{exact_percent(level)} band", *spans("band")],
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


def _width_left(columns: dict[str, list[str]], width: int) -> int:
    return width - sum(max(map(len, cells)) + len(GAP) for cells in columns.values())


def _shortened_where_distinct(names: list[str], marks: list[str], width: int) -> list[str]:
    """Names that would look alike, or that their marks crowd out, stay whole and get a line of their own."""
    widths = [width - len(mark) for mark in marks]
    short = [
        shortened(name, own) if own >= _LEAST_WIDTH_BESIDE_MARKS else name
        for name, own in zip(names, widths, strict=True)
    ]
    meanings = Counter(cut for cut, _ in set(zip(short, names, strict=True)))
    return [cut if meanings[cut] == 1 else name for cut, name in zip(short, names, strict=True)]


def stored_table(
    results: Results,
    table: str,
    columns: list[str] | None,
    rows: Sequence[Row],
    everything: bool,
    every_row: bool,
) -> list[str]:
    """Only a terminal is spared rows: a pipe or a file gets them all."""
    assert results.folder is not None
    if not rows:
        return [f"The table {table} has no rows in this run."]
    abridge = sys.stdout.isatty() and not (everything or every_row)
    if columns is None and table == "cross_effects":
        columns = [name for name in _OF_PAIRS if any(row.get(name) is not None for row in rows)]
    if columns is None and "p_adjusted" in rows[0] and table != "responses":
        return estimates_by_treatment(results.summary, results.folder, table, rows, abridge, everything)
    columns = columns or list(rows[0])
    shown = rows[:_MOST_PLAIN_ROWS] if abridge else rows
    lines = grid([columns, *rounded_rows(columns, shown)], [holds_text(name, shown) for name in columns])
    return lines + _how_to_see(len(rows) - len(shown), results.folder, table)


def estimates_by_treatment(
    summary: dict[str, Any],
    folder: Path,
    table: str,
    rows: Sequence[Row],
    abridge: bool,
    whole_names: bool = False,
) -> list[str]:
    lines: list[str] = []
    hidden, cut = 0, []
    hidden_codes: Counter[str] = Counter()
    # Only the elasticity that sets prices is tested against −1.
    tested = {row["treatment"] for row in rows if row.get("p_minus_one") is not None}
    is_split = "log_regular_price" in tested and summary["config"]["data"].get("promotions")
    for block in rows_by(rows, "treatment").values():
        sections = []
        for by, groups in rows_by(block, "by").items():
            own = _path(groups, abridge) if table == "event_study" else _sections(by, groups, abridge)
            shown = [row for section in own for _, row in section.rows]
            if len(shown) < len(groups):
                hidden += len(groups) - len(shown)
                cut.append(by)
                hidden_codes += _count_codes(groups) - _count_codes(shown)
            sections += own
        lines += [""] if lines else []
        lines += map(bold, prose(f"{_title(table, block[0])} on {summary['outcome']}"))
        if is_split and block[0]["treatment"] in _MEANINGS:
            lines += prose(_MEANINGS[block[0]["treatment"]])
        lines += estimates_table(sections, summary["level"], whole_names)
    lines += _how_to_see(hidden, folder, table, cut[0] if cut else None)
    if hidden_codes:
        tally = ", ".join(f"{code} ({count:,})" for code, count in hidden_codes.most_common())
        lines += prose(f"Warnings on those rows: {tally}", "", "    ")
    return lines


def _title(table: str, row: Row) -> str:
    treatment = row.get("treatment")
    if table == "effects":
        return f"Effect of {treatment}"
    if table == "event_study":
        return f"Effect, by periods since adoption, of {treatment}"
    if table == "nest_effects":
        return "Effect of moving all of a group's prices together"
    if table == "responses":
        return f"Lasting effect, {counted(row['horizon'], 'period')} into a change, of {treatment}"
    return table.replace("_", " ").capitalize() + (f" for {treatment}" if treatment else "")


def _count_codes(rows: Sequence[Row]) -> Counter[str]:
    return Counter(code for row in rows for code in warning_codes(row))


def _path(rows: list[Row], abridge: bool) -> list[NamedRows]:
    """An event study's times in their order. Of many, those nearest to adoption."""
    nearest = sorted(rows, key=lambda row: abs(row["since"] + 0.5))[: _MOST_GROUPS if abridge else None]
    shown = [(f"{row['since']:d}", row) for row in sorted(nearest, key=lambda row: row["since"])]
    parts = {
        "Before adoption (placebos)": [each for each in shown if each[1]["since"] < 0],
        "Since adoption": [each for each in shown if each[1]["since"] >= 0],
    }
    return [NamedRows(heading, own) for heading, own in parts.items() if own]


def _sections(by: str | None, rows: list[Row], abridge: bool) -> list[NamedRows]:
    """Reliable groups come first. Of many groups, the others are only counted."""
    if by == "overall" and len(rows) == 1:
        return [NamedRows(None, [("overall", rows[0])])]
    sound, doubtful = split_by_reliability(rows) if "rows" in rows[0] else (rows, [])
    if abridge and len(rows) > _MOST_GROUPS:
        return [_section(by, rows, sound or rows, abridge)]
    if not (sound and doubtful):
        return [_section(by, rows, rows, abridge)]
    return [
        _section(by, sound, sound, abridge),
        _section(f"{by}, less reliable", doubtful, doubtful, abridge),
    ]


def _section(by: str | None, rows: list[Row], sound: list[Row], abridge: bool) -> NamedRows:
    heading, shown, which = by, rows, " reliable" if len(sound) < len(rows) else ""
    if abridge and len(rows) > _MOST_GROUPS:
        if "rows" in rows[0] and len(rows) > MOST_LISTED:
            shown = extremes(sound, _GROUPS_OF_MANY // 2)
            low, _, high = (rounded("estimate", value, decimals_for(rows)) for value in percentiles(rows))
            heading = (
                f"{by}: the {len(shown) // 2} lowest and highest{which} of {len(rows):,} groups; "
                f"{PERCENTILES[-1] - PERCENTILES[0]}% lie from {low} to {high}"
            )
        elif "rows" in rows[0]:
            largest = sorted(range(len(sound)), key=lambda position: -sound[position]["rows"])
            shown = [sound[position] for position in sorted(largest[:_GROUPS_OF_MANY])]
            heading = f"{by}: the {len(shown)} largest{which} of {len(rows):,} groups"
        else:
            shown = rows[:_MOST_GROUPS]
            heading = by and f"{by}: the first {len(shown)} of {len(rows):,}"
    name = next(key for key in ("group", "term", "contrast") if key in rows[0])
    return NamedRows(heading, [(with_label(row, name), row) for row in shown])


def how_to_see_pairs(count: int, folder: Path) -> list[str]:
    command = f"  orthopanel show {typed_path(folder)} --table cross_effects"
    return [f"To see the {count:,} effects of one product's price on another's sales:", printable(command)]


def _how_to_see(hidden: int, folder: Path, table: str, by: str | None = None) -> list[str]:
    if not hidden:
        return []
    command = f"  orthopanel show {typed_path(folder)}" + ("" if table == "effects" else f" --table {table}")
    commands = [f"{command} --all", *([f"{command} --by {shell_word(by)}"] if by else [])]
    return ["", f"{counted(hidden, 'row')} not shown. To see more:", *map(printable, commands)]
