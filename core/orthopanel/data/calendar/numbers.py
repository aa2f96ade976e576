"""Parse time given as numbers: counters, years, fractions of a year, serial dates and codes.

A code is a year and a number within it, as in 202012: a half, a quarter, a month, a week or a fiscal period.
Codes that are written as text, such as 2020Q4, end up in `read_code` too.
"""

from datetime import date, timedelta

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel.data.calendar.scales import (
    DAY,
    STEP_ADVICE,
    Context,
    Counts,
    Timestamps,
    common_step,
    distinct,
    gaps_between,
    is_regular,
)

# A value of data.calendar.format → its unit, and the most of them in a year.
CODES = {
    "year_half": ("half-year", 2),
    "year_quarter": ("quarter", 4),
    "year_month": ("month", 12),
    "year_week": ("week", 53),
    "year_week_52": ("week", 52),
    "year_period": ("period", 53),
}
FIRST_YEAR, LAST_YEAR = 1700, 2200

# Week 1 is that which starts on this weekday, from this day of January on. The last is ISO's rule.
_RULES = {"%W": (0, 1), "%U": (6, 1), "iso": (0, -2)}

# A value of data.calendar.format → its origin in days since 1970, and microseconds in one of its units.
_SERIALS = {"excel_date": (-25_569, DAY), "stata_date": (-3_653, DAY), "unix_seconds": (0, 1_000_000)}
# 1990 to 2049, in days since 1970. In these years no number fits two of the formats.
_RECENT_DAYS = (7_305, 29_219)
_DIGIT_DATES = {8: "00" * 3, 10: "00" * 2, 12: "00", 14: ""}
_PLAIN_NUMBER_ADVICE = " If it is a plain number, set data.calendar.format to number."
_PARTS_OF_A_YEAR = {2: "half-year", 4: "quarter", 12: "month", 52: "week"}


def are_years(numbers: Ints) -> bool:
    return bool(numbers.min() >= FIRST_YEAR and numbers.max() <= LAST_YEAR)


def guess_code(years: Ints, parts: Ints, context: Context) -> str | None:
    """What the numbers after the year count, where nothing in the spelling says."""
    if context.options.format in CODES:
        return context.options.format
    if parts.max() > 53:
        return None
    if parts.min() < 1:
        # Only weeks have a number 00, and they take more values than months or fiscal periods do.
        return "year_week" if len(set(parts.tolist())) > 14 else None
    if parts.max() == 13 and np.ptp(years) > 0 and context.step is None:
        raise context.error(
            f"{context.first(parts == 13)} has no such month. Correct it or, for 13 periods a year, set "
            "data.calendar.format to year_period."
        )
    if parts.max() > 12 or (context.step and context.step[1] == "week"):
        return "year_week"
    is_monthly = context.step is not None and context.step[1] == "month"
    if set(parts.tolist()) == {1, 2, 3, 4} and np.ptp(years) > 0 and not is_monthly:
        context.warn(
            "calendar_code_guessed",
            "the number after the year runs from 1 to 4, so it is read as a quarter. "
            "Set data.calendar.format to year_quarter or year_month to settle it.",
        )
        return "year_quarter"
    return "year_month"


