"""A year and a number within it: a half, a quarter, a month, a week or a fiscal period."""

from datetime import date

import numpy as np

from orthopanel.data.calendar.scales import Context, Counts, Integers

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


def are_years(numbers: Integers) -> bool:
    return bool(numbers.min() >= FIRST_YEAR and numbers.max() <= LAST_YEAR)


def guess_code(years: Integers, parts: Integers, context: Context) -> str | None:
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


def read_code(years: Integers, parts: Integers, code: str, context: Context, is_iso: bool = False) -> Counts:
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


def full_years(years: Integers, context: Context) -> Integers:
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


# Week 1 is that which starts on this weekday, from this day of January on. The last is ISO's rule.
_RULES = {"%W": (0, 1), "%U": (6, 1), "iso": (0, -2)}


def read_split_weeks(years: Integers, weeks: Integers, context: Context) -> Counts:
    """By the rule that the format states, or else the one that leaves the fewest holes."""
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


def _week_starts(
    years: Integers, weeks: Integers, weekday: int, earliest: int
) -> tuple[Integers, np.ndarray]:
    """In days since 1970; and whether the week has a day in its year."""
    new_year, next_year = (
        (years + ahead - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
        for ahead in (0, 1)
    )
    soonest = new_year + earliest - 1
    # 1 January 1970 was a Thursday.
    starts = soonest + (weekday - soonest - 3) % 7 + 7 * (weeks - 1)
    return starts, (starts + 7 > new_year) & (starts < next_year)
