"""Parse time given as text: dates with or without a time of day, 2020Q4, 2020-W53, Jan 2020, or wave 3.

Months may be named in English, German, French, Spanish, Italian, Portuguese or Dutch. Where the order of day
and month is ambiguous, the one that gives a regular calendar is taken, or else the user is asked to state it.
"""

import re
import unicodedata
from functools import cache

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.data.calendar.numbers import (
    CODES,
    full_years,
    guess_code,
    read_code,
    read_numbers,
    read_split_weeks,
)
from orthopanel.data.calendar.scales import DAY, MICROSECONDS_IN, Context, Counts, Timestamps
from orthopanel.data.calendar.steps import assign_periods
from orthopanel.data.sources.dtypes import POLARS_FAILURES
from orthopanel.errors import ConfigError, DataError

_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)

_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?[.,]* )?"
_FIELD = r"([0-9]{1,4}|\p{L}{3,})(?:st|nd|rd|th|er)?"
_DATE_GAP = r"(?: de |[-/., 年月년월]+)"
_CLOCK = (
    r"(?:(?:t|,? |:| at )(?<hour>[0-9]{1,2})"
    r"(?:[:.](?<minute>[0-9]{2})(?:[:.](?<second>[0-9]{2}(?:[.,][0-9]+)?))?)?"
    r" ?(?<half>[ap])?(?:\.?m\.?)?)?"
    r" ?(?:z|utc|gmt)?(?:(?<sign>[-+])(?<zone_hours>[0-9]{2}):?(?<zone_minutes>[0-9]{2})?)?"
)
_DATE = f"^{_WEEKDAY}{_FIELD}{_DATE_GAP}{_FIELD}{_DATE_GAP}{_FIELD}[.日일]?{_CLOCK}$"
_ORDER_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_ISO_PATTERNS = ("%Y-%m-%d", "%G-w%V-%u", "%Y-%m-%dt%H:%M:%S", "%Y-%m-%d %H:%M:%S")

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


@cache
def month_number(word: str) -> int | None:
    """The month that a lower-case name, or its first three or more letters, stands for."""
    bare = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    fitting = [
        number
        for number, names in enumerate(_NAMES, 1)
        if len(bare) >= 3 and any(name.startswith(bare) for name in names.split())
    ]
    return fitting[0] if len(fitting) == 1 else None


def month_numbers(words: pl.Series) -> pl.Series:
    known = {word: month_number(word) for word in words.drop_nulls().unique()}
    return words.replace_strict(known, default=None, return_dtype=pl.Int64)


def read_dates(text: pl.Series, context: Context) -> Timestamps:
    """`text` is in lower case."""
    if (stamps := _plain_iso(text)) is not None:
        return stamps
    text = text.str.replace(r"^([0-9]{1,2})(\p{L}{3,})([0-9]{2,4})", "${1} ${2} ${3}")  # 27dec2015
    text = text.str.replace(
        r"^([0-9]{4})([0-9]{2})([0-9]{2})t([0-9]{2})([0-9]{2})([0-9]{2})", "$1-$2-$3 $4:$5:$6"
    )
    fields = text.str.extract_groups(_DATE).struct.unnest()
    if (unread := fields["1"].is_null()).any():
        raise context.error(
            f"{context.first(unread)} is not a date or a period in a known spelling. Correct it, or set "
            "data.calendar.format to a pattern such as '%d/%m/%Y'."
        )
    clock, offset = _time_of_day(fields, context)
    readings: dict[str, tuple[Timestamps, Context]] = {}
    failures = []
    for order in _ORDER_WORDS if context.options.order == "auto" else [context.options.order]:
        trial = context.fresh()
        days, valid = _days(fields, order, trial)
        stamps = Timestamps(days * DAY + clock, days * DAY + clock - offset)
        if not valid.all():
            failures.append((int(np.sum(~valid)), order, context.first(~valid)))
        elif not any(np.array_equal(stamps.local, other.local) for other, _ in readings.values()):
            readings[order] = stamps, trial
    if not readings:
        _, order, value = min(failures)
        fail_alike = len({count for count, _, _ in failures}) == 1 < len(failures)
        stated = "" if fail_alike else f" as {_ORDER_WORDS[order]}"
        raise context.error(f"{value} is not a date{stated}. Correct it, or check data.calendar.order.")
    stamps, trial = readings[_choose(readings, text, context)]
    context.notes += trial.notes
    return stamps


