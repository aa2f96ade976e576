"""The period of each day, and the periods that the lines cover only in part."""

from datetime import date, timedelta

import polars as pl

from orthopanel.config.preparing import WEEKDAYS, Aggregate

_LENGTHS = {"day": "1d", "week": "1w", "month": "1mo", "quarter": "3mo", "year": "1y"}
# A week that lacks one day falls below this, and a month that starts after a weekend does not.
_WHOLE_SHARE = 0.9


def period_starts(days: pl.Series, settings: Aggregate) -> pl.Series:
    assert settings.period is not None
    if settings.period != "week":
        return days.dt.truncate(_LENGTHS[settings.period])
    # Day 0, 1 January 1970, was a Thursday.
    first = WEEKDAYS.index(settings.week_starts) - WEEKDAYS.index("thursday")
    numbers = days.to_physical()
    return (numbers - (numbers - first) % 7).cast(pl.Date)


def every_period(first: date, last: date, settings: Aggregate) -> pl.Series:
    assert settings.period is not None
    return pl.date_range(first, last, _LENGTHS[settings.period], eager=True)


def part_periods(days: pl.Series, settings: Aggregate) -> dict[date, str]:
    """Of the first and last period, those whose lines span much less of it than is usual; and why.

    Going by what is usual, a shop that closes at weekends has whole weeks from Monday to Friday.
    """
    assert settings.period is not None
    start, day = pl.col("start"), pl.col("day")
    end = start.dt.offset_by(_LENGTHS[settings.period])
    spans = (
        pl.DataFrame({"day": days, "start": period_starts(days, settings)})
        .group_by("start")
        .agg(first=day.min(), last=day.max())
        .sort("start")
        .with_columns(
            from_first=(end - pl.col("first")) / (end - start),
            to_last=(pl.col("last") + timedelta(days=1) - start) / (end - start),
        )
    )
    found = {}
    for edge, others, share, which in (
        (spans.head(1), spans[1:], "from_first", "first"),
        (spans.tail(1), spans[:-1], "to_last", "last"),
    ):
        if (
            others.height
            and (edge[share] < _WHOLE_SHARE * others.select(pl.median(share)).to_series()).item()
        ):
            found[edge["start"].item()] = f"its {which} line is of {edge[which].item():%A %Y-%m-%d}"
    return found
