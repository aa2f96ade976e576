"""Finds a plan's times among the data's periods, and spells the periods that come after them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import count, permutations

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel.config.inputs import CalendarOptions, parse_step
from orthopanel.data.calendar.building import dates_of, read_times
from orthopanel.data.calendar.scales import Timestamps
from orthopanel.data.columns.keys import Timeline
from orthopanel.errors import DataError

_OFFSETS = {"second": "s", "minute": "m", "hour": "h", "day": "d", "week": "w"}
_OFFSETS |= {"month": "mo", "quarter": "q", "year": "y"}
_PATTERNS = [
    *(f"%Y-%m-%d{clock}" for clock in ("", " %H:%M", " %H:%M:%S", "T%H:%M:%S", "T%H:%M:%SZ")),
    *("%Y%m%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%-d %b %Y", "%-d %B %Y", "%b %-d, %Y", "%B %-d, %Y"),
    *("%b %Y", "%B %Y", "%b-%Y", "%b-%y"),
    *(
        mark.join(fields)
        for mark in "/.-"
        for day, month in (("%d", "%m"), ("%-d", "%-m"))
        for year in ("%Y", "%y")
        for fields in ((day, month, year), (month, day, year), (year, month, day))
    ),
]


def on_one_scale(timeline: Timeline, times: Sequence[str], options: CalendarOptions) -> tuple[Ints, Ints]:
    """The data's periods and these times, as numbers that can be compared."""
    own = timeline.values.to_series()
    given = pl.Series(own.name, times, pl.String)
    if not own.dtype.is_temporal():
        with suppress(DataError, pl.exceptions.InvalidOperationError):
            both = pl.concat([pl.Series(own.name, timeline.labels), given])
            if own.dtype.is_numeric():
                numbers = both.cast(pl.Float64)
                both = numbers.cast(pl.Int64) if (numbers % 1 == 0).all() else numbers
            scale, present, _ = read_times(both, options)
            ticks = scale.local if isinstance(scale, Timestamps) else scale.ticks
            if present.all():
                return ticks[: len(own)], ticks[len(own) :]
    # Dates compare however each side spells them.
    for reading in (options, CalendarOptions(order=options.order)):
        with suppress(DataError):
            ours, theirs = dates_of(own, options)[0], dates_of(given, reading)[0]
            if ours is not None and theirs is not None and not theirs.has_nulls():
                return ours.to_physical().to_numpy(), theirs.to_physical().to_numpy()
    raise DataError(
        f"The test's times, {', '.join(repr(each[:40]) for each in times[:4])}, cannot all be read as values "
        f"of '{own.name}'. Spell them as it does, such as {timeline.labels[-1]}."
    )


def span_of_test(
    timeline: Timeline, after: int, start: str | None, periods: int, options: CalendarOptions
) -> tuple[str, str]:
    """The first and last of `periods` periods from `start`, or else from the timeline's place `after`."""
    # A gap in the calendar is a period too, though it has no name.
    names = dict(zip(timeline.numbers.tolist(), timeline.labels, strict=True))
    later, last = _later_labels(timeline, options), int(timeline.numbers[-1])

    def extend(to: int) -> None:
        for number in range(max(names) + 1, to + 1):
            names[number] = next(later)

    ahead = 0
    while True:
        extend(last + ahead)
        if start is not None:
            _, ticks = on_one_scale(timeline, [*names.values(), start], options)
            after = int(np.searchsorted(ticks[:-1], ticks[-1]))
        if after < len(names):
            break
        if (ahead := 2 * ahead + 1) > 1_100:
            raise DataError(f"--start {start} is over 1,000 periods after the data's last, {names[last]}.")
    first = list(names)[after]
    extend(first + periods - 1)
    return names[first], names[max(number for number in names if number < first + periods)]


def _later_labels(timeline: Timeline, options: CalendarOptions) -> Iterator[str]:
    own, labels = timeline.values.to_series(), timeline.labels
    dates = dates_of(own, options)[0]
    if dates is not None:
        for pattern in [options.format] * ("%" in options.format) + _PATTERNS:
            if dates.dt.to_string(pattern).str.to_lowercase().to_list() == [x.lower() for x in labels]:
                yield from (
                    f"{pl.Series([x]).dt.to_string(pattern)[0]}" for x in _later_dates(dates, timeline)
                )
    known = list(labels)
    ticks = on_one_scale(timeline, labels[-1:], options)[0]
    while len(labels) > 1:
        stride = np.diff(ticks).min()
        for candidate in _successors(known, timeline):
            with suppress(DataError):
                ours, theirs = on_one_scale(timeline, [*known[-1:], candidate], options)
                if np.array_equal(ours, ticks) and theirs[1] - theirs[0] == stride:
                    known.append(candidate)
                    yield candidate
                    break
        else:
            break
    raise DataError(
        f"The period after {known[-1]!r} cannot be spelled as '{own.name}' is. Make that column dates such "
        "as 2024-01-31, or whole numbers."
    )


def _later_dates(dates: pl.Series, timeline: Timeline) -> Iterator[datetime]:
    last = dates.tail(1)
    size, unit = (1, None) if "observed" in timeline.step else _step_of(timeline)
    at_month_end = unit in ("month", "quarter", "year") and (dates == dates.dt.month_end()).all()
    for steps in count(int(size), int(size)):
        if unit == "business day":
            is_open = [day + 1 in set(dates.dt.weekday()) for day in range(7)]
            yield last.dt.add_business_days(steps, week_mask=is_open)[0]
        elif unit is None:
            yield last[0] + steps * dates.diff().drop_nulls().mode().sort()[0]
        else:
            moved = last.dt.offset_by(f"{steps}{_OFFSETS[unit]}")
            yield (moved.dt.month_end() if at_month_end else moved)[0]


def _step_of(timeline: Timeline) -> tuple[float, str | None]:
    try:
        size, unit = parse_step(timeline.step)
    except ValueError:
        return 1, None
    return (size, unit) if unit else (1, None)


def _successors(known: list[str], timeline: Timeline) -> Iterator[str]:
    """Spellings that may follow the last, as on an odometer. The calendar then says which one does."""
    last = known[-1]
    pieces = re.split(r"(\d+)", last)
    if len(pieces) == 3 and len(pieces[1]) in (5, 6):
        # A year and its period, run together.
        pieces[1:2] = pieces[1][:4], "", pieces[1][4:]
    fields = range(1, len(pieces), 2)
    is_padded = len(set(map(len, timeline.labels))) == 1

    def spelled(changes: dict[int, int]) -> str:
        return "".join(
            str(changes[place]).zfill(len(piece) * is_padded) if place in changes else piece
            for place, piece in enumerate(pieces)
        )

    # Labels in which one number goes up and another starts again, each with the value that ended.
    carried = {
        spelled({place: int(pieces[place]) + 1, other: 1}): int(pieces[other])
        for place, other in permutations(fields, 2)
    }
    # After month 12 or week 52 the new year goes first, since the calendar would also accept a 13 or a 53.
    yield from (label for label, ended in carried.items() if ended in (12, 52))
    with suppress(ValueError):
        yield f"{float(last) + np.diff([float(each) for each in timeline.labels]).min():.12g}"
    yield from (spelled({place: int(pieces[place]) + 1}) for place in fields)
    yield from carried