def _plain_iso(text: pl.Series) -> Timestamps | None:
    if text.str.contains("^[0-9]{4}-").all():
        for pattern in _ISO_PATTERNS:
            if not text.head(1).str.to_datetime(pattern, strict=False).has_nulls():
                stamps = text.str.to_datetime(pattern, time_unit="us", strict=False)
                return None if stamps.has_nulls() else Timestamps.of(stamps)
    return None


def _choose(readings: dict[str, tuple[Timestamps, Context]], text: pl.Series, context: Context) -> str:
    if len(readings) == 1:
        return next(iter(readings))
    regular = [order for order, (stamps, _) in readings.items() if _fits_a_calendar(stamps, context)]
    # A two-digit year comes first in 15-12-27, but hardly ever in 27/12/15 or 27.12.15.
    if not text.str.contains("^[0-9]{2}-[0-9]").any() and regular != ["ymd"]:
        regular = [order for order in regular if order != "ymd"]
        readings = {order: reading for order, reading in readings.items() if order != "ymd"}
        if len(readings) == 1:
            return next(iter(readings))
    if len(regular) == 1:
        context.note(
            "calendar_order",
            f"dates are read as {_ORDER_WORDS[regular[0]]}, the only order that gives a regular calendar. "
            "If that is wrong, set data.calendar.order.",
        )
        return regular[0]
    first, second = (stamps.local // DAY for stamps, _ in list(readings.values())[:2])
    at = int(np.argmax(first != second))
    either = " or ".join(str(np.datetime64(int(days[at]), "D")) for days in (first, second))
    raise context.error(
        f"the order of day and month is ambiguous: {context.labels[at]!r} could be {either}. "
        f"Set data.calendar.order to {' or '.join(readings)}."
    )


def _fits_a_calendar(stamps: Timestamps, context: Context) -> bool:
    trial = context.fresh()
    if context.options.step == "observed":
        trial.options = context.options.model_copy(update={"step": "auto"})
    try:
        assign_periods(stamps, trial)
    except DataError:
        return False
    return not trial.warnings and not any(note.code == "calendar_shared_period" for note in trial.notes)


def _days(fields: pl.DataFrame, order: str, context: Context) -> tuple[Ints, Flags]:
    """Days since 1970, and which values are dates. `order` decides only where the spelling does not."""
    texts = [fields[position] for position in "123"]
    named = [text.str.contains(r"^\p{L}").to_numpy() for text in texts]
    long = [(text.str.len_chars() == 4).to_numpy() & ~word for text, word in zip(texts, named, strict=True)]
    first, second, third = (
        text.cast(pl.Int64, strict=False).fill_null(month_numbers(text)).fill_null(0).to_numpy()
        for text in texts
    )
    year_first = long[0] | (~long[2] & ~named[0] & (order == "ymd"))
    month_first = ~year_first & (named[0] | (~named[1] & (order == "mdy")))
    year = full_years(np.where(year_first, first, third), context)
    month = np.where(month_first, first, second)
    day = np.where(year_first, third, np.where(month_first, second, first))
    starts = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = starts.astype("datetime64[D]") + (day - 1)
    valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == starts) & (year >= 1000)
    valid &= ~named[2] & ~(named[0] & named[1])
    if order == "ymd":
        # 01/02/2020 cannot start with its year.
        valid &= year_first | named[0] | named[1]
    return dates.astype(np.int64), valid


def _time_of_day(fields: pl.DataFrame, context: Context) -> tuple[Ints, Ints]:
    """Microseconds since midnight, and ahead of UTC."""

    def number(name: str) -> Floats:
        return fields[name].str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()

    hour, minute, second = number("hour"), number("minute"), number("second")
    half = fields["half"].fill_null("").to_numpy()
    if (wrong := (hour > np.where(half == "", 24, 12)) | (minute > 59) | (second >= 61)).any():
        raise context.error(f"{context.first(wrong)} has no valid time of day. Correct it.")
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    clock = np.rint((hour * 3600 + minute * 60 + second) * MICROSECONDS_IN["second"]).astype(np.int64)
    sign = np.where(fields["sign"].eq_missing("-").to_numpy(), -1, 1)
    offset = sign * (number("zone_hours") * 60 + number("zone_minutes")) * MICROSECONDS_IN["minute"]
    return clock, offset.astype(np.int64)