def read_code(years: Ints, parts: Ints, code: str, context: Context, is_iso: bool = False) -> Counts:
    unit, most = CODES[code]
    least = 0 if code == "year_week" else 1
    if (wrong := (parts < least) | (parts > most) | (years < 1) | (years > 9999)).any():
        could_be_weeks = code == "year_month" and parts.max() <= 53
        raise context.error(
            f"{context.first(wrong)} is not a year and a {unit} from {least} to {most}. "
            f"Correct it, or set data.calendar.format{' to year_week' if could_be_weeks else ''}."
        )
    if code == "year_period":
        # Unless told, a year whose last periods never occur still has twelve.
        most = max(int(parts.max()), 1 if context.options.format == code else 12)
        context.note("calendar_code", f"each year is taken to have {most} periods.")
    if code != "year_week":
        return Counts(years * most + parts - 1, unit)
    if parts.min() == 0:
        return read_split_weeks(years, parts, context)
    span = range(int(years.min()), int(years.max()) + 1)
    iso_long = {year for year in span if date(year, 12, 28).isocalendar().week == 53}
    seen_long = set(years[parts == 53].tolist())
    # Retail calendars put their 53rd week in other years than ISO does.
    long_years = iso_long if seen_long <= iso_long else seen_long
    if long_years != iso_long:
        context.note(
            "calendar_weeks", "these are not ISO weeks, so a year has a week 53 only where one occurs."
        )
    unseen = sorted(year for year in long_years - seen_long if year < span[-1])
    if unseen and not seen_long and not is_iso and context.options.format != code:
        context.warn(
            "calendar_week_53",
            f"the ISO year {unseen[0]} has a week 53, which has no rows. If every year has 52 weeks, "
            "set data.calendar.format to year_week_52.",
        )
    starts = np.cumsum([0] + [52 + (year in long_years) for year in span])
    return Counts(starts[years - span[0]] + parts - 1, unit)


def full_years(years: Ints, context: Context) -> Ints:
    """Gives two-digit years the century that keeps them closest together."""
    short = years < 100
    if not short.any():
        return years
    seen = np.unique(years[short])
    gaps = np.diff(seen, append=seen[0] + 100)
    earliest = int(seen[(int(np.argmax(gaps)) + 1) % len(seen)])
    start = earliest + (2000 if earliest == seen[0] and seen[-1] < 50 else 1900)
    full = np.where(short, start + (years - earliest) % 100, years)
    context.note(
        "calendar_century", f"two-digit years are read as {full[short].min()} to {full[short].max()}."
    )
    return full


