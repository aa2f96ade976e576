"""Chooses the rows of a run's tables that fit on a screen, and says how to see the others."""

import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from orthopanel.exports import Row, decimals_for, holds_text, rounded, rounded_rows, with_label
from orthopanel.report.excerpts import MOST_LISTED, PERCENTILES, extremes, percentiles, split_by_reliability
from orthopanel.results import Results
from orthopanel.shell import shell_word
from orthopanel_cli.display.estimates import Section, estimates_table, warning_codes
from orthopanel_cli.display.grid import bold, counted, grid, prose
from orthopanel_cli.display.paths import typed_path
from orthopanel_cli.streams import printable

_MOST_GROUPS = 30
_GROUPS_OF_MANY = 10
_MOST_PLAIN_ROWS = 50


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
    for treatment, block in _grouped(rows, "treatment").items():
        sections = []
        for by, groups in _grouped(block, "by").items():
            own = _sections(by, groups, abridge)
            shown = [row for section in own for _, row in section.rows]
            if len(shown) < len(groups):
                hidden += len(groups) - len(shown)
                cut.append(by)
                hidden_codes += _count_codes(groups) - _count_codes(shown)
            sections += own
        title = "Effect" if table == "effects" else table.replace("_", " ").capitalize()
        if table == "responses":
            title = f"Lasting effect, {counted(block[0]['horizon'], 'period')} into a change,"
        subject = (
            f" of {treatment}"
            if table in ("effects", "responses")
            else f" for {treatment}"
            if treatment
            else ""
        )
        lines += [""] if lines else []
        lines += map(bold, prose(f"{title}{subject} on {summary['outcome']}"))
        lines += estimates_table(sections, summary["level"], whole_names)
    lines += _how_to_see(hidden, folder, table, cut[0] if cut else None)
    if hidden_codes:
        tally = ", ".join(f"{code} ({count:,})" for code, count in hidden_codes.most_common())
        lines += prose(f"Warnings on those rows: {tally}", "", "    ")
    return lines


def _count_codes(rows: Sequence[Row]) -> Counter[str]:
    return Counter(code for row in rows for code in warning_codes(row))


def _sections(by: str | None, rows: list[Row], abridge: bool) -> list[Section]:
    """Reliable groups come first. Of many groups, the others are only counted."""
    if by == "overall" and len(rows) == 1:
        return [Section(None, [("overall", rows[0])])]
    sound, doubtful = split_by_reliability(rows) if "rows" in rows[0] else (rows, [])
    if abridge and len(rows) > _MOST_GROUPS:
        return [_section(by, rows, sound or rows, abridge)]
    if not (sound and doubtful):
        return [_section(by, rows, rows, abridge)]
    return [
        _section(by, sound, sound, abridge),
        _section(f"{by}, less reliable", doubtful, doubtful, abridge),
    ]


def _section(by: str | None, rows: list[Row], sound: list[Row], abridge: bool) -> Section:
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
    return Section(heading, [(with_label(row, name), row) for row in shown])


def _grouped(rows: Sequence[Row], key: str) -> dict[str | None, list[Row]]:
    groups: dict[str | None, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.get(key), []).append(row)
    return groups


def _how_to_see(hidden: int, folder: Path, table: str, by: str | None = None) -> list[str]:
    if not hidden:
        return []
    command = f"  orthopanel show {typed_path(folder)}" + ("" if table == "effects" else f" --table {table}")
    commands = [f"{command} --all", *([f"{command} --by {shell_word(by)}"] if by else [])]
    return ["", f"{counted(hidden, 'row')} not shown. To see more:", *map(printable, commands)]
