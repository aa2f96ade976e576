"""Convert a column's values to another type. The result for a value never depends on the rest of its
batch.
"""

from collections.abc import Mapping

import polars as pl

from orthopanel.data.sources.dtypes import decimal_as_float, is_text
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.data.sources.spellings import FALSE_WORDS, TRUE_WORDS, is_missing
from orthopanel.errors import DataError

MICROSECONDS_IN_A_DAY = 86_400_000_000
# Amounts that cancel leave rounding error: below this share of them, and below any amount of money.
CANCELLED_SHARE, CANCELLED_AMOUNT = 1e-12, 1e-6
_SINGLE_DIGITS = 7
_BOOLEANS = dict.fromkeys((*TRUE_WORDS, "1"), True) | dict.fromkeys((*FALSE_WORDS, "0"), False)


def widened(values: pl.Series) -> pl.Series:
    """One type for each kind of value. Narrow types would wrap around or round in arithmetic."""
    dtype = values.dtype
    if dtype.is_decimal():
        return decimal_as_float(values)
    if dtype.is_float():
        return values.cast(pl.Float64)
    if dtype.is_integer():
        return values.cast(pl.Int128 if dtype in (pl.UInt64, pl.Int128, pl.UInt128) else pl.Int64)
    return values.cast(pl.String) if is_text(dtype) else values


def in_single_precision(numbers: pl.Series) -> pl.Series:
    return numbers.cast(pl.Float32).cast(pl.Float64)


def as_written(singles: pl.Series) -> pl.Series:
    """The short decimal that a number in single precision stands for, if there is one."""
    short = singles.round_sig_figs(_SINGLE_DIGITS)
    fits = (in_single_precision(short) == singles) & (singles.abs() < 10**_SINGLE_DIGITS)
    return short.zip_with(fits.fill_null(False), singles)


def without_nan(values: pl.Series) -> pl.Series:
    """Polars takes NaN for the greatest number, where it should be missing."""
    return values.fill_nan(None) if values.is_nan().any() else values


def without_negative_zero(values: pl.Series) -> pl.Series:
    """Whole numbers have none, and dividing by either must give the same infinity."""
    zeros = (values == 0).fill_null(False)
    return values.set(zeros, 0.0) if zeros.any() else values


def narrowed(where: str, values: pl.Series) -> pl.Series:
    narrow = values.cast(pl.Int64, strict=False)
    if narrow.null_count() > values.null_count():
        example = values.filter(narrow.is_null()).drop_nulls()[0]
        raise DataError(f"{where} gives {example}, too large for a whole number. Start it with 1.0 *.")
    return narrow


def spelled(values: pl.Series) -> pl.Series:
    """Numbers as text, with 7 and 7.0 spelled alike."""
    if not values.dtype.is_float():
        return values.cast(pl.String)
    values = without_nan(values)
    whole = values.cast(pl.Int128, strict=False)
    return whole.cast(pl.String).zip_with((whole == values).fill_null(False), values.cast(pl.String))


def respelled(text: pl.Series) -> pl.Series:
    """Text in which 06, 6 and 6.0 are all spelled 6. Words stay as they are."""
    bare = text.str.strip_chars()
    whole = bare.cast(pl.Int128, strict=False).cast(pl.String)
    if whole.null_count() == text.null_count():
        return whole
    return (
        whole.fill_null(spelled(bare.cast(pl.Float64, strict=False)))
        .fill_null(text)
        .set(is_missing(bare), None)
    )


def text_as_floats(key: str, name: str, text: pl.Series) -> pl.Series:
    return as_numbers(text.alias(name), key)


def text_as_integers(text: pl.Series) -> pl.Series:
    """For text that is known to hold whole numbers and missing values alone."""
    return text.str.strip_chars().cast(pl.Int128, strict=False)


def looked_up(table: Mapping[str, object], dtype: pl.DataType, text: pl.Series) -> pl.Series:
    return text.replace_strict(table, default=None, return_dtype=dtype)


def as_booleans(where: str, values: pl.Series) -> pl.Series:
    """Stata and many other programs store true and false as 1 and 0."""
    if values.dtype == pl.String:
        words = values.str.strip_chars().str.to_lowercase()
        flags, present = looked_up(_BOOLEANS, pl.Boolean(), words), ~is_missing(words)
    else:
        flags = (values == 1).set(((values != 0) & (values != 1)).fill_null(False), None)
        present = values.is_not_null()
    if len(others := values.filter(present & flags.is_null())):
        raise DataError(
            f"{where} holds {spelled(others)[0]}, which is not true or false. Compare it with something."
        )
    return flags


def as_days(durations: pl.Series) -> pl.Series:
    return durations.dt.total_microseconds() / MICROSECONDS_IN_A_DAY


def days_as_durations(days: pl.Series) -> pl.Series:
    return (days * float(MICROSECONDS_IN_A_DAY)).round().cast(pl.Int64).cast(pl.Duration("us"))


def on_local_clock(stamps: pl.Series) -> pl.Series:
    if stamps.dtype == pl.Datetime:
        stamps = stamps.dt.replace_time_zone(None)
    return stamps.cast(pl.Datetime("us"))


def in_utc(stamps: pl.Series) -> pl.Series:
    return on_local_clock(stamps.dt.convert_time_zone("UTC"))


def as_dates(stamps: pl.Series) -> pl.Series:
    """The day on the local clock."""
    return stamps.dt.date()


def exactly_as(dtype: pl.DataType, numbers: pl.Series) -> pl.Series:
    """Null where the type cannot hold the number."""
    if numbers.dtype == dtype:
        return numbers
    whole = numbers.cast(dtype, strict=False)
    return whole.set((whole != numbers).fill_null(False), None)
