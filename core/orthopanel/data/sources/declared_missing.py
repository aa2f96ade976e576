"""`data.read.missing` in columns that are stored with a type."""

import math
from decimal import Decimal, InvalidOperation

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.dtypes import is_text
from orthopanel.data.sources.evidence import is_declared_missing


def missing_note(column: str, word: str) -> Notice:
    return Notice("missing_words", f"In '{column}', {word!r} is read as missing.")


def without_declared(values: pl.Series, options: ReadOptions) -> tuple[pl.Series, list[str]]:
    """The values with nulls for those that are declared missing, and the spellings that were met."""
    if values.dtype.is_numeric():
        numbers = declared_numbers(values.dtype, options)
        absent = values.is_in(pl.Series(list(numbers), dtype=values.dtype).implode()).fill_null(False)
        words = [numbers[number] for number in values.filter(absent).unique().sort()]
    elif is_text(values.dtype) or values.dtype in (pl.Date, pl.Datetime):
        distinct = values.drop_nulls().unique()
        dates_or_text = distinct.dt.date() if distinct.dtype == pl.Datetime else distinct
        text = dates_or_text.cast(pl.String).str.strip_chars()
        is_declared = is_declared_missing(text, options)
        absent = values.is_in(distinct.filter(is_declared).implode()).fill_null(False)
        words = text.filter(is_declared).unique().sort().to_list()
    else:
        return values, []
    return (values.clear(len(values)).zip_with(absent, values) if words else values), words


def declared_numbers(dtype: pl.DataType, options: ReadOptions) -> dict[int | float, str]:
    """Those of the declared spellings that are numbers, each as this type would store it."""
    found = {}
    for word in options.missing:
        try:
            number = Decimal(word.replace(",", ".") if options.decimal == "," else word)
        except InvalidOperation:
            continue
        if number.is_nan() or (dtype.is_integer() and (math.isinf(number) or number != int(number))):
            continue
        text = pl.Series([str(int(number) if dtype.is_integer() else number)])
        if (stored := text.cast(dtype, strict=False)[0]) is not None:
            found[stored] = word
    return found
