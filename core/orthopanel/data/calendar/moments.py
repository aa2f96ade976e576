"""The scale on which dates and times are evenly spaced: hours, days, business days, weeks or months."""

import numpy as np

from orthopanel.data.calendar.scales import (
    DAY,
    MICROSECONDS_IN,
    MONTHS_IN,
    Context,
    Counts,
    Integers,
    Moments,
    common_step,
    distinct,
    gaps_between,
    is_regular,
)
from orthopanel.errors import ConfigError

_HOUR = MICROSECONDS_IN["hour"]
# A gap under this many times the shortest cannot hide a period: four weeks and five are both one step.
_NEARLY_EQUAL = 1.5
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def infer_scale(moments: Moments, context: Context) -> Counts:
    days = _days(moments)
    one_a_day = len(distinct(days)) == len(distinct(moments.utc))
    if np.ptp(moments.local - days * DAY) <= _HOUR and (one_a_day or np.ptp(moments.local % DAY) == 0):
        return _date_scale(days, context)
    # Every sixth hour on the local clock is uneven in UTC, where daylight saving starts or ends.
    on_the_clock = len(distinct(moments.local)) == len(distinct(moments.utc))
    if on_the_clock and common_step(moments.local) > common_step(moments.utc):
        return Counts(moments.local, "microsecond")
    if one_a_day and not is_regular(moments.utc):
        context.note("calendar_time_of_day", "each date occurs once, so the time of day is ignored.")
        return _date_scale(days, context)
    return Counts(moments.utc, "microsecond")