def read_pattern(context: Context) -> Counts | Timestamps:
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
        stamps = text.str.to_datetime(pattern, time_unit="us", strict=False)
    except POLARS_FAILURES as error:
        problem = str(error).splitlines()[0]
        raise ConfigError(f"data.calendar.format is {context.options.format!r}: {problem}") from None
    if stamps.has_nulls():
        raise context.error(
            f"{context.first(stamps.is_null())} does not fit data.calendar.format, "
            f"{context.options.format!r}."
        )
    found = Timestamps.of(stamps)
    if re.search("%[:#]*z|%[+]", pattern):
        # Polars moves these to UTC, but the day is the one that was written.
        written = pl.select(pl.lit(text.str.to_date(pattern)).dt.combine(pl.lit(text.str.to_time(pattern))))
        return Timestamps(Timestamps.of(written.to_series()).local, found.utc)
    return found


def _split_weeks(text: pl.Series, pattern: str, context: Context) -> Counts | None:
    """Week 00, or a week 53 of a day or two, need not hold the weekday that would give it a date."""
    if not re.fullmatch("%[UW]%[Yy]", "".join(sorted(re.findall("%.", pattern)))):
        return None
    fields = {"%Y": "(?<year>[0-9]{4})", "%y": "(?<year>[0-9]{2})"} | dict.fromkeys(("%W", "%U"), _PART)
    pieces = (fields.get(piece) or pl.escape_regex(piece) for piece in re.split("(%.)", pattern))
    found = _extract(text, "".join(pieces), context=context)
    if found is None or not np.isin(weeks := _numbers(found["part"]), (0, 53)).any():
        return None
    return read_split_weeks(full_years(_numbers(found["year"]), context), weeks, context)


def read_text(values: pl.Series, context: Context) -> Counts | Timestamps:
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


def _extract(text: pl.Series, *patterns: str, context: Context | None = None) -> pl.DataFrame | None:
    """The named groups of whichever pattern each value fits, if all values fit one.

    With `context`, a minority that fits none is refused as misspelt.
    """
    either = re.sub(r"\(\?<\w+>", "(?:", "|".join(patterns))
    if not text.head(50).str.contains(f"^(?:{either})$").any():
        return None
    found, *others = (text.str.extract_groups(f"^{pattern}$").struct.unnest() for pattern in patterns)
    for groups in others:
        found = pl.DataFrame([column.fill_null(groups[column.name]) for column in found])
    unfit = found.to_series().is_null()
    if context is not None and 0 < unfit.sum() < len(unfit) / 2:
        odd, usual = context.first(unfit), context.first(~unfit)
        raise context.error(f"{odd} is not spelled like {usual}. Correct it.")
    return None if unfit.any() else found


def _numbers(column: pl.Series) -> Ints:
    return column.cast(pl.Int64).to_numpy()


def _year_ranges(text: pl.Series, context: Context) -> Counts | None:
    """Fiscal or school years, as in 2019/20, and spans, as in 1990-1994."""
    found = _extract(text, r"(?:fy ?)?(?<start>[0-9]{4}) ?[-/] ?(?<end>[0-9]{4}|[0-9]{2})")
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
    if (found := _extract(text, *_MARKED, context=context)) is None:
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
    if (found := _extract(text, *_UNMARKED, context=context)) is None:
        return None
    years, parts = _numbers(found["year"]), _numbers(found["part"])
    return read_code(years, parts, guess_code(years, parts, context) or "year_month", context)


def _named_months(text: pl.Series, context: Context) -> Counts | None:
    # Otherwise wave 9 would be a misspelling among wave 10, wave 11, ….
    if month_numbers(text.str.extract(_MONTH)).is_null().all():
        return None
    found = _extract(text, *_NAMED, context=context)
    if found is None:
        found = _extract(text, rf"{_MONTH}\.?")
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


def _named_counter(text: pl.Series, context: Context) -> Counts | Timestamps | None:
    """One word before every number, as in wave 3 or FY2020."""
    found = _extract(text, r"(?<word>\p{L}+)[-_.# ]*(?<number>[0-9]{1,15})", context=context)
    if found is None or found["word"].n_unique() > 1:
        return None
    return read_numbers(found["number"].cast(pl.Int64), context)
