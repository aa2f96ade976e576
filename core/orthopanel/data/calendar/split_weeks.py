"""Weeks numbered from 00, as strftime's %W and %U and SQL's WEEK do. New Year cuts one of them in two."""

import numpy as np

from orthopanel.data.calendar.scales import Context, Counts, Integers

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
