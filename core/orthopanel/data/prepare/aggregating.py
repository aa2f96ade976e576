"""Run `data.aggregate`: turn sale lines into one row for each unit and period.

`Aggregated` offers the result as a source. Lines are partitioned by their keys if they do not fit in memory,
each line that is left out is counted, and `Filler` adds the periods in which a unit has no line.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import CalendarOptions
from orthopanel.config.models import Data
from orthopanel.data.calendar import build_calendar
from orthopanel.data.checks.sample import UnitSample
from orthopanel.data.prepare.grouping import (
    LINE,
    PERIOD,
    LineGrouping,
    every_period,
    parse_measure,
    part_periods,
)
from orthopanel.data.prepare.partitions import WorkingMemory
from orthopanel.data.rows import RowSource, column_in, read_ahead
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, DataError, did_you_mean
from orthopanel.runtime.workspace import Spill

_KEY = "data.aggregate.fill"
_RANK = "rank"

IN_PART_PERIOD = "in a part period"
_MOST_BATCH_ROWS = 1_000_000


def fill_values(grouping: LineGrouping, columns: list[str]) -> dict[str, pl.Series]:
    """For each column that has one value in all added rows, that value. `columns` may be named in `fill`."""
    slots, schema = grouping.slots, grouping.grouped(grouping.no_lines).schema
    values = {each.name: each for each in grouping.without_lines() if not each.has_nulls()}
    for stated, value in grouping.settings.fill.items():
        name = match_column(stated, [each for each in columns if each not in grouping.keys.values()])
        if name is None:
            raise ConfigError(
                f"{_KEY}: there is no column '{stated}' to fill.{did_you_mean(stated, columns)}"
            )
        if name in slots and value == "previous":
            values.pop(slots[name], None)
        elif name in slots:
            values[slots[name]] = _as_type(name, value, schema[slots[name]])
    return values


def _as_type(name: str, value: Any, dtype: pl.DataType) -> pl.Series:
    stated = pl.Series([value], dtype=pl.Float64)
    is_number = dtype.is_numeric() or dtype == pl.Boolean
    typed = stated.cast(dtype, strict=False) if is_number else pl.Series([None], dtype=dtype)
    if value is not None and not dtype.is_float() and typed.item() != value:
        raise ConfigError(
            f"{_KEY}: '{name}' holds {dtype} values, and {value:g} is none. Use previous or null."
        )
    return typed


class Filler:
    """Adds rows for the periods in which a unit has no line.

    An added row takes a stated value, or the value that all other units have in that period, as for a
    holiday flag, or else the value in the unit's last period with a line.
    """

    def __init__(
        self, grouping: LineGrouping, values: dict[str, pl.Series], periods: pl.Series, parts: list[Spill]
    ) -> None:
        """`values` come from `fill_values`, `periods` are all in order, and `parts` hold every row so far."""
        self.grouping, self.values, self.periods = grouping, values, periods
        stated = {grouping.slots.get(name) for name in grouping.settings.fill}
        tables: dict[str, list[pl.DataFrame]] = {slot: [] for slot in grouping.carried if slot not in stated}
        for rows in (part.load() for part in parts) if tables else ():
            for slot in list(tables):
                pairs = pl.concat([*tables.pop(slot), rows.select(PERIOD, slot).unique()]).unique()
                if pairs[PERIOD].n_unique() == pairs.height:
                    tables[slot] = [pairs]
        # The columns that vary by period and not by unit: their value in each period.
        self.of_period = {slot: pairs for slot, (pairs,) in tables.items() if pairs[slot].n_unique() > 1}

    def fill(self, rows: pl.DataFrame, most_rows: int) -> Iterator[pl.DataFrame]:
        """`rows` are all those of their units. The result comes in frames of about `most_rows` rows."""
        unit = list(self.grouping.unit)
        ranks = self.periods.to_frame(PERIOD).with_row_index(_RANK)
        rows = rows.join(ranks, on=PERIOD).sort(*unit, _RANK)
        # Each row stands for itself and for the empty periods that follow it.
        continues = pl.all_horizontal(
            pl.lit(True), *(pl.col(slot) == pl.col(slot).shift(-1) for slot in unit)
        )
        gap = pl.col(_RANK).cast(pl.Int64).shift(-1) - pl.col(_RANK)
        rows = rows.with_columns(span=pl.when(continues).then(gap).fill_null(1))
        for piece in rows.with_columns(piece=pl.col("span").cum_sum() // most_rows).partition_by("piece"):
            grown = piece.with_columns(later=pl.int_ranges("span")).explode("later")
            added = grown["later"] > 0
            grown = grown.with_columns(self.periods.gather(grown[_RANK] + grown["later"]).alias(PERIOD))
            changes = {slot: pl.lit(value).first() for slot, value in self.values.items()}
            for slot, table in self.of_period.items():
                changes[slot] = pl.col(PERIOD).replace_strict(
                    table[PERIOD], table[slot], default=pl.col(slot)
                )
            yield grown.with_columns(
                pl.when(added).then(change).otherwise(pl.col(slot)).cast(grown.schema[slot]).alias(slot)
                for slot, change in changes.items()
            ).drop(_RANK, "span", "piece", "later")

    def note(self, added: int, empty_periods: int) -> Notice:
        kinds: dict[str, list[str]] = {}
        for name, slot in self.grouping.slots.items():
            if slot in self.values:
                value = self.values[slot].item()
                kinds.setdefault("missing" if value is None else f"{value:g}", []).append(name)
            elif slot not in self.grouping.keys:
                own = "as in the unit's last period with a line"
                kinds.setdefault("as for other units" if slot in self.of_period else own, []).append(name)
        values = "; ".join(f"{name_some(names, 8)}: {kind}" for kind, names in kinds.items())
        message = f"{added:,} rows were added for periods in which a unit has no line. In them, {values}."
        if empty_periods:
            message += f" In {empty_periods:,} of the periods no unit has a line: check that none is missing."
        return Notice("periods_filled", message)


@dataclass(frozen=True)
class Aggregation:
    parts: list[Spill]
    lines_dropped: dict[str, int]
    rows_with_lines: int
    rows_filled: int
    notes: list[Notice]
    # Some units' lines as they were read, for the checks on prices.
    line_sample: pl.DataFrame


def aggregate_lines(
    lines: RowSource,
    grouping: LineGrouping,
    fill: dict[str, pl.Series],
    calendar: CalendarOptions,
    memory: WorkingMemory,
) -> Aggregation:
    settings, part_rows = grouping.settings, memory.rows_in_a_part(grouping.no_lines.dtypes)
    count = -(-lines.rows // part_rows) if memory.spill else 1
    dropped: Counter[str] = Counter()
    days = pl.Series(dtype=pl.Date)
    sample = UnitSample(list(grouping.unit.values()), lines.rows)

    def kept_lines() -> Iterator[pl.DataFrame]:
        nonlocal days
        for batch in read_ahead(lines.batches(grouping.columns_read, min(part_rows, _MOST_BATCH_ROWS))):
            sample.add(batch)
            kept, of_batch = grouping.kept(batch, dropped)
            days = days if of_batch is None else pl.concat([days, of_batch.unique()]).unique()
            yield kept

    pending = list(memory.partition(kept_lines(), list(grouping.keys), count).values())
    partial = part_periods(days, settings) if len(days) else {}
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
        return Aggregation(parts, reasons, made, 0, notes, sample.rows)
    seen = pl.concat(periods).unique().alias(grouping.time or "")
    filler = Filler(grouping, fill, _all_periods(seen, grouping, calendar), parts)
    filled, total = [], 0
    while parts:
        for rows in filler.fill(parts.pop(0).load(), part_rows):
            total += rows.height
            filled.append(memory.keep(rows, count > 1 or total > part_rows))
    notes.append(filler.note(total - made, len(filler.periods) - len(seen)))
    return Aggregation(filled, reasons, made, total - made, notes, sample.rows)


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
