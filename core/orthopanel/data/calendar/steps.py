"""Find the length of one period, or apply the stated one, and number the periods.

Timestamps are first put on the scale on which they are evenly spaced: hours, days, business days, weeks or
months. Gaps, and values that share a period, are reported.
"""

import numpy as np

from orthopanel._base.arrays import Ints
from orthopanel.config.inputs import WEEKDAYS
from orthopanel.data.calendar.scales import (
    DAY,
    MICROSECONDS_IN,
    MONTHS_IN,
    STEP_ADVICE,
    Context,
    Counts,
    Timestamps,
    common_step,
    describe_step,
    distinct,
    gaps_between,
    is_regular,
)
from orthopanel.errors import ConfigError

# With this many periods for each value and no regular spacing, there is no calendar to speak of.
_HOPELESS_PERIODS_PER_VALUE = 100
_MOST_PERIODS = 2**31 - 1

_HOUR = MICROSECONDS_IN["hour"]
# A gap under this many times the shortest cannot hide a period: four weeks and five are both one step.
_NEARLY_EQUAL = 1.5


def assign_periods(scale: Counts | Timestamps, context: Context) -> tuple[Ints, str]:
    """The period of each value, and the step in words."""
    exact = scale.utc if isinstance(scale, Timestamps) else scale.ticks
    if context.options.step == "observed":
        return np.searchsorted(distinct(exact), exact).astype(np.int64), "1 observed value"
    if context.step is None:
        counts = infer_scale(scale, context) if isinstance(scale, Timestamps) else scale
        stride = common_step(counts.ticks)
        periods = (counts.ticks - counts.ticks.min()) // stride
        step = describe_step(stride * counts.size, counts.unit)
    else:
        size, unit = context.step
        counts = stated_scale(scale, unit, context) if isinstance(scale, Timestamps) else scale
        periods = _apply_step(counts, size, unit, context)
        step = describe_step(size, unit or counts.unit)
    _report_shared_periods(periods, exact, step, context)
    _report_gaps(periods, step, context)
    return periods, step


