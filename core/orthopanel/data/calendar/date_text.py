"""Dates written as text, with or without a time of day, and the order of their day and month."""

import unicodedata
from functools import cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from orthopanel.data.calendar.codes import full_years
from orthopanel.data.calendar.scales import DAY, MICROSECONDS_IN, Context, Integers, Moments
from orthopanel.data.calendar.steps import assign_periods
from orthopanel.errors import DataError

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


_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?[.,]* )?"
_FIELD = r"([0-9]{1,4}|\p{L}{3,})(?:st|nd|rd|th|er)?"
_GAP = r"(?: de |[-/., 年月년월]+)"
_CLOCK = (
    r"(?:(?:t|,? |:| at )(?<hour>[0-9]{1,2})"
    r"(?:[:.](?<minute>[0-9]{2})(?:[:.](?<second>[0-9]{2}(?:[.,][0-9]+)?))?)?"
    r" ?(?<half>[ap])?(?:\.?m\.?)?)?"
    r" ?(?:z|utc|gmt)?(?:(?<sign>[-+])(?<zone_hours>[0-9]{2}):?(?<zone_minutes>[0-9]{2})?)?"
)
_DATE = f"^{_WEEKDAY}{_FIELD}{_GAP}{_FIELD}{_GAP}{_FIELD}[.日일]?{_CLOCK}$"
_ORDER_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_ISO_PATTERNS = ("%Y-%m-%d", "%G-w%V-%u", "%Y-%m-%dt%H:%M:%S", "%Y-%m-%d %H:%M:%S")


def month_numbers(words: pl.Series) -> pl.Series:
    known = {word: month_number(word) for word in words.drop_nulls().unique()}
    return words.replace_strict(known, default=None, return_dtype=pl.Int64)


def read_dates(text: pl.Series, context: Context) -> Moments:
    """`text` is in lower case."""
    if (moments := _plain_iso(text)) is not None:
        return moments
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
    readings: dict[str, tuple[Moments, Context]] = {}
    failures = []
    for order in _ORDER_WORDS if context.options.order == "auto" else [context.options.order]:
        trial = context.fresh()
        days, valid = _days(fields, order, trial)
        moments = Moments(days * DAY + clock, days * DAY + clock - offset)
        if not valid.all():
            failures.append((int(np.sum(~valid)), order, context.first(~valid)))
        elif not any(np.array_equal(moments.local, other.local) for other, _ in readings.values()):
            readings[order] = moments, trial
    if not readings:
        _, order, value = min(failures)
        stated = (
            ""
            if len({count for count, _, _ in failures}) == 1 < len(failures)
            else f" as {_ORDER_WORDS[order]}"
        )
        raise context.error(f"{value} is not a date{stated}. Correct it, or check data.calendar.order.")
    moments, trial = readings[_choose(readings, text, context)]
    context.notes += trial.notes
    return moments


def _plain_iso(text: pl.Series) -> Moments | None:
    if text.str.contains("^[0-9]{4}-").all():
        for pattern in _ISO_PATTERNS:
            if not text.head(1).str.to_datetime(pattern, strict=False).has_nulls():
                moments = text.str.to_datetime(pattern, time_unit="us", strict=False)
                return None if moments.has_nulls() else Moments.of(moments)
    return None


def _choose(readings: dict[str, tuple[Moments, Context]], text: pl.Series, context: Context) -> str:
    if len(readings) == 1:
        return next(iter(readings))
    regular = [order for order, (moments, _) in readings.items() if _fits_a_calendar(moments, context)]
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
    first, second = (moments.local // DAY for moments, _ in list(readings.values())[:2])
    at = int(np.argmax(first != second))
    either = " or ".join(str(np.datetime64(int(days[at]), "D")) for days in (first, second))
    raise context.error(
        f"the order of day and month is ambiguous: {context.labels[at]!r} could be {either}. "
        f"Set data.calendar.order to {' or '.join(readings)}."
    )


def _fits_a_calendar(moments: Moments, context: Context) -> bool:
    trial = context.fresh()
    if context.options.step == "observed":
        trial.options = context.options.model_copy(update={"step": "auto"})
    try:
        assign_periods(moments, trial)
    except DataError:
        return False
    return not trial.warnings and not any(note.code == "calendar_shared_period" for note in trial.notes)


def _days(fields: pl.DataFrame, order: str, context: Context) -> tuple[Integers, NDArray[np.bool_]]:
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


def _time_of_day(fields: pl.DataFrame, context: Context) -> tuple[Integers, Integers]:
    """Microseconds since midnight, and ahead of UTC."""

    def number(name: str) -> NDArray[np.float64]:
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
