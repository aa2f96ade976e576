"""Turns all lines into rows, a part at a time, and counts what becomes of each line."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.reading import CalendarOptions
from orthopanel.data.calendar import build_calendar
from orthopanel.data.prepare.filling import Filler
from orthopanel.data.prepare.grouping import PERIOD, LineGrouping
from orthopanel.data.prepare.partitions import Room
from orthopanel.data.prepare.periods import every_period, part_periods
from orthopanel.data.rows import RowSource, read_ahead
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Spill

IN_PART_PERIOD = "in a part period"
_MOST_BATCH_ROWS = 1_000_000


@dataclass(frozen=True)
class Aggregation:
    parts: list[Spill]
    lines_dropped: dict[str, int]
    rows_with_lines: int
    rows_filled: int
    notes: list[Notice]


def aggregate_lines(
    lines: RowSource,
    grouping: LineGrouping,
    fill: dict[str, pl.Series],
    calendar: CalendarOptions,
    room: Room,
) -> Aggregation:
    settings, part_rows = grouping.settings, room.rows_in_a_part(grouping.no_lines.dtypes)
    count = -(-lines.rows // part_rows) if room.spill else 1
    dropped: Counter[str] = Counter()
    days = pl.Series(dtype=pl.Date)

    def kept_lines() -> Iterator[pl.DataFrame]:
        nonlocal days
        for batch in read_ahead(lines.batches(grouping.columns_read, min(part_rows, _MOST_BATCH_ROWS))):
            kept, of_batch = grouping.kept(batch, dropped)
            days = days if of_batch is None else pl.concat([days, of_batch.unique()]).unique()
            yield kept

    dealt = list(room.deal(kept_lines(), list(grouping.keys), count).values())
    partial = part_periods(days, settings) if len(days) else {}
    oddities: Counter[tuple[str, str]] = Counter()
    periods: list[pl.Series] = []
    made = 0

    def grouped_rows() -> Iterator[pl.DataFrame]:
        nonlocal made
        for part in read_ahead(dealt.pop(0).load() for _ in range(len(dealt))):
            if partial and settings.part_periods == "drop":
                is_partial = part[PERIOD].is_in(list(partial))
                dropped[IN_PART_PERIOD] += int(is_partial.sum())
                part = part.filter(~is_partial)
            oddities.update(_oddities(part, grouping))
            rows = grouping.grouped(part)
            made += rows.height
            if settings.fill:
                periods.append(rows[PERIOD].unique())
            yield rows

    # Filling needs all of a unit's rows together.
    if settings.fill:
        parts = list(room.deal(grouped_rows(), list(grouping.unit), count).values())
    else:
        parts = [_shelved(rows, room, count > 1) for rows in grouped_rows()]
    reasons = dict((+dropped).most_common())
    if not made:
        fates = "; ".join(f"{number:,} {reason}" for reason, number in reasons.items())
        raise DataError(f"No lines are left of the {lines.rows:,} in {lines.name}: {fates or 'it is empty'}.")
    notes = [*_part_notes(partial, grouping), *_oddity_notes(+oddities)]
    if not settings.fill:
        return Aggregation(parts, reasons, made, 0, notes)
    seen = pl.concat(periods).unique().alias(grouping.time or "")
    filler = Filler.of(
        grouping, fill, _all_periods(seen, grouping, calendar), (part.load() for part in parts)
    )
    filled, total = [], 0
    while parts:
        for rows in filler.fill(parts.pop(0).load(), part_rows):
            total += rows.height
            filled.append(_shelved(rows, room, count > 1 or total > part_rows))
    notes.append(filler.note(total - made, len(filler.periods) - len(seen)))
    return Aggregation(filled, reasons, made, total - made, notes)


def _shelved(rows: pl.DataFrame, room: Room, on_disk: bool) -> Spill:
    shelf = room.shelf(on_disk)
    shelf.append(rows)
    return shelf


def _all_periods(seen: pl.Series, grouping: LineGrouping, calendar: CalendarOptions) -> pl.Series:
    """Without dates, only the periods in which some unit has a line can be named."""
    if grouping.settings.period:
        seen = seen.sort()
        return every_period(seen[0], seen[-1], grouping.settings)
    return seen.gather(build_calendar(seen, calendar).periods.arg_sort(nulls_last=True))


def _oddities(lines: pl.DataFrame, grouping: LineGrouping) -> dict[tuple[str, str], int]:
    """The lines that a summary passes over, and those that lower a sum."""
    found = {}
    for summary in grouping.summaries:
        values = lines[grouping.slot_of[summary.text]]
        if not summary.function.startswith("count"):
            found["missing", summary.argument.text] = values.null_count()
        if summary.function == "sum":
            found["negative", summary.argument.text] = int((values < 0).sum())
    return found


def _oddity_notes(oddities: Counter[tuple[str, str]]) -> Iterator[Notice]:
    missing, negative = (
        name_some([f"{text} ({count:,})" for (kind, text), count in oddities.items() if kind == wanted], 8)
        for wanted in ("missing", "negative")
    )
    if missing:
        yield Notice("lines_missing", f"Lines without a value are left out of its sum or average: {missing}.")
    if negative:
        yield Notice(
            "lines_negative",
            f"Negative lines, such as returns, are netted against the others: {negative}. To count sales "
            "alone, leave them out with data.aggregate.where.",
        )


def _part_notes(partial: dict[date, str], grouping: LineGrouping) -> Iterator[Notice]:
    settings = grouping.settings
    fate = "Its sums are too low beside the others."
    if settings.part_periods == "drop":
        fate = "It is left out. To keep it, set data.aggregate.part_periods: keep."
    for start, reason in partial.items():
        yield Notice(
            "part_period", f"The {settings.period} from {start} is covered only in part: {reason}. {fate}"
        )
