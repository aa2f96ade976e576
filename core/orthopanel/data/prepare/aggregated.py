"""A source of sale lines, seen as one row for each unit and period."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import polars as pl

from orthopanel.config.models import Data
from orthopanel.data.prepare.aggregating import Aggregation, aggregate_lines
from orthopanel.data.prepare.filling import fill_values
from orthopanel.data.prepare.grouping import LineGrouping
from orthopanel.data.prepare.measures import parse_measure
from orthopanel.data.prepare.names import column_in
from orthopanel.data.prepare.partitions import Room
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError


class Aggregated:
    """It offers every column of the lines, and carries those that are asked for.

    The lines are read when a row is first needed. Asking for another column after that reads them again.
    """

    def __init__(self, lines: RowSource, data: Data, room: Room) -> None:
        assert data.aggregate is not None
        self.lines, self.name, self.notes = lines, lines.name, lines.notes
        self._data, self._room = data, room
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

    @cached_property
    def aggregation(self) -> Aggregation:
        fill = fill_values(self._grouping, self.columns)
        return aggregate_lines(self.lines, self._grouping, fill, self._data.calendar, self._room)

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