def read_split_weeks(years: Ints, weeks: Ints, context: Context) -> Counts:
    """Count weeks that are numbered from 00, as by strftime's %W and %U. New Year cuts one of them in two.

    The numbering rule is the one that the format states, or else the one that leaves the fewest gaps.
    """
    codes, position = np.unique(years * 100 + weeks, return_inverse=True)
    rules = [rule for rule in _RULES if rule in context.options.format] or list(_RULES)
    trials = [_week_starts(codes // 100, codes % 100, *_RULES[rule]) for rule in rules]
    starts, exists = min(trials, key=lambda trial: (np.sum(~trial[1]), np.sum(np.diff(trial[0]) > 7)))
    if not exists.all():
        raise context.error(
            f"{context.first(~exists[position])} is a week that its year does not have, where weeks are "
            "numbered from 00. Correct it, or give the date on which each week starts."
        )
    gaps = np.diff(starts) // 7
    if (gaps == 0).any():
        cut = int(np.argmax(gaps == 0))
        context.note(
            "calendar_weeks",
            f"{context.first(position == cut)} and {context.first(position == cut + 1)} are the two parts of "
            "one week, and each counts as a period. Sums over them are lower than over whole weeks.",
        )
    return Counts(np.concatenate([[0], np.cumsum(np.maximum(gaps, 1))])[position], "week")


def _week_starts(years: Ints, weeks: Ints, weekday: int, earliest: int) -> tuple[Ints, np.ndarray]:
    """In days since 1970; and whether the week has a day in its year."""
    new_year, next_year = (
        (years + ahead - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
        for ahead in (0, 1)
    )
    soonest = new_year + earliest - 1
    # 1 January 1970 was a Thursday.
    starts = soonest + (weekday - soonest - 3) % 7 + 7 * (weeks - 1)
    return starts, (starts + 7 > new_year) & (starts < next_year)


def read_numbers(values: pl.Series, context: Context) -> Counts | Timestamps:
    floats = values.cast(pl.Float64).to_numpy()
    if (too_large := ~(np.abs(floats) < 2.0**62)).any():
        raise context.error(f"{context.first(too_large)} is too large to be a period. Correct it.")
    if context.options.format in _SERIALS:
        origin, unit = _SERIALS[context.options.format]
        if (too_large := np.abs(floats * unit) > 1e18).any():
            raise context.error(f"{context.first(too_large)} does not fit data.calendar.format.")
        # Fractions of a day are exact only to about a second.
        stamps = np.rint(floats * (unit / 1e6)).astype(np.int64) * 1_000_000 + origin * DAY
        return Timestamps(stamps, stamps)
    if values.dtype.is_float() and (floats != np.rint(floats)).any():
        return _read_fractions(floats, context)
    return _read_integers(values.cast(pl.Int64).to_numpy(), context)


def serial_reading(numbers: pl.Series) -> tuple[str, str, date, int] | None:
    """The format under which all are recent dates, with an example, its origin, and its units in a day."""
    for name, (origin, unit) in _SERIALS.items():
        days = numbers * (unit / DAY) + origin
        if days.is_between(*_RECENT_DAYS).all(ignore_nulls=False):
            start, first = (date(1970, 1, 1) + timedelta(days=each) for each in (origin, days[0]))
            return name, f"{numbers[0]:.15g} is {first}", start, DAY // unit
    return None


def _read_integers(numbers: Ints, context: Context) -> Counts | Timestamps:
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
    found: Counts | Timestamps | None = None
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


def _are_serial_months(numbers: Ints) -> bool:
    gaps = set(gaps_between(numbers).tolist())
    return len(gaps) > 1 and gaps <= {28, 29, 30, 31, 90, 91, 92, 365, 366}


def _digit_dates(numbers: Ints, digits: int, context: Context) -> Timestamps | None:
    text = pl.Series(numbers).cast(pl.String) + _DIGIT_DATES[digits]
    stamps = text.str.to_datetime("%Y%m%d%H%M%S", time_unit="us", strict=False)
    if not stamps.has_nulls():
        context.note("calendar_code", f"{context.labels[0]} is read as the date {stamps[0]:%Y-%m-%d}.")
        return Timestamps.of(stamps)
    if stamps.null_count() <= len(stamps) / 10 and np.ptp(gaps_between(numbers)) > 0:
        raise context.error(
            f"most values are dates such as 20201231, but {context.first(stamps.is_null())} is not. "
            "Correct it, or set data.calendar.format to number."
        )
    return None


def _year_code(numbers: Ints, base: int, context: Context) -> Counts | None:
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
    return _read_guessed_code(years, parts, code, context, _PLAIN_NUMBER_ADVICE)


def _read_guessed_code(years: Ints, parts: Ints, code: str, context: Context, advice: str) -> Counts:
    """Read the code, and tell the user how its first value was understood."""
    example = f"{context.labels[0]} is read as {CODES[code][0]} {parts[0]} of {years[0]}."
    context.note("calendar_code", example + advice)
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


def _part_dot_year(numbers: Floats, parts: Ints, context: Context) -> Counts | None:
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
    return _read_guessed_code(years, parts, code, context, _PLAIN_NUMBER_ADVICE)


def _decimal_code(numbers: Floats, years: Ints, context: Context) -> Counts | None:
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
    return _read_guessed_code(years, parts, code, context, "")


def _decimal_grid(offsets: Floats) -> Counts | None:
    for places in range(7):
        scaled = offsets * 10**places
        if scaled.max() < 2**53 and np.abs(scaled - np.rint(scaled)).max() < 1e-4:
            return Counts(np.rint(scaled).astype(np.int64), None, 10.0**-places)
    return None


def _on_grid(scaled: Floats, tolerance: float) -> Ints | None:
    ticks = np.rint(scaled).astype(np.int64)
    fits = np.abs(scaled - ticks).max() <= tolerance and len(distinct(ticks)) == len(np.unique(scaled))
    return ticks if fits else None
