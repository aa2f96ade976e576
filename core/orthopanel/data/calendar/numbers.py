"""Time as numbers: counters, years, fractions of years, and codes such as 202012."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from orthopanel.data.calendar.codes import CODES, are_years, guess_code, read_code
from orthopanel.data.calendar.scales import (
    DAY,
    STEP_ADVICE,
    Context,
    Counts,
    Integers,
    Moments,
    common_step,
    distinct,
    gaps_between,
    is_regular,
)

Floats = NDArray[np.float64]
# A value of data.calendar.format → its origin in days since 1970, and microseconds in one of its units.
_SERIALS = {"excel_date": (-25_569, DAY), "stata_date": (-3_653, DAY), "unix_seconds": (0, 1_000_000)}
_DIGIT_DATES = {8: "00" * 3, 10: "00" * 2, 12: "00", 14: ""}
_PARTS_OF_A_YEAR = {2: "half-year", 4: "quarter", 12: "month", 52: "week"}


def read_numbers(values: pl.Series, context: Context) -> Counts | Moments:
    floats = values.cast(pl.Float64).to_numpy()
    if (too_large := ~(np.abs(floats) < 2.0**62)).any():
        raise context.error(f"{context.first(too_large)} is too large to be a period. Correct it.")
    if context.options.format in _SERIALS:
        origin, unit = _SERIALS[context.options.format]
        if (too_large := np.abs(floats * unit) > 1e18).any():
            raise context.error(f"{context.first(too_large)} does not fit data.calendar.format.")
        # Fractions of a day are exact only to about a second.
        moments = np.rint(floats * (unit / 1e6)).astype(np.int64) * 1_000_000 + origin * DAY
        return Moments(moments, moments)
    if values.dtype.is_float() and (floats != np.rint(floats)).any():
        return _read_fractions(floats, context)
    return _read_integers(values.cast(pl.Int64).to_numpy(), context)


def _read_integers(numbers: Integers, context: Context) -> Counts | Moments:
    stated = context.options.format
    if stated in CODES:
        base = 10 if numbers.max() < 100_000 and stated in ("year_half", "year_quarter") else 100
        base = 1000 if numbers.min() >= 1_000_000 and numbers.max() < 10_000_000 else base  # SAP's 2020012
        return read_code(numbers // base, numbers % base, stated, context)
    if stated == "number":
        return Counts(numbers)
    if are_years(numbers) and (context.step is None or context.step[1] in (None, "year")):
        return Counts(numbers, "year")
    digits = len(str(int(numbers.max())))
    found: Counts | Moments | None = None
    if digits in _DIGIT_DATES and are_years(numbers // 10 ** (digits - 4)):
        found = _digit_dates(numbers, digits, context)
    elif digits in (5, 6) and are_years(numbers // 10 ** (digits - 4)):
        found = _year_code(numbers, 10 ** (digits - 4), context)
    if found is None and digits in (4, 5) and _are_serial_months(numbers):
        context.note(
            "calendar_serial",
            "the values look like months counted in days. If so, set data.calendar.format to excel_date or "
            "stata_date.",
        )
    return found or Counts(numbers)


def _are_serial_months(numbers: Integers) -> bool:
    gaps = set(gaps_between(numbers).tolist())
    return len(gaps) > 1 and gaps <= {28, 29, 30, 31, 90, 91, 92, 365, 366}


def _digit_dates(numbers: Integers, digits: int, context: Context) -> Moments | None:
    text = pl.Series(numbers).cast(pl.String) + _DIGIT_DATES[digits]
    moments = text.str.to_datetime("%Y%m%d%H%M%S", time_unit="us", strict=False)
    if not moments.has_nulls():
        context.note("calendar_code", f"{context.labels[0]} is read as the date {moments[0]:%Y-%m-%d}.")
        return Moments.of(moments)
    if moments.null_count() <= len(moments) / 10 and np.ptp(gaps_between(numbers)) > 0:
        raise context.error(
            f"most values are dates such as 20201231, but {context.first(moments.is_null())} is not. "
            "Correct it, or set data.calendar.format to number."
        )
    return None


def _year_code(numbers: Integers, base: int, context: Context) -> Counts | None:
    years, parts = numbers // base, numbers % base
    if np.ptp(years) == 0 and not 1950 <= years[0] <= 2100:
        return None
    code: str | None
    if base == 10:
        fits = parts.min() >= 1 and parts.max() <= 4
        # 20201, 20212, 20223 is a counter in steps of 11.
        is_counter = len(distinct(numbers)) > 2 and np.ptp(gaps_between(numbers)) == 0 and np.ptp(years) > 0
        is_halves = parts.max() == 2 and len(set(years[parts == 2].tolist())) > 1 and parts.min() == 1
        code = ("year_half" if is_halves else "year_quarter") if fits and not is_counter else None
    else:
        fits = parts.min() >= 1 and parts.max() <= 53
        code = guess_code(years, parts, context)
        is_date = (years % 100 >= 1) & (years % 100 <= 12) & (parts <= 31)
        if code == "year_week" and is_date.all() and np.ptp(years) > 0 and context.step is None:
            raise context.error(
                f"{context.labels[0]} could be a year and a week, or a date with a two-digit year. "
                "Set data.calendar.format to year_week or '%y%m%d'."
            )
    if code is None:
        wrong = (parts < 1) | (parts > (4 if base == 10 else 53))
        if not fits and wrong.mean() <= 0.1 and np.ptp(years) > 0:
            raise context.error(
                f"most values are a year and a number within it, but {context.first(wrong)} is not. "
                "Correct it, or set data.calendar.format to number."
            )
        return None
    context.note(
        "calendar_code",
        f"{context.labels[0]} is read as {CODES[code][0]} {parts[0]} of {years[0]}. "
        "If it is a plain number, set data.calendar.format to number.",
    )
    return read_code(years, parts, code, context)


def _read_fractions(numbers: Floats, context: Context) -> Counts:
    whole = np.floor(numbers).astype(np.int64)
    if context.options.format != "number" and (code := _part_dot_year(numbers, whole, context)):
        return code
    is_years = are_years(whole) and context.options.format != "number"
    if (is_years or context.options.format in CODES) and (code := _decimal_code(numbers, whole, context)):
        return code
    offsets = numbers - numbers.min()
    exact = _decimal_grid(offsets)
    # Tenths of a year lie close enough to months to pass for them.
    is_tenths = exact is not None and exact.size == 0.1 and common_step(exact.ticks) != 5
    if is_years and not is_tenths:
        for parts, unit in _PARTS_OF_A_YEAR.items():
            if (ticks := _on_grid(offsets * parts, 0.15)) is not None:
                if context.step and context.step[1] is None:
                    return Counts(ticks, "year", 1 / parts)  # a bare step is in the column's own numbers
                return Counts(ticks + int(numbers.min() * parts + 0.15), unit)
    if exact and (is_regular(exact.ticks) or context.step):
        return Counts(exact.ticks, "year" if is_years else None, exact.size)
    ordered = np.unique(offsets)
    smallest = np.diff(ordered).min()
    if ordered[-1] / smallest < 2**31:
        # The whole span measures the step more precisely than one gap does.
        size = ordered[-1] / np.rint(np.diff(ordered) / smallest).sum()
        if (ticks := _on_grid(offsets / size, 0.02)) is not None:
            return Counts(ticks, "year" if is_years else None, float(f"{size:.6g}"))
    if context.options.step == "observed":
        return Counts(np.searchsorted(ordered, offsets).astype(np.int64))
    if exact:
        return exact
    raise context.error(
        f"values such as {context.first(numbers != whole)} are not evenly spaced. {STEP_ADVICE}"
    )


def _part_dot_year(numbers: Floats, parts: Integers, context: Context) -> Counts | None:
    """12.2019 then 01.2020, which as a number is 1.202."""
    scaled = (numbers - parts) * 10_000
    years = np.rint(scaled).astype(np.int64)
    if np.abs(scaled - years).max() > 1e-3 or parts.min() < 0 or parts.max() > 53:
        return None
    short_years = distinct(years // 100)
    is_short = not (years % 100).any() and 1 < len(short_years) == np.ptp(short_years) + 1 < 50
    if is_short and set(parts.tolist()) == set(range(1, 13)) and context.options.format == "auto":
        raise context.error(
            f"{context.labels[0]!r} could be a month and a two-digit year. If so, set "
            "data.calendar.format to '%m.%y'; if not, to number."
        )
    # 1.2, 2.2, 3.2 are not months of 2000.
    if not are_years(years) or not (years % 100).any() or not parts.any():
        return None
    code = guess_code(years, parts, context) or "year_month"
    if context.is_float:
        context.labels = pl.Series([f"{part:02}.{year}" for part, year in zip(parts, years, strict=True)])
    context.note(
        "calendar_code",
        f"{context.labels[0]} is read as {CODES[code][0]} {parts[0]} of {years[0]}. "
        "If it is a plain number, set data.calendar.format to number.",
    )
    return read_code(years, parts, code, context)


def _decimal_code(numbers: Floats, years: Integers, context: Context) -> Counts | None:
    """2020.4 then 2021.1, or 2020.12 then 2021.01."""
    hundredths = np.rint((numbers - years) * 100).astype(np.int64)
    stated = context.options.format if context.options.format in CODES else None
    has_week_zero = stated == "year_week" or (
        hundredths.max() in (52, 53) and np.ptp(years) > 0 and len(distinct(hundredths)) > 26
    )
    if np.abs((numbers - years) * 100 - hundredths).max() > 1e-6 or (
        hundredths.min() < 1 and not has_week_zero
    ):
        if stated:
            raise context.error(f"{context.first(numbers != years)} does not fit data.calendar.format.")
        return None
    seen = set(hundredths.tolist())
    if seen <= {10, 20, 30, 40} and stated in (None, "year_quarter", "year_half"):
        parts, code = hundredths // 10, stated or ("year_half" if seen == {10, 20} else "year_quarter")
    elif stated or max(seen) <= 12 or (max(seen) <= 53 and len(seen) > 26):
        parts, code = hundredths, stated or ("year_month" if max(seen) <= 12 else "year_week")
    elif {11, 12} & seen and seen <= {11, 12, *range(10, 100, 10)}:
        raise context.error(
            "as numbers, January (.1) and October (.10) are the same. Store the column as text, or list it "
            "in data.read.text."
        )
    else:
        return None
    context.note(
        "calendar_code", f"{context.labels[0]} is read as {CODES[code][0]} {parts[0]} of {years[0]}."
    )
    return read_code(years, parts, code, context)


def _decimal_grid(offsets: Floats) -> Counts | None:
    for places in range(7):
        scaled = offsets * 10**places
        if scaled.max() < 2**53 and np.abs(scaled - np.rint(scaled)).max() < 1e-4:
            return Counts(np.rint(scaled).astype(np.int64), None, 10.0**-places)
    return None


def _on_grid(scaled: Floats, tolerance: float) -> Integers | None:
    ticks = np.rint(scaled).astype(np.int64)
    fits = np.abs(scaled - ticks).max() <= tolerance and len(distinct(ticks)) == len(np.unique(scaled))
    return ticks if fits else None
