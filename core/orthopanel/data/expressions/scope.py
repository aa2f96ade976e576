"""The columns that expressions may read, with their types and, on demand, all of their values."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import CalendarOptions
from orthopanel.data.expressions.terms import ColumnType, Program, Step
from orthopanel.data.rows import RowSource
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.data.sources.table import SCAN_ROWS

# Enough to see that a column of words is no column of numbers or dates, which spares a pass over it.
_FIRST_ROWS = 200


class Scope:
    def __init__(self, source: RowSource, reads: Mapping[str, str], calendar: CalendarOptions) -> None:
        """`reads` maps the names in expressions to the source's columns."""
        self.calendar = calendar
        self.columns = {
            name: ColumnType(source.schema[found], source.codes_of(found)) for name, found in reads.items()
        }
        self._source, self._reads = source, dict(reads)
        self._made: list[tuple[str, Program]] = []

    def define(self, name: str, column: ColumnType, program: Program) -> None:
        self.columns[name] = column
        self._made.append((name, program))

    def define_like(self, name: str, other: str) -> None:
        """A column that holds another's values in other rows, as a lag does."""
        self.define(name, self.columns[other], Program([Step(other)]))

    def define_mean(self, name: str, other: str) -> None:
        """A mean over other rows. Where its values are looked at, those of `other` stand in for them."""
        numbers = Program([Step(other), Step(partial(as_numbers, where=name), (0,))])
        self.define(name, ColumnType(pl.Float64()), numbers)

    def mark_time(self, name: str) -> None:
        self.columns[name] = replace(self.columns[name], is_time=True)

    def note(self, notice: Notice) -> None:
        if notice not in self._source.notes:
            self._source.notes.append(notice)

    def values_of(self, program: Program) -> Iterator[pl.Series]:
        """Distinct values: of the first few rows, and then of each batch of all rows."""
        needed, made = set(program.inputs), list[tuple[str, Program]]()
        for name, step in reversed(self._made):
            if name in needed:
                needed = needed - {name} | set(step.inputs)
                made.insert(0, (name, step))
        # A column that is derived from constants alone still needs rows.
        reads = {name: self._reads[name] for name in needed or list(self._reads)[:1]}
        for batch in self._batches(list(dict.fromkeys(reads.values()))):
            frame = pl.DataFrame({name: batch.get_column(found) for name, found in reads.items()})
            for name, step in made:
                frame = frame.with_columns(step.run(frame).alias(name))
            values = program.run(frame)
            values = values.drop_nans() if values.dtype.is_float() else values
            yield values.drop_nulls().unique(maintain_order=True)

    def _batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        yield self._source.head(_FIRST_ROWS, columns)
        if self._source.rows > _FIRST_ROWS:
            yield from self._source.batches(columns, SCAN_ROWS)
