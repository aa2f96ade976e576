"""Recognises a sheet with its periods across the columns, and turns it into one row for each period."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.data import vocabulary as named
from orthopanel.data.calendar.text import month_number
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import DataError
from orthopanel.starter.columns import ColumnProfile, unused_name
from orthopanel.starter.key_columns import time_candidates
from orthopanel.starter.tables import File

# Two columns such as 2019 and 2020 may be a before and an after, which need no reshaping.
_LEAST_PERIODS = 3
_YEAR = r"(?:19|20)\d\d"
_PERIOD = re.compile(
    rf"""(?<![\d])(?:
        \d{{1,4}}[-/._]\d{{1,2}}[-/._]\d{{1,4}}(?:[ T]00:00(?::00)?)?
      | (?:fy\ ?)?{_YEAR}(?:[-/._ ]?(?:[qwmh]|wk|kw)?\d{{1,2}}(?:\d\d)?)?
      | (?<![a-z])(?:[qwmh]|wk|kw|week)?\ ?\d{{1,2}}[-/._ ]{_YEAR}
      | (?<![a-z])(?:\d{{1,2}}[-\ ])?(?P<month>[^\W\d_]{{3,}})(?:[-/._\ ']*(?:{_YEAR}|\d\d))?
      | (?<![a-z])(?:[wtd]|wk|kw|week|day|month|period|wave|year)[-._\ ]?\d{{1,4}}
      | (?P<counter>\d{{1,4}})
    )(?!\d)""",
    re.IGNORECASE | re.VERBOSE,
)
_OUTCOMES, _TREATMENTS = named.OUTCOME | named.QUANTITY | named.SALES, named.PRICE | named.TREATMENT
_MEASURES = _OUTCOMES | _TREATMENTS


@dataclass(frozen=True)
class Wide:
    file: File
    # For each measure, which is unnamed where the headers are bare periods: its column in each period.
    measures: dict[str, dict[str, str]]

    @property
    def headers(self) -> list[str]:
        return [name for columns in self.measures.values() for name in columns.values()]


def find_wide(file: File) -> Wide | None:
    measures: dict[str, dict[str, str]] = {}
    for column in file.first_rows:
        if parts := _split(column.name):
            measures.setdefault(parts[0], {})[parts[1]] = column.name
    wide = Wide(file, {name: each for name, each in measures.items() if len(each) >= _LEAST_PERIODS})
    headers = set(wide.headers)
    across = [column for column in file.first_rows if column.name in headers]
    rest = [column for column in file.first_rows if column.name not in headers]
    # Dummies for the years hold only 0 and 1.
    if not any(column.is_number and len(column.levels) > 2 for column in across):
        return None
    # Past incomes are mere controls beside an outcome and a treatment.
    if all(any(column.is_called(words) for column in rest) for words in (_OUTCOMES, _TREATMENTS)):
        return None
    # The months across a sheet still need its column of years.
    lacks_years = all(_is_month(period) for columns in wide.measures.values() for period in columns)
    return wide if lacks_years or not time_candidates(rest, []) else None


def to_long(wide: Wide) -> pl.DataFrame:
    """Every cell of the sheet, blank ones too. Rows that each hold one measure become its column."""
    source, headers = wide.file.source, set(wide.headers)
    sheet = source.read(source.columns)
    kept = [name for name in source.columns if name not in headers]
    periods = list(dict.fromkeys(period for columns in wide.measures.values() for period in columns))
    time = unused_name("month" if all(map(_is_month, periods)) else "period", kept)
    names = {each: unused_name(each or _bare_name(wide.file), [*kept, time]) for each in wide.measures}

    def rows_of(period: str) -> pl.DataFrame:
        columns = {name: sheet.get_column(name) for name in kept} | {
            time: pl.repeat(_spelled(period), sheet.height, eager=True)
        }
        for measure, of_period in wide.measures.items():
            blank = pl.Series(dtype=pl.Float64).clear(sheet.height)
            cells = sheet.get_column(of_period[period]) if period in of_period else blank
            columns[names[measure]] = as_numbers(cells, f"a period of {wide.file.path}")
        return pl.DataFrame(columns)

    long = pl.concat(map(rows_of, periods))
    naming = _column_of_measures([column for column in wide.file.first_rows if column.name in kept])
    if naming is None or list(names) != [""]:
        return long
    keys = [name for name in (*kept, time) if name != naming]
    if long.drop(names[""]).is_duplicated().any():
        raise DataError(
            f"{wide.file.path} has several rows with the same {name_some(kept)}. Remove the repeats."
        )
    return long.pivot(on=naming, index=keys, values=names[""])


def _split(header: str) -> tuple[str, str] | None:
    """A header's measure and its period, which comes last or first."""
    header = header.strip()
    for start in range(len(header)):
        if (match := _PERIOD.fullmatch(header, start)) and (parts := _parts(match, header[:start])):
            return parts
    for end in range(len(header) - 1, 0, -1):
        if not header[end].isalnum() and (match := _PERIOD.fullmatch(header[:end])):
            return _parts(match, header[end:])
    return None


def _parts(match: re.Match[str], rest: str) -> tuple[str, str] | None:
    measure = rest.strip(" _-.:/")
    # R puts an X before a name that starts with a digit.
    measure = "" if measure == "X" and not match["counter"] else measure
    if match["month"] and month_number(match["month"].lower()) is None:
        return None
    # x1, x2 and x3 are as likely to be three controls.
    if (
        match["counter"]
        and measure
        and not ColumnProfile(measure, pl.Series()).is_only_called(_MEASURES - {"q"}, named.PLAIN)
    ):
        return None
    return measure, match[0]


def _is_month(period: str) -> bool:
    return period.isalpha()


def _spelled(period: str) -> str | int | None:
    """A month without a year becomes its number, which `init` can join to a column of years."""
    return month_number(period.lower()) if _is_month(period) else re.sub(r"(?<=\d)_(?=\d)", "-", period)


def _bare_name(file: File) -> str:
    """Only the name of the sheet or the file can say what its cells hold."""
    words = named.words(f"{file.read.get('sheet', '')} {Path(file.path).stem}")
    return next((word for word in words if len(word) > 1 and word in _MEASURES | named.COST), "value")


def _column_of_measures(columns: Sequence[ColumnProfile]) -> str | None:
    for column in columns:
        if column.is_text and column.varies and not column.values.has_nulls():
            kinds = [
                ColumnProfile(text, pl.Series()).is_called(_MEASURES)
                for text in column.levels.cast(pl.String)
            ]
            if sum(kinds) >= max(2, len(kinds) / 2):
                return column.name
    return None
