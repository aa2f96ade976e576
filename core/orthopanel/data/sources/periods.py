"""pandas Periods in Parquet and Arrow, which are stored as counts from 1970, as the times they start."""

import json
import re

import numpy as np
import polars as pl

PERIOD_TYPE = "pandas.period"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
# The names that pandas has used for each frequency, the older ones too.
_MONTHS_IN = {"Y": 12, "A": 12, "Q": 3, "M": 1}
_NUMPY_UNITS = {"D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s"}
_NUMPY_UNITS |= {"ms": "ms", "L": "ms", "us": "us", "U": "us", "ns": "ns", "N": "ns"}
# The Monday of the week before 1 January 1970, in days since that date.
_MONDAY = -3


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
