"""Time as text: numbers, 2020Q4, 2020-W53, Jan 2020, wave 3, or dates."""

import re

import numpy as np
import polars as pl

from orthopanel.data.calendar.codes import CODES, full_years, guess_code, read_code, read_split_weeks
from orthopanel.data.calendar.date_text import month_numbers, read_dates
from orthopanel.data.calendar.numbers import read_numbers
from orthopanel.data.calendar.scales import Context, Counts, Integers, Moments
from orthopanel.errors import ConfigError

_MARKERS = {"h": "year_half", "s": "year_half", "m": "year_month"}
_MARKERS |= dict.fromkeys(("q", "qtr", "quarter", "t"), "year_quarter")
_MARKERS |= dict.fromkeys(("w", "wk", "kw", "cw", "week"), "year_week")
_MARKERS |= dict.fromkeys(("p", "fp", "per", "period"), "year_period")
_GAP = r"[-_/:.,'\s]*"
_MARK = f"(?<marker>{'|'.join(_MARKERS)})"
_YEAR, _PART, _MONTH = r"(?<year>[0-9]{4}|[0-9]{2})", r"(?<part>0?[0-9]{1,2})", r"(?<month>\p{L}{3,})"
_MARKED = (
    f"(?:fy ?)?{_YEAR}{_GAP}{_MARK}{_GAP}{_PART}",
    f"{_MARK}{_GAP}{_PART}[-_/:.,'\\s]+(?:fy)?{_YEAR}",
    f"(?<part>[1-4])(?<marker>[qht]){_GAP}{_YEAR}",
)
_UNMARKED = (rf"(?<year>[0-9]{{4}})[-_/:.\s]{_PART}", rf"{_PART}[-_/.\s](?<year>[0-9]{{4}})")
_NAMED = (f"{_MONTH}{_GAP}{_YEAR}", f"{_YEAR}{_GAP}{_MONTH}")


def read_pattern(context: Context) -> Counts | Moments:
    """With the strftime pattern in data.calendar.format."""
    text, pattern = context.labels, context.options.format
    if pattern.count("%") * 2 == len(pattern) and text.str.contains("^[0-9]+$").all():
        text = text.str.zfill(len(pattern) + 2 * pattern.count("%Y"))  # a number has lost its leading zero
    elif re.fullmatch(r"%\w\.%\w", pattern) and context.is_float:
        whole, fraction = text.str.extract(r"^(\d+)"), text.str.extract(r"\.(\d+)$").fill_null("")
        text = whole + "." + fraction.str.pad_end(4 if pattern.endswith("Y") else 2, "0")  # or its last ones
    if (weeks := _split_weeks(text, pattern, context)) is not None:
        return weeks
    if not any(code in pattern for code in ("%d", "%e", "%j", "%F", "%D", "%s", "%u", "%w", "%a", "%+")):
        is_weekly = any(code in pattern for code in ("%V", "%W", "%U"))
        has_month = any(code in pattern for code in ("%m", "%b", "%B"))
        codes, values = (" %u", " 1") if is_weekly else (" %d", " 1") if has_month else (" %m %d", " 1 1")
        text, pattern = text + values, pattern + codes
    if "%H" in pattern and "%M" not in pattern:
        text, pattern = text + " 00", pattern + " %M"
    try:
        moments = text.str.to_datetime(pattern, time_unit="us", strict=False)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        problem = str(error).splitlines()[0]
        raise ConfigError(f"data.calendar.format is {context.options.format!r}: {problem}") from None
    if moments.has_nulls():
        raise context.error(
            f"{context.first(moments.is_null())} does not fit data.calendar.format, "
            f"{context.options.format!r}."
        )
    return Moments.of(moments)


def _split_weeks(text: pl.Series, pattern: str, context: Context) -> Counts | None:
    """Week 00, or a week 53 of a day or two, need not hold the weekday that would give it a date."""
    if not re.fullmatch("%[UW]%[Yy]", "".join(sorted(re.findall("%.", pattern)))):
        return None
    fields = {"%Y": "(?<year>[0-9]{4})", "%y": "(?<year>[0-9]{2})"} | dict.fromkeys(("%W", "%U"), _PART)
    pieces = (fields.get(piece) or pl.escape_regex(piece) for piece in re.split("(%.)", pattern))
    found = _extract(text, ("".join(pieces),), context)
    if found is None or not np.isin(weeks := _numbers(found["part"]), (0, 53)).any():
        return None
    return read_split_weeks(full_years(_numbers(found["year"]), context), weeks, context)


def read_text(values: pl.Series, context: Context) -> Counts | Moments:
    text = values.str.to_lowercase().str.replace_all(r"\s+", " ").str.replace_all("[–‐‑−]", "-")
    integers, floats = text.cast(pl.Int64, strict=False), text.cast(pl.Float64, strict=False)
    if not integers.has_nulls():
        return read_numbers(integers, context)
    if not floats.has_nulls() and not _is_year_dot_month(text):
        return read_numbers(floats, context)
    for reader in (_year_ranges, _marked_codes, _unmarked_codes, _named_months, _named_counter):
        if (counts := reader(text, context)) is not None:
            return counts
    if 2 * floats.null_count() < len(floats):
        raise context.error(
            f"most values are numbers, but {context.first(floats.is_null())} is not. Correct it or, if it "
            "marks a missing value, list it in data.read.missing."
        )
    return read_dates(text, context)


