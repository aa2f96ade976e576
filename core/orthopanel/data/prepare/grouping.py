"""The typed plan of `data.aggregate`: what to keep of each line, and how lines become rows."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import polars as pl

from orthopanel.config.models import Data
from orthopanel.data.expressions import (
    ColumnType,
    Expression,
    Kind,
    Scope,
    column_expression,
    parse_expression,
)
from orthopanel.data.expressions.conversions import as_dates, without_nan
from orthopanel.data.prepare.join_index import describe_key
from orthopanel.data.prepare.measures import MOMENT, Measure
from orthopanel.data.prepare.names import column_in
from orthopanel.data.prepare.periods import period_starts
from orthopanel.data.rows import RowSource
from orthopanel.errors import DataError

PERIOD = "period"
EXCLUDED = "excluded by data.aggregate.where"
_KEY = "data.aggregate"


class LineGrouping:
    """Between `kept` and `named`, columns have names of our own, which Polars cannot take for patterns."""

    def __init__(
        self,
        lines: RowSource,
        data: Data,
        measures: list[Measure],
        carried: Sequence[str],
        names: Sequence[str],
    ) -> None:
        """`carried` columns must be constant in each group. Of those that hold `names`, any value will do."""
        assert data.aggregate is not None
        self.settings, self.measures = data.aggregate, measures
        self.unit = {
            f"unit{n}": column_in(lines, name, "data.unit", data.derive) for n, name in enumerate(data.unit)
        }
        self.time = column_in(lines, data.time, "data.time", data.derive) if data.time else None
        self.keys = self.unit | ({PERIOD: self.time} if self.time else {})
        summaries = list({each.text: each for measure in measures for each in measure.summaries}.values())
        self._outer_reads = _outer_reads(lines, measures)
        wanted = [*carried, *self._outer_reads.values(), *names]
        self.carried = {
            f"carried{n}": name
            for n, name in enumerate(dict.fromkeys(wanted))
            if name not in self.keys.values()
        }
        self._unchecked = set(names) - set(carried)
        where = parse_expression(f"{_KEY}.where", self.settings.where) if self.settings.where else None
        self._reads = {name: name for name in (*self.keys.values(), *self.carried.values())}
        for expression in [*([where] if where else []), *(each.argument for each in summaries)]:
            self._reads |= {
                name: column_in(lines, name, expression.key, data.derive) for name in expression.inputs
            }
        scope = Scope(lines, self._reads, data.calendar)
        for name, found in self._reads.items():
            if found == self.time:
                scope.mark_time(name)
        self._where = where and where.typed(scope, Kind.TRUTH)
        self._moment = None
        if self.time and self.settings.period:
            self._moment = column_expression(f"{_KEY}.period", self.time).typed(scope, Kind.MOMENT)
        self._ordered = self._moment is not None and any(each.needs_order for each in summaries)
        self.summaries = [
            replace(each, argument=each.argument.typed(scope, each.needs)) for each in summaries
        ]
        # One column serves every summary of the same values.
        distinct = {(each.argument.text, each.needs): each.argument for each in self.summaries}
        self.arguments = {f"argument{n}": argument for n, argument in enumerate(distinct.values())}
        slots = dict(zip(distinct, self.arguments, strict=True))
        self.slot_of = {each.text: slots[each.argument.text, each.needs] for each in self.summaries}
        self.no_lines = self.kept(lines.head(0, self.columns_read), Counter())[0]
        self._typed_measures = self._type_measures(scope)

    @property
    def columns_read(self) -> list[str]:
        return list(dict.fromkeys(self._reads.values()))

    def kept(self, batch: pl.DataFrame, dropped: Counter[str]) -> tuple[pl.DataFrame, pl.Series | None]:
        """What is needed of the lines that count, and their days. The other lines are added to `dropped`."""
        frame = pl.DataFrame({name: batch.get_column(found) for name, found in self._reads.items()})
        if self._where is not None:
            chosen = self._where.evaluate(frame)
            dropped[f"missing value ({_KEY}.where)"] += chosen.null_count()
            dropped[EXCLUDED] += int((~chosen).sum())
            frame = frame.filter(chosen)
        columns = {slot: frame.get_column(name) for slot, name in (self.keys | self.carried).items()}
        columns |= {slot: argument.evaluate(frame) for slot, argument in self.arguments.items()}
        if self._moment is not None:
            moments = self._moment.evaluate(frame)
            columns |= {PERIOD: as_dates(moments)} | ({MOMENT: moments} if self._ordered else {})
        kept = pl.DataFrame(
            {slot: without_nan(each) if each.dtype.is_float() else each for slot, each in columns.items()}
        )
        for slot, name in self.keys.items():
            if missing := kept[slot].null_count():
                dropped[f"missing {'time' if slot == PERIOD else 'unit'} ({name})"] += missing
                kept = kept.drop_nulls(slot)
        if self._moment is None:
            return kept, None
        return kept.with_columns(period_starts(kept[PERIOD], self.settings)), kept[PERIOD]

    def grouped(self, lines: pl.DataFrame) -> pl.DataFrame:
        """One row for each unit and period, from all of their lines."""
        groups = self._summarised(lines)
        for slot, name in self.carried.items():
            if name not in self._unchecked and (varies := groups[f"{slot} varies"]).any():
                raise self._not_constant(lines, groups.filter(varies).head(1), slot)
        return groups.select(*self.keys, *self.carried).hstack(self.measured(groups))

    def measured(self, groups: pl.DataFrame) -> pl.DataFrame:
        """The measures, from the summaries and the carried columns."""
        slots = {name: slot for slot, name in (self.keys | self.carried).items()}
        columns = {name: groups[slots[found]] for name, found in self._outer_reads.items()}
        columns |= {each.text: groups[f"summary{n}"] for n, each in enumerate(self.summaries)}
        made = {}
        for n, (measure, expression) in enumerate(zip(self.measures, self._typed_measures, strict=True)):
            made[f"measure{n}"] = columns[measure.name] = expression.evaluate(pl.DataFrame(columns or groups))
        return pl.DataFrame(made)

    def without_lines(self) -> pl.DataFrame:
        """The measures of a period without a line: sums are 0, and a mean or a ratio has no value."""
        empty = self._summarised(self.no_lines).clear(1)
        zeros = (
            pl.col(f"summary{n}").fill_null(0)
            for n, each in enumerate(self.summaries)
            if each.without_lines == 0
        )
        return self.measured(empty.with_columns(zeros)).fill_nan(None)

    @property
    def slots(self) -> dict[str, str]:
        """Each column of the panel, and our own name for it."""
        own = self.keys | self.carried | {f"measure{n}": each.name for n, each in enumerate(self.measures)}
        return {name: slot for slot, name in own.items()}

    def _summarised(self, lines: pl.DataFrame) -> pl.DataFrame:
        parts = [
            each.of(self.slot_of[each.text]).alias(f"summary{n}") for n, each in enumerate(self.summaries)
        ]
        for slot, name in self.carried.items():
            parts.append(pl.col(slot).first(ignore_nulls=name in self._unchecked))
            if name not in self._unchecked:
                hashes = pl.col(f"{slot} hash")
                lines = lines.with_columns(pl.col(slot).hash().alias(f"{slot} hash"))
                parts.append((hashes.min() != hashes.max()).alias(f"{slot} varies"))
        if self._ordered:
            lines = lines.sort(MOMENT, maintain_order=True)
        return lines.group_by(*self.keys, maintain_order=True).agg(parts)

    def _type_measures(self, scope: Scope) -> list[Expression]:
        schema = self._summarised(self.no_lines).schema
        for n, each in enumerate(self.summaries):
            assert each.argument.program is not None
            scope.define(each.text, ColumnType(schema[f"summary{n}"]), each.argument.program)
        for name, found in self._outer_reads.items():
            scope.define_like(name, found)
            if found == self.time:
                scope.columns[name] = ColumnType(schema[PERIOD])
        return [measure.expression.define(measure.name, scope) for measure in self.measures]

    def _not_constant(self, lines: pl.DataFrame, group: pl.DataFrame, slot: str) -> DataError:
        name = self.carried[slot]
        values = (
            lines.join(group, on=list(self.keys), how="semi")[slot].unique(maintain_order=True).to_frame(name)
        )
        where = describe_key(group.select(*self.keys).rename(self.keys), self.keys.values(), 0)
        function = "mean" if values.dtypes[0].is_numeric() else "first"
        return DataError(
            f"{_KEY}: '{name}' differs between the lines of one unit and period: where {where}, there are "
            f"{describe_key(values, [name], 0)} and {describe_key(values, [name], 1)}. Say how to combine it "
            f"under {_KEY}.columns, as in {name}: {function}({sql_name(name)}), or add it to data.unit."
        )


def sql_name(name: str) -> str:
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'


def _outer_reads(lines: RowSource, measures: Iterable[Measure]) -> dict[str, str]:
    """The lines' columns that measures use outside any summary, and their spelling in the source."""
    reads, known = {}, set[str]()
    for measure in measures:
        known |= {each.text for each in measure.summaries}
        for name in measure.expression.inputs:
            if name not in known:
                reads[name] = column_in(lines, name, measure.expression.key)
        known.add(measure.name)
    return reads
