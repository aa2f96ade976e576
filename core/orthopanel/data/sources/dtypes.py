"""Map stored types, such as decimals, binary and pandas Periods, to those in use, and reconcile them across
files.
"""

import json
import re
from collections.abc import Sequence

import numpy as np
import polars as pl

BINARY_PREFIX = "\\x"

PERIOD_TYPE = "pandas.period"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
# The names that pandas has used for each frequency, the older ones too.
_MONTHS_IN = {"Y": 12, "A": 12, "Q": 3, "M": 1}
_NUMPY_UNITS = {"D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s"}
_NUMPY_UNITS |= {"ms": "ms", "L": "ms", "us": "us", "U": "us", "ns": "ns", "N": "ns"}
# The Monday of the week before 1 January 1970, in days since that date.
_MONDAY = -3

POLARS_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def unnamed(series: pl.Series) -> pl.Series:
    """Many Series methods run as expressions, in which a name such as ^a$ is a pattern."""
    return series.rename("")


def is_text(dtype: pl.DataType) -> bool:
    return dtype in (pl.String, pl.Categorical, pl.Enum)


def normal_dtype(dtype: pl.DataType) -> pl.DataType:
    if is_period(dtype):
        return pl.Datetime("us")
    if isinstance(dtype, pl.Decimal):
        return pl.Int64() if dtype.scale == 0 else pl.Float64()
    if dtype == pl.Float16:
        return pl.Float64()
    if isinstance(dtype, pl.BaseExtension):
        return normal_dtype(dtype.ext_storage())  # type: ignore[arg-type]
    return pl.String() if dtype == pl.Binary else dtype


def may_exceed_int64(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Decimal) and dtype.scale == 0 and (dtype.precision or 38) > 18


def common_dtype(dtypes: Sequence[pl.DataType]) -> pl.DataType | None:
    """The type that holds them all; None if they conflict."""
    kinds = [dtype for dtype in dict.fromkeys(dtypes) if dtype != pl.Null]
    if len(kinds) <= 1:
        return kinds[0] if kinds else pl.Null()
    if all(dtype.is_integer() for dtype in kinds):
        if all(dtype.is_unsigned_integer() for dtype in kinds) and pl.UInt128() not in kinds:
            return pl.UInt64()
        return pl.Int128() if {pl.UInt64(), pl.Int128(), pl.UInt128()} & set(kinds) else pl.Int64()
    if all(dtype.is_numeric() for dtype in kinds):
        return pl.Float64()
    if all(map(is_text, kinds)):
        return pl.String()
    if all(dtype in (pl.Date, pl.Datetime) for dtype in kinds):
        zones = {getattr(dtype, "time_zone", None) for dtype in kinds}
        finest = "ns" if any(getattr(dtype, "time_unit", None) == "ns" for dtype in kinds) else "us"
        return pl.Datetime(finest, zones.pop()) if len(zones) == 1 else None  # type: ignore[arg-type]
    return None


def decimal_as_float(series: pl.Series) -> pl.Series:
    # By way of text, each value becomes the nearest float, as it would from a CSV.
    return series.cast(pl.String).cast(pl.Float64)


def binary_as_text(series: pl.Series) -> tuple[pl.Series, bool]:
    """UTF-8 where valid, else \\x and hex digits; and whether any value took that form.

    Text that itself starts with \\x takes the hex form too, so distinct values stay distinct.
    """
    try:
        text = series.cast(pl.String)
    except pl.exceptions.PolarsError:
        distinct = series.drop_nulls().unique()
        decoded = pl.Series([_utf8_or_none(value) for value in distinct], dtype=pl.String)
        text = series.replace_strict(distinct, decoded, default=None, return_dtype=pl.String)
    as_hex = series.is_not_null() & text.str.starts_with(BINARY_PREFIX).fill_null(True)
    if not as_hex.any():
        return text, False
    return (BINARY_PREFIX + series.bin.encode("hex")).zip_with(as_hex, text).rename(series.name), True


def _utf8_or_none(value: bytes) -> str | None:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return None


def inexact_integer(series: pl.Series) -> int | None:
    """An integer that Float64 cannot hold exactly, if there is one."""
    changed = series.filter(series.cast(pl.Float64).cast(series.dtype, strict=False).ne_missing(series))
    return changed[0] if len(changed) else None


def is_period(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.BaseExtension) and dtype.ext_name() == PERIOD_TYPE


def period_starts(counts: pl.Series, dtype: pl.DataType) -> pl.Series:
    assert isinstance(dtype, pl.BaseExtension)
    frequency = json.loads(dtype.ext_metadata() or "{}").get("freq", "")
    # Periods of 2M are still counted in months. What follows the dash is where a year or a week ends.
    unit, _, end = re.sub(r"^\d+", "", frequency).partition("-")
    absent = (counts == np.iinfo(np.int64).min).fill_null(True)
    ticks = counts.set(absent, 0).to_numpy()
    if unit in _MONTHS_IN:
        early = 11 - _MONTHS.index(end or "DEC")
        starts = (ticks * _MONTHS_IN[unit] - early).astype("datetime64[M]")
    elif unit == "W":
        early = 6 - _WEEKDAYS.index(end or "SUN")
        # Week 1 is the first to end on or after 4 January 1970.
        starts = (7 * (ticks - (early == 0)) + _MONDAY - early).astype("datetime64[D]")
    elif unit == "B":
        weeks, weekday = np.divmod(ticks - _MONDAY, 5)
        starts = (7 * weeks + weekday + _MONDAY).astype("datetime64[D]")
    elif unit in _NUMPY_UNITS:
        starts = ticks.astype(f"datetime64[{_NUMPY_UNITS[unit]}]")
    else:
        raise ValueError(f"its periods have the unknown frequency {frequency!r}")
    return pl.Series(starts.astype("datetime64[us]")).set(absent, None)