def _is_year_dot_month(text: pl.Series) -> bool:
    """2020.9 then 2020.10, which numbers would put in the wrong order."""
    return text.str.contains(r"^[0-9]{4}\.(?:[1-9]|1[0-2])$").all() and text.str.contains(r"\.1[0-2]$").any()


def _extract(
    text: pl.Series, patterns: tuple[str, ...], context: Context | None = None
) -> pl.DataFrame | None:
    """The named groups of whichever pattern each value fits, if all values fit one."""
    found = None
    if not text.head(50).str.contains(f"^(?:{'|'.join(_unnamed(pattern) for pattern in patterns)})$").any():
        return None
    for pattern in patterns:
        groups = text.str.extract_groups(f"^{pattern}$").struct.unnest()
        found = (
            groups
            if found is None
            else pl.DataFrame([column.fill_null(groups[column.name]) for column in found])
        )
    assert found is not None
    unfit = found.to_series().is_null()
    if context is not None and 0 < unfit.sum() < len(unfit) / 2:
        raise context.error(
            f"{context.first(unfit)} is not spelled like {context.first(~unfit)}. Correct it."
        )
    return None if unfit.any() else found


def _unnamed(pattern: str) -> str:
    return re.sub(r"\(\?<\w+>", "(?:", pattern)


def _numbers(column: pl.Series) -> Integers:
    return column.cast(pl.Int64).to_numpy()


def _year_ranges(text: pl.Series, context: Context) -> Counts | None:
    """Fiscal or school years, as in 2019/20, and spans, as in 1990-1994."""
    found = _extract(text, (r"(?:fy ?)?(?<start>[0-9]{4}) ?[-/] ?(?<end>[0-9]{4}|[0-9]{2})",))
    if found is None or context.options.format in CODES:
        return None
    starts, ends = _numbers(found["start"]), _numbers(found["end"])
    lengths = np.where(ends < 100, (ends - starts) % 100, ends - starts)
    is_range = ends.min() > 100 or (np.ptp(lengths) == 0 and 1 <= lengths[0] <= 10 and np.ptp(starts) > 0)
    if not is_range or lengths.min() < 0:
        return None
    context.note(
        "calendar_code", f"{context.labels[0]} is read as a span of years that starts in {starts[0]}."
    )
    return Counts(starts, "year")


def _marked_codes(text: pl.Series, context: Context) -> Counts | None:
    if (found := _extract(text, _MARKED, context)) is None:
        return None
    codes = found["marker"].replace_strict(_MARKERS)
    if (other := codes != codes[0]).any():
        raise context.error(
            f"{context.labels[0]!r} and {context.first(other)} count different units of time."
        )
    years, parts, code = full_years(_numbers(found["year"]), context), _numbers(found["part"]), codes[0]
    if context.options.format in CODES:
        code = context.options.format
    elif context.labels.str.contains("^[0-9]{4}w[1-9][0-9]?$").all() and parts.max() <= 52:
        context.note("calendar_weeks", "each year has 52 weeks, as in Stata.")
        code = "year_week_52"
    return read_code(years, parts, code, context, is_iso=text.str.contains("^[0-9]{4}-w").all())


def _unmarked_codes(text: pl.Series, context: Context) -> Counts | None:
    if (found := _extract(text, _UNMARKED, context)) is None:
        return None
    years, parts = _numbers(found["year"]), _numbers(found["part"])
    return read_code(years, parts, guess_code(years, parts, context) or "year_month", context)


def _named_months(text: pl.Series, context: Context) -> Counts | None:
    # Otherwise wave 9 would be a misspelling among wave 10, wave 11, ….
    if month_numbers(text.str.extract(_MONTH)).is_null().all():
        return None
    found = _extract(text, _NAMED, context)
    if found is None:
        found = _extract(text, (rf"{_MONTH}\.?",))
    if found is None or (months := month_numbers(found["month"])).is_null().all():
        return None
    if months.has_nulls():
        raise context.error(f"{context.first(months.is_null())} names no month. Correct it.")
    if "year" not in found.columns:
        context.warn(
            "calendar_no_year", "the months have no year, so they are ordered from January to December."
        )
        return Counts(_numbers(months), "month")
    years = _numbers(found["year"])
    # Days run from the start of a month to its end, or lie in a few months only.
    could_be_days = 1 <= years.min() < years.max() <= 31 and (
        np.ptp(years) >= 25 or months.n_unique() <= 3 < np.ptp(years)
    )
    if could_be_days and context.options.format == "auto":
        raise context.error(
            f"the number in {context.labels[0]!r} could be a year or a day. If it is a year, set "
            "data.calendar.format to year_month; if it is a day, add the year to the dates."
        )
    return read_code(full_years(years, context), _numbers(months), "year_month", context)


def _named_counter(text: pl.Series, context: Context) -> Counts | Moments | None:
    """One word before every number, as in wave 3 or FY2020."""
    found = _extract(text, (r"(?<word>\p{L}+)[-_.# ]*(?<number>[0-9]{1,15})",), context)
    if found is None or found["word"].n_unique() > 1:
        return None
    return read_numbers(found["number"].cast(pl.Int64), context)