def stated_scale(moments: Moments, unit: str | None, context: Context) -> Counts:
    if unit is None:
        raise ConfigError(
            f"data.calendar.step is {context.options.step}, but '{context.name}' holds dates. "
            f"Add a unit, as in '{context.options.step} days'."
        )
    if unit in MICROSECONDS_IN:
        clock = moments.local if common_step(moments.local) > common_step(moments.utc) else moments.utc
        return Counts(clock // MICROSECONDS_IN[unit], unit)
    days = _days(moments)
    if unit in MONTHS_IN:
        return Counts(_months(days), "month")
    if unit == "week":
        return Counts(_stata_weeks(days) if _are_stata_weeks(days) else _weeks(days), unit)
    if unit == "business day":
        if (weekend := _weekday(days) >= 5).any():
            raise context.error(
                f"{context.first(weekend)} is on a weekend, but data.calendar.step counts business days."
            )
        return Counts(_open_days(days, [0, 1, 2, 3, 4]), unit)
    return Counts(days, unit)


def _days(moments: Moments) -> Integers:
    clock = moments.local % DAY
    # Local midnights that were stored in UTC fall at 23:00 for a part of the year and at 00:00 for the rest.
    straddles_midnight = set(distinct(clock)[:3].tolist()) == {0, 23 * _HOUR}
    if straddles_midnight and gaps_between(moments.local).min() >= 23 * _HOUR:
        return (moments.local + _HOUR) // DAY
    return moments.local // DAY


def _weekday(days: Integers) -> Integers:
    return (days + 3) % 7


def _months(days: Integers) -> Integers:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _day_of(days: Integers, period: str) -> Integers:
    """Days since the start of the month (M) or the year (Y)."""
    dates = days.astype("datetime64[D]")
    return (dates - dates.astype(f"datetime64[{period}]")).astype(np.int64)


def _date_scale(days: Integers, context: Context) -> Counts:
    dates = distinct(days)
    if len(dates) == 1:
        return Counts(days, "day")
    if np.ptp(_day_of(dates, "M")) == 0 or not _day_of(dates + 1, "M").any():
        return Counts(_months(days), "month")
    gaps = np.diff(dates)
    typical = float(np.median(gaps))
    if gaps.min() >= 20 and not (gaps == gaps[0]).all() and (monthly := _long_scale(days, context)):
        return monthly
    if common_step(dates) > 1 and is_regular(dates):
        return (typical > 28 and _long_scale(days, context)) or Counts(days, "day")
    if _are_stata_weeks(dates):
        context.note("calendar_weeks", "weeks start on 1 January, and each year has 52, as in Stata.")
        return Counts(_stata_weeks(days), "week")
    if 13 <= typical <= 17 and (halves := _half_months(days)):
        return halves
    may_be_weeks = common_step(dates) % 7 != 0
    if not (may_be_weeks and typical % 7 == 0) and (periods := _nearly_equal_periods(days, context)):
        return periods
    if may_be_weeks and (weekly := _shifting_weeks(days, context)):
        return weekly
    return (typical < 3 and _business_days(days, context)) or Counts(days, "day")


def _long_scale(days: Integers, context: Context) -> Counts | None:
    """Dates that stand for their month, quarter or year, such as its last business day."""
    dates = distinct(days)
    if (
        common_step(dates) >= 14
        and is_regular(dates)
        and common_step(dates) % 7 == 0
        and common_step(dates) < 85
    ):
        return None  # every fourth week, with some missing
    # A date near the turn of a month may fall on either side of it, hence the shift by half a month.
    candidates = [
        Counts(_months(days + shift) // MONTHS_IN[unit], unit)
        for unit in ("year", "quarter", "month")
        for shift in (0, 15)
    ]
    for counts in candidates:
        is_long_enough = np.median(np.diff(dates)) >= 24 * MONTHS_IN[counts.unit or "month"]
        if not (is_long_enough and len(distinct(counts.ticks)) == len(dates) and is_regular(counts.ticks)):
            continue
        # A fiscal quarter that ends just after the calendar's must not leave a hole before it.
        if np.ptp(gaps_between(counts.ticks)[_are_single_steps(np.diff(dates))]) == 0:
            context.note("calendar_months", f"each date stands for its {counts.unit}; the day is ignored.")
            return counts
    return None


def _are_single_steps(gaps: Integers) -> np.ndarray:
    return gaps < _NEARLY_EQUAL * gaps.min()


def _nearly_equal_periods(days: Integers, context: Context) -> Counts | None:
    """Thirteen periods of four weeks with a fifth now and then, thirds of a month, and the like."""
    dates = distinct(days)
    gaps = np.diff(dates)
    single = gaps[_are_single_steps(gaps)]
    # Shorter gaps are weeks whose day shifts, and a few gaps are alike by chance.
    if gaps.min() < 8 or len(single) < max(4, 0.75 * len(gaps)) or np.ptp(single) == 0:
        return None
    steps = np.where(_are_single_steps(gaps), 1, np.rint(gaps / single.mean())).astype(np.int64)
    context.note(
        "calendar_fiscal",
        f"the dates are {single.min()} to {single.max()} days apart, and each is taken for one period. "
        "If that is wrong, set data.calendar.step.",
    )
    return Counts(np.concatenate([[0], np.cumsum(steps)])[np.searchsorted(dates, days)], "period")


def _half_months(days: Integers) -> Counts | None:
    for second_half in (14, 15):
        ticks = 2 * _months(days) + (_day_of(days, "M") >= second_half)
        days_of_month = _day_of(days, "M")[_day_of(days + 1, "M") > 0]
        if len(set(days_of_month.tolist())) <= 2 and len(distinct(ticks)) == len(distinct(days)):
            return Counts(ticks, "half-month")
    return None


def _are_stata_weeks(days: Integers) -> bool:
    day = _day_of(days, "Y")
    return bool((day % 7 == 0).all() and day.max() < 364 and np.ptp(_weekday(days)) > 0)


def _stata_weeks(days: Integers) -> Integers:
    return _months(days) // 12 * 52 + _day_of(days, "Y") // 7


def _weeks(days: Integers) -> Integers:
    """Week numbers. The week starts on the day that keeps most dates apart, and then closest together."""
    dates = distinct(days)

    def misfit(start: int) -> tuple[int, int, int]:
        gaps = np.diff((dates + 3 - start) // 7)
        elapsed = np.diff(dates)
        return int(np.sum(gaps == 0)), int(np.abs(7 * gaps - elapsed).sum()), start

    # Daily data has no weekday of its own, and takes the ISO week.
    is_daily = len(dates) > 1 and np.median(np.diff(dates)) == 1 and len(set(_weekday(dates).tolist())) >= 5
    return (days + 3 - (0 if is_daily else min(range(7), key=misfit))) // 7


def _shifting_weeks(days: Integers, context: Context) -> Counts | None:
    dates = distinct(days)
    weeks = _weeks(days)
    if np.median(np.diff(dates)) < 5 or len(distinct(weeks)) < 0.75 * len(dates) or not is_regular(weeks):
        return None
    # Dates that are days apart need a backdrop of exact weeks to count as shifted.
    if 2 * np.sum(np.diff(dates) % 7 == 0) < len(dates) - 1 and np.diff(dates).min() < 3:
        return None
    usual = int(np.bincount(_weekday(dates)).argmax())
    context.note(
        "calendar_weeks",
        f"each date stands for its week, although not all fall on a {_WEEKDAYS[usual]}: "
        f"{context.first(_weekday(days) != usual)} does not.",
    )
    return Counts(weeks, "week")


def _open_days(days: Integers, weekdays: list[int]) -> Integers:
    return (days + 3) // 7 * len(weekdays) + np.searchsorted(weekdays, _weekday(days))


def _business_days(days: Integers, context: Context) -> Counts | None:
    seen = sorted(set(_weekday(days).tolist()))
    if max(seen) < 5:
        weekdays = [0, 1, 2, 3, 4]
    elif len(seen) in (5, 6) and np.ptp(days) >= 21:
        weekdays = seen
    else:
        return None
    ticks = _open_days(days, weekdays)
    if np.ptp(ticks) == np.ptp(days):
        return None
    closed = " or ".join(name for number, name in enumerate(_WEEKDAYS) if number not in weekdays)
    example = "Friday to Monday is" if weekdays == [0, 1, 2, 3, 4] else "the days on either side are"
    context.note(
        "calendar_business_days",
        f"no date is a {closed}, so {example} one step. To count every day, set data.calendar.step to "
        "'1 day'; to pass over holidays too, set it to observed.",
    )
    return Counts(ticks, "business day")
