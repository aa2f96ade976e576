"""Run `data.aggregate`: turn sale lines into one row for each unit and period.

`Aggregated` offers the result as a source. Lines are partitioned by their keys if they do not fit in memory,
each line that is left out is counted, and `Filler` adds the periods in which a unit has no line.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import CalendarOptions
from orthopanel.config.models import Data
from orthopanel.data.calendar import build_calendar
from orthopanel.data.calendar.zones import ZoneCheck
from orthopanel.data.checks.sample import RowsToCheck
from orthopanel.data.expressions.conversions import as_dates
from orthopanel.data.prepare.filling import Filler, fill_values, stray_warnings
from orthopanel.data.prepare.grouping import PERIOD, LineGrouping, every_period, parse_measure, part_periods
from orthopanel.data.prepare.joining import LINE, main_table, numbered_batches
from orthopanel.data.prepare.overlaps import OverlapCheck
from orthopanel.data.prepare.partitions import WorkingMemory
from orthopanel.data.rows import RowSource, column_in, read_ahead
from orthopanel.data.sources import Source, match_column
from orthopanel.errors import ConfigError, DataError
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
    warnings: list[Notice]
    # Some units' lines as they were read, for the checks on prices.
    line_sample: pl.DataFrame


class LinePass:
    """One pass over the lines, which keeps what `grouping` needs of them and shows them to the checks."""

    def __init__(self, lines: RowSource, grouping: LineGrouping, calendar: CalendarOptions) -> None:
        self._lines, self._grouping, self._calendar = lines, grouping, calendar
        self.dropped: Counter[str] = Counter()
        self.days = pl.DataFrame(schema={"day": pl.Date, "lines": pl.Int64})
        self.sample = RowsToCheck(list(grouping.unit.values()), lines.rows)
        timestamp, main = grouping.timestamp, main_table(lines)
        self._zone = timestamp and ZoneCheck(grouping.time or "", calendar, timestamp.evaluate)
        self._overlap = OverlapCheck(main.files) if isinstance(main, Source) and len(main.files) > 1 else None

    def kept(self, rows: int) -> Iterator[pl.DataFrame]:
        grouping, numbers = self._grouping, [LINE] if self._overlap else []
        sums = [grouping.slot_of[each.text] for each in grouping.summaries if each.function == "sum"]
        for batch in read_ahead(numbered_batches(self._lines, [*grouping.columns_read, *numbers], rows)):
            self.sample.add(batch.drop(numbers))
            kept, stamps = grouping.kept(batch, self.dropped)
            if self._zone and stamps is not None:
                self._zone.add(batch)
                days = as_dates(stamps).alias("day").value_counts(name="lines")
                self.days = pl.concat([self.days, days], how="vertical_relaxed").group_by("day").sum()
            if self._overlap:
                times = kept.get_column(PERIOD, default=pl.repeat("", kept.height, eager=True))
                self._overlap.add(kept, times if stamps is None else stamps, kept[sums[0]] if sums else None)
            yield kept.drop(numbers)

    def warnings(self) -> list[Notice]:
        """Once the pass is over. It may refuse."""
        settings, found = self._grouping.settings, []
        if self._zone:
            # A few hours are little of a month.
            self._zone.report(
                self._lines.notes, f"each {settings.period} is cut", settings.period in ("day", "week")
            )
        if settings.fill:
            found += stray_warnings(self.days, self._grouping.time or "")
        if self._overlap:
            found += self._overlap.warnings(lambda times: _in_order(times, self._grouping, self._calendar))
        return found


def aggregate_lines(
    lines: RowSource,
    grouping: LineGrouping,
    fill: dict[str, pl.Series],
    calendar: CalendarOptions,
    memory: WorkingMemory,
) -> Aggregation:
    settings, part_rows = grouping.settings, memory.rows_in_a_part(grouping.no_lines.dtypes)
    count = -(-lines.rows // part_rows) if memory.spill else 1
    read = LinePass(lines, grouping, calendar)
    kept = read.kept(min(part_rows, _MOST_BATCH_ROWS))
    pending = list(memory.partition(kept, list(grouping.keys), count).values())
    dropped, warnings = read.dropped, read.warnings() if pending else []
    partial = part_periods(read.days["day"], settings) if read.days.height else {}
    oddities: Counter[tuple[str, str]] = Counter()
    periods: list[pl.Series] = []
    made = 0

    def grouped_rows() -> Iterator[pl.DataFrame]:
        nonlocal made
        for part in read_ahead(pending.pop(0).load() for _ in range(len(pending))):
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
        parts = list(memory.partition(grouped_rows(), list(grouping.unit), count).values())
    else:
        parts = [memory.keep(rows, count > 1) for rows in grouped_rows()]
    reasons = dict((+dropped).most_common())
    if not made:
        fates = "; ".join(f"{number:,} {reason}" for reason, number in reasons.items())
        raise DataError(f"No lines are left of the {lines.rows:,} in {lines.name}: {fates or 'it is empty'}.")
    notes = [*_part_notes(partial, grouping), *_oddity_notes(+oddities)]
    if not settings.fill:
        return Aggregation(parts, reasons, made, 0, notes, warnings, read.sample.rows)
    seen = pl.concat(periods).unique().alias(grouping.time or "")
    are_totals = made == lines.rows - dropped.total()
    filler = Filler(grouping, fill, _all_periods(seen, grouping, calendar), seen, parts, are_totals)
    filled, total = [], 0
    while parts:
        for rows in filler.fill(parts.pop(0).load(), part_rows):
            total += rows.height
            filled.append(memory.keep(rows, count > 1 or total > part_rows))
    if total > made:
        notes.append(filler.note(total - made))
    filler.stock_outs.report(total, notes, warnings)
    return Aggregation(filled, reasons, made, total - made, notes, warnings, read.sample.rows)


def _all_periods(seen: pl.Series, grouping: LineGrouping, calendar: CalendarOptions) -> pl.Series:
    """Without dates, only the periods in which some unit has a line can be named."""
    if grouping.settings.period:
        seen = seen.sort()
        return every_period(seen[0], seen[-1], grouping.settings)
    return _in_order(seen, grouping, calendar)


def _in_order(times: pl.Series, grouping: LineGrouping, calendar: CalendarOptions) -> pl.Series:
    if grouping.settings.period or not grouping.time:
        return times.sort()
    periods = build_calendar(
        times.alias(grouping.time), calendar.model_copy(update={"step": "observed"})
    ).periods
    return times.gather(periods.arg_sort(nulls_last=True))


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


class Aggregated:
    """It offers every column of the lines, and carries those that are asked for.

    The lines are read when a row is first needed. Asking for another column after that reads them again.
    """

    def __init__(self, lines: RowSource, data: Data, memory: WorkingMemory) -> None:
        assert data.aggregate is not None
        self.lines, self.name, self.notes = lines, lines.name, lines.notes
        self._data, self._memory = data, memory
        self._measures = [parse_measure(name, text) for name, text in data.aggregate.columns.items()]
        self._made = list(data.aggregate.columns)
        keys = [column_in(lines, name, "data.unit", data.derive) for name in data.unit]
        keys += [column_in(lines, data.time, "data.time", data.derive)] if data.time else []
        for name in self._made:
            if match_column(name, keys):
                raise ConfigError(
                    f"data.aggregate.columns: '{name}' is the unit or the time. Choose another name."
                )
        self.columns = list(dict.fromkeys([*keys, *self._made, *lines.columns]))
        self._carried: list[str] = []
        self._names: list[str] = []
        lines.declare(labels=keys)

    def carry(self, columns: Iterable[str], names: Iterable[str] = ()) -> None:
        """Says which columns will be read. Those that hold `names` may differ between a period's lines."""
        self._names += (new_names := self._unknown(names))
        self._carried += (new := self._unknown(columns))
        if new or new_names:
            self._forget()

    @property
    def summed(self) -> list[str]:
        """The lines' columns that the new ones are made from."""
        return [
            name for each in self._measures for summary in each.summaries for name in summary.argument.inputs
        ]

    @property
    def rows(self) -> int:
        return self.aggregation.rows_with_lines + self.aggregation.rows_filled

    @property
    def schema(self) -> dict[str, pl.DataType]:
        return self.lines.schema | self._no_rows.schema

    def declare(self, *, labels: Iterable[str] = (), numbers: Iterable[str] = ()) -> None:
        before = dict(self.lines.schema)
        self.lines.declare(labels=self._of_lines(labels), numbers=self._of_lines(numbers))
        if self.lines.schema != before:
            self._forget()

    def codes_of(self, column: str) -> dict[str, int | float] | None:
        return None if column in self._made else self.lines.codes_of(column)

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.concat(self._parts(columns), rechunk=False)

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return (batch for part in self._parts(columns) for batch in part.iter_slices(rows))

    def head(self, rows: int, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """By default, of the columns that are made or carried."""
        columns = self._no_rows.columns if columns is None else columns
        self.carry(columns)
        frame = pl.DataFrame([self._no_rows.get_column(name) for name in dict.fromkeys(columns)])
        parts = self._parts(columns) if rows else iter(())
        while frame.height < rows and (part := next(parts, None)) is not None:
            frame = pl.concat([frame, part.head(rows - frame.height)])
        return frame

    def each_alone(self, lines: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
        """The row that each line would make if alone in its period; and the places of those that count."""
        kept, _ = self._grouping.kept(lines.with_row_index(LINE), Counter())
        return self._named(self._grouping.grouped(kept), list(self._grouping.slots)), kept[LINE]

    @cached_property
    def aggregation(self) -> Aggregation:
        fill = fill_values(self._grouping, self.columns)
        return aggregate_lines(self.lines, self._grouping, fill, self._data.calendar, self._memory)

    @cached_property
    def _grouping(self) -> LineGrouping:
        return LineGrouping(self.lines, self._data, self._measures, self._carried, self._names)

    @cached_property
    def _no_rows(self) -> pl.DataFrame:
        return self._named(self._grouping.grouped(self._grouping.no_lines), list(self._grouping.slots))

    def _parts(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        self.carry(columns)
        return (self._named(part.load(), columns) for part in self.aggregation.parts)

    def _named(self, rows: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        slots = self._grouping.slots
        return pl.DataFrame({name: rows[slots[name]] for name in columns})

    def _of_lines(self, columns: Iterable[str]) -> list[str]:
        return [name for name in dict.fromkeys(columns) if name not in self._made]

    def _unknown(self, columns: Iterable[str]) -> list[str]:
        known = {*self._carried, *self._names, *self.columns[: len(self._data.unit) + bool(self._data.time)]}
        return [name for name in self._of_lines(columns) if name not in known]

    def _forget(self) -> None:
        for cached in ("_grouping", "_no_rows", "aggregation"):
            vars(self).pop(cached, None)