def _apply_step(counts: Counts, size: float, unit: str | None, context: Context) -> Ints:
    stride = size / counts.size
    if unit in MONTHS_IN and counts.unit in MONTHS_IN:
        stride *= MONTHS_IN[unit] / MONTHS_IN[counts.unit]
    elif unit is not None and counts.unit not in (None, unit):
        raise ConfigError(
            f"data.calendar.step is '{context.options.step}', but '{context.name}' counts {counts.unit}s."
        )
    offsets = counts.ticks - counts.ticks.min()
    if abs(stride - round(stride)) < 1e-9 and round(stride) >= 1:
        if counts.unit in MONTHS_IN and unit in ("quarter", "year"):
            # Quarters and years start where the calendar's do.
            offsets = offsets + counts.ticks.min() % max(1, MONTHS_IN[unit] // MONTHS_IN[counts.unit])
        periods, off_grid = offsets // round(stride), offsets % round(stride) != 0
        if unit is not None and counts.unit is not None:
            return periods
    else:
        periods = np.rint(offsets / stride).astype(np.int64)
        off_grid = np.abs(offsets / stride - periods) > 0.1
    if off_grid.any():
        raise context.error(
            f"{context.first(off_grid)} is not a whole number of steps after "
            f"{context.first(offsets == 0)}, with data.calendar.step set to {context.options.step}."
        )
    return periods


def _report_shared_periods(periods: Ints, exact: Ints, step: str, context: Context) -> None:
    order = np.argsort(exact)
    shared = np.diff(periods[order]) == 0
    if shared.any():
        # Two spellings of one time are harmless. Two times in one period may not be.
        differing = shared & (np.diff(exact[order]) != 0)
        at = int(np.argmax(differing if differing.any() else shared))
        pair = f"{context.labels[int(order[at])]!r} and {context.labels[int(order[at + 1])]!r}"
        message = f"some values share a period of {step}, such as {pair}."
        if differing.any() and context.step is None:
            context.warn("calendar_shared_period", f"{message} If they should not, set data.calendar.step.")
        else:
            context.note("calendar_shared_period", message)


def _report_gaps(periods: Ints, step: str, context: Context) -> None:
    seen = distinct(periods)
    gaps, span = np.diff(seen), int(seen[-1]) + 1
    if span == len(seen):
        return
    widest = int(np.argmax(gaps))
    ends = f"{context.first(periods == seen[widest])} to {context.first(periods == seen[widest + 1])}"
    holes = (
        f"with a step of {step}, {span - len(seen):,} of {span:,} periods have no rows, and lags "
        f"do not reach across them. The widest gap is from {ends}."
    )
    is_irregular = 2 * int(np.sum(gaps == 1)) < len(gaps)
    is_hopeless = is_irregular and span > _HOPELESS_PERIODS_PER_VALUE * len(seen) and context.step is None
    if is_hopeless or span > _MOST_PERIODS:
        raise context.error(f"the values are not evenly spaced: {holes} {STEP_ADVICE}")
    if is_irregular or span > 2 * len(seen):
        context.warn("calendar_irregular", f"{holes} {STEP_ADVICE}")
    else:
        context.note("calendar_gaps", holes)


def infer_scale(stamps: Timestamps, context: Context) -> Counts:
    days = _days(stamps)
    one_a_day = len(distinct(days)) == len(distinct(stamps.utc))
    if np.ptp(stamps.local - days * DAY) <= _HOUR and (one_a_day or np.ptp(stamps.local % DAY) == 0):
        return _date_scale(days, context)
    # Every sixth hour on the local clock is uneven in UTC, where daylight saving starts or ends.
    on_the_clock = len(distinct(stamps.local)) == len(distinct(stamps.utc))
    if on_the_clock and common_step(stamps.local) > common_step(stamps.utc):
        return Counts(stamps.local, "microsecond")
    if one_a_day and not is_regular(stamps.utc):
        context.note("calendar_time_of_day", "each date occurs once, so the time of day is ignored.")
        return _date_scale(days, context)
    return Counts(stamps.utc, "microsecond")


def stated_scale(stamps: Timestamps, unit: str | None, context: Context) -> Counts:
    if unit is None:
        raise ConfigError(
            f"data.calendar.step is {context.options.step}, but '{context.name}' holds dates. "
            f"Add a unit, as in '{context.options.step} days'."
        )
    if unit in MICROSECONDS_IN:
        clock = stamps.local if common_step(stamps.local) > common_step(stamps.utc) else stamps.utc
        return Counts(clock // MICROSECONDS_IN[unit], unit)
    days = _days(stamps)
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


def _days(stamps: Timestamps) -> Ints:
    clock = stamps.local % DAY
    # Local midnights that were stored in UTC fall at 23:00 for a part of the year and at 00:00 for the rest.
    straddles_midnight = set(distinct(clock)[:3].tolist()) == {0, 23 * _HOUR}
    if straddles_midnight and gaps_between(stamps.local).min() >= 23 * _HOUR:
        return (stamps.local + _HOUR) // DAY
    return stamps.local // DAY


def _weekday(days: Ints) -> Ints:
    return (days + 3) % 7


def _months(days: Ints) -> Ints:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _day_of(days: Ints, period: str) -> Ints:
    """Days since the start of the month (M) or the year (Y)."""
    dates = days.astype("datetime64[D]")
    return (dates - dates.astype(f"datetime64[{period}]")).astype(np.int64)


def _date_scale(days: Ints, context: Context) -> Counts:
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


def _long_scale(days: Ints, context: Context) -> Counts | None:
    """Dates that stand for their month, quarter or year, such as its last business day."""
    dates = distinct(days)
    if common_step(dates) in range(14, 85, 7) and is_regular(dates):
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


def _are_single_steps(gaps: Ints) -> np.ndarray:
    return gaps < _NEARLY_EQUAL * gaps.min()


def _nearly_equal_periods(days: Ints, context: Context) -> Counts | None:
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


def _half_months(days: Ints) -> Counts | None:
    for second_half in (14, 15):
        ticks = 2 * _months(days) + (_day_of(days, "M") >= second_half)
        days_of_month = _day_of(days, "M")[_day_of(days + 1, "M") > 0]
        if len(set(days_of_month.tolist())) <= 2 and len(distinct(ticks)) == len(distinct(days)):
            return Counts(ticks, "half-month")
    return None


def _are_stata_weeks(days: Ints) -> bool:
    day = _day_of(days, "Y")
    return bool((day % 7 == 0).all() and day.max() < 364 and np.ptp(_weekday(days)) > 0)


def _stata_weeks(days: Ints) -> Ints:
    return _months(days) // 12 * 52 + _day_of(days, "Y") // 7


def _weeks(days: Ints) -> Ints:
    """Week numbers. The week starts on the day that keeps most dates apart, and then closest together."""
    dates = distinct(days)

    def misfit(start: int) -> tuple[int, int, int]:
        gaps = np.diff((dates + 3 - start) // 7)
        elapsed = np.diff(dates)
        return int(np.sum(gaps == 0)), int(np.abs(7 * gaps - elapsed).sum()), start

    # Daily data has no weekday of its own, and takes the ISO week.
    is_daily = len(dates) > 1 and np.median(np.diff(dates)) == 1 and len(set(_weekday(dates).tolist())) >= 5
    return (days + 3 - (0 if is_daily else min(range(7), key=misfit))) // 7


def _shifting_weeks(days: Ints, context: Context) -> Counts | None:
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
        f"each date stands for its week, although not all fall on a {WEEKDAYS[usual].capitalize()}: "
        f"{context.first(_weekday(days) != usual)} does not.",
    )
    return Counts(weeks, "week")


def _open_days(days: Ints, weekdays: list[int]) -> Ints:
    return (days + 3) // 7 * len(weekdays) + np.searchsorted(weekdays, _weekday(days))


def _business_days(days: Ints, context: Context) -> Counts | None:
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
    closed = " or ".join(day.capitalize() for number, day in enumerate(WEEKDAYS) if number not in weekdays)
    example = "Friday to Monday is" if weekdays == [0, 1, 2, 3, 4] else "the days on either side are"
    context.note(
        "calendar_business_days",
        f"no date is a {closed}, so {example} one step. To count every day, set data.calendar.step to "
        "'1 day'; to pass over holidays too, set it to observed.",
    )
    return Counts(ticks, "business day")
