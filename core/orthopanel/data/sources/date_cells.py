"""A workbook's column in which some dates are date cells and others are text.

A spreadsheet that expects month/day turns 03/02/2021 into 2 March, and leaves 13/02/2021 as text.
"""

import re
from datetime import date
from typing import Any

from orthopanel.data.sources.table import RawTable

_DAY_AND_MONTH = re.compile(r"\s*\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d{2})\b")
_MONTHS = 12


def checked_dates(table: RawTable, column: str, cells: list[Any], setting: str) -> list[Any]:
    """The cells, as `data.read.date_cells` says to take them. A mix is named in the table."""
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
