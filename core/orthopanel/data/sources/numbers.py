"""Convert a column that must hold numbers, or name the value that prevents it."""

import polars as pl

from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.dtypes import decimal_as_float, is_text, unnamed
from orthopanel.data.sources.spellings import is_missing
from orthopanel.data.sources.text_types import Evidence, decide_type, mixed_symbols
from orthopanel.errors import DataError

# Numbers that a person would recognise, although they do not cast: 1,5 and $3 and 12% and (40).
_DRESSED_NUMBER = r"^[-+−(]?\s*[\p{Sc}]?\s*[-+−]?[.,]?[0-9][0-9.,'’\s]*[%\p{Sc}]?\)?-?$"
_DATE_OR_CODE = r"^[0-9]+\.[0-9]{1,2}\.[0-9]|^[0-9]+\s[0-9]{1,2}(?:\s|$)"


def as_numbers(series: pl.Series, where: str) -> pl.Series:
    """The column as Float64. `where` says what it is for, such as `model.outcome`."""
    start = f"Column '{series.name}' ({where}) must hold numbers"
    return _as_floats(unnamed(series), start).rename(series.name)


def _as_floats(series: pl.Series, start: str) -> pl.Series:
    if series.dtype.is_decimal():
        return decimal_as_float(series)
    if series.dtype.is_numeric() or series.dtype in (pl.Boolean, pl.Null):
        return series.cast(pl.Float64)
    if not is_text(series.dtype):
        example = "".join(f", such as {str(value)[:60]}" for value in series.drop_nulls().head(1).to_list())
        raise DataError(f"{start}, but holds values of type {series.dtype}{example}.")
    text = series.cast(pl.String).str.strip_chars()
    numbers = text.cast(pl.Float64, strict=False)
    uncast = text.filter(numbers.is_null())
    words = uncast.filter(~is_missing(uncast))
    if len(words):
        if (amounts := _with_symbols(text, start)) is not None:
            return amounts
        # One word is enough to keep a column of decimal commas as text, and that word is the one to show.
        undressed = words.filter(~words.str.contains(_DRESSED_NUMBER))
        if len(undressed):
            advice = "Correct it, or list it in data.read.missing"
        else:
            advice = "Write all its numbers in one way, or check data.read.decimal"
        raise DataError(f"{start}, but holds {(undressed if len(undressed) else words)[0][:60]!r}. {advice}.")
    return numbers.fill_nan(None)


def _with_symbols(text: pl.Series, start: str) -> pl.Series | None:
    """Amounts such as $3.18 or 12%, if all are written in one way that has one reading."""
    evidence, options = Evidence(), ReadOptions()
    evidence.observe(text, options)
    if not evidence.readings or not evidence.symbols.examples:
        return None
    if evidence.symbols.conflict:
        raise DataError(f"{start}, but {mixed_symbols(evidence.symbols)}. Write them all in one way.")
    decided = decide_type("", evidence, set(), options)
    return decided.convert(text, options).cast(pl.Float64) if decided.symbols else None


def stray_text(series: pl.Series) -> str | None:
    """An offending value, if a text column is mostly numbers but cannot be read as numbers."""
    if not is_text(series.dtype):
        return None
    counts = series.rename("value").value_counts()
    text = counts["value"].cast(pl.String).str.strip_chars()
    present = ~is_missing(text)
    text, count = text.filter(present), counts["count"].filter(present)
    castable = text.cast(pl.Float64, strict=False).is_not_null()
    numeric = castable | (text.str.contains(_DRESSED_NUMBER) & ~text.str.contains(_DATE_OR_CODE))
    if castable.all() or 2 * count.filter(numeric).sum() <= count.sum():
        return None
    return str(text.filter(~castable if numeric.all() else ~numeric).sort()[0])
