"""Plan `data.aggregate`: what to keep of each line, which period it falls in, and how lines are combined.

A column such as `sum(price * units) / sum(units)` is a `Measure`. It is an expression of summaries, here two
sums, each of which takes an expression of one line.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import polars as pl

from orthopanel.config.expression_syntax import Node, parse, sql_column
from orthopanel.config.inputs import WEEKDAYS, Aggregate
from orthopanel.config.models import Data
from orthopanel.data.expressions import (
    ColumnType,
    Expression,
    Kind,
    Scope,
    column_expression,
    parse_expression,
)
from orthopanel.data.expressions.conversions import (
    CANCELLED_AMOUNT,
    CANCELLED_SHARE,
    as_dates,
    as_written,
    without_nan,
)
from orthopanel.data.expressions.terms import leading_to
from orthopanel.data.prepare.joining import LINE, describe_key
from orthopanel.data.rows import RowSource, column_in
from orthopanel.errors import ConfigError, DataError

# The column that puts a period's lines in order of time.
TIMESTAMP = "timestamp"
# With `fill`, each row's number of lines.
LINE_COUNT = "lines"


def _net(values: pl.Expr) -> pl.Expr:
    """Their sum. It is missing if they all are, and exactly 0 if they cancel."""
    total = values.sum()
    is_left = total.abs() >= (-CANCELLED_SHARE * values.min()).clip(upper_bound=CANCELLED_AMOUNT)
    return pl.when(is_left).then(total).when(~is_left).then(0.0)


_FUNCTIONS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "sum": _net,
    "mean": pl.Expr.mean,
    "median": pl.Expr.median,
    "min": pl.Expr.min,
    "max": pl.Expr.max,
    "count": lambda values: values.count().cast(pl.Int64),
    "count distinct": lambda values: values.drop_nulls().n_unique().cast(pl.Int64),
    "first": lambda values: values.first(ignore_nulls=True),
    "last": lambda values: values.last(ignore_nulls=True),
}
_OF_NUMBERS = ("sum", "mean", "median")
_IN_ORDER = ("first", "last")
_ZERO_WITHOUT_LINES = ("sum", "count", "count distinct")
_ADVICE = "Lines are combined by sum, mean, median, min, max, count, first and last, and these do not nest."

_LENGTHS = {"day": "1d", "week": "1w", "month": "1mo", "quarter": "3mo", "year": "1y"}
# A week that lacks one day falls below this, and a month that starts after a weekend does not.
_WHOLE_SHARE = 0.9

PERIOD = "period"
EXCLUDED = "excluded by data.aggregate.where"
_KEY = "data.aggregate"


@dataclass(frozen=True)
class Summary:
    """One function of a period's lines, such as sum(quantity * price)."""

    # As it was written. It also names the result.
    text: str
    function: str
    argument: Expression

    @property
    def needs(self) -> Kind | None:
        return Kind.NUMBER if self.function in _OF_NUMBERS else None

    def of(self, column: str) -> pl.Expr:
        values = pl.col(column)
        # As floats, sums cannot wrap around.
        return _FUNCTIONS[self.function](values.cast(pl.Float64) if self.needs else values)


@dataclass(frozen=True)
class Measure:
    name: str
    summaries: list[Summary]
    # Of the summaries, of earlier measures, and of columns that are carried along.
    expression: Expression


def parse_measure(name: str, text: str) -> Measure:
    key = f"data.aggregate.columns.{name}"
    nodes = parse(key, text)
    summaries: list[Summary] = []
    outer = list(nodes)
    for place, node in enumerate(nodes):
        function = {"avg": "mean"}.get(node.name, node.name)
        if node.kind != "call" or function not in _FUNCTIONS:
            continue
        function += " distinct" if "(distinct" in node.template else ""
        counts_lines = node.template.endswith("*)") and function == "count"
        if function not in _FUNCTIONS or (len(node.operands) != 1 and not counts_lines):
            raise ConfigError(f"{key}: {node.text} needs one value for each line, as in sum(quantity).")
        inner = parse(key, "true") if counts_lines else leading_to(nodes, node.operands[0])
        summaries.append(Summary(node.text, function, Expression.of(key, inner[-1].text, inner, _ADVICE)))
        outer[place] = Node("column", node.text, (), "", node.text)
    return Measure(name, summaries, Expression.of(key, text, leading_to(outer, len(outer) - 1), _ADVICE))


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


class LineGrouping:
    """The typed plan: `kept` selects from a batch of lines, and `grouped` combines whole groups of them.

    Their results use column names of our own, called slots, which Polars cannot take for patterns.
    """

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
        self._where = where and where.typed(scope, Kind.BOOLEAN)
        self.timestamp = None
        if self.time and self.settings.period:
            self.timestamp = column_expression(f"{_KEY}.period", self.time).typed(scope, Kind.DATE)
        self._ordered = self.timestamp is not None and any(each.function in _IN_ORDER for each in summaries)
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
        """What is needed of the lines that count, and their dates. The other lines are added to `dropped`.

        Lines that come with `LINE` keep it, and `grouped` then leaves each of them alone.
        """
        passed = {name: name for name in [LINE] if name in batch}
        frame = pl.DataFrame({name: batch[found] for name, found in (self._reads | passed).items()})
        if self._where is not None:
            chosen = self._where.evaluate(frame)
            dropped[f"missing value ({_KEY}.where)"] += chosen.null_count()
            dropped[EXCLUDED] += int((~chosen).sum())
            frame = frame.filter(chosen)
        columns = {slot: frame.get_column(name) for slot, name in (self.keys | self.carried | passed).items()}
        columns |= {slot: _values(argument, frame) for slot, argument in self.arguments.items()}
        if self.timestamp is not None:
            columns[PERIOD] = self.timestamp.evaluate(frame)
        kept = pl.DataFrame(
            {slot: without_nan(each) if each.dtype.is_float() else each for slot, each in columns.items()}
        )
        for slot, name in self.keys.items():
            if missing := kept[slot].null_count():
                dropped[f"missing {'time' if slot == PERIOD else 'unit'} ({name})"] += missing
                kept = kept.drop_nulls(slot)
        if self.timestamp is None:
            return kept, None
        stamps = kept[PERIOD]
        ordering = [stamps.alias(TIMESTAMP)] if self._ordered else []
        return kept.with_columns(period_starts(as_dates(stamps), self.settings), *ordering), stamps

    def grouped(self, lines: pl.DataFrame) -> pl.DataFrame:
        """One row for each unit and period, from all of their lines."""
        groups = self._summarised(lines)
        for slot, name in self.carried.items():
            if name not in self._unchecked and (varies := groups[f"{slot} varies"]).any():
                raise self._not_constant(lines, groups.filter(varies).head(1), slot)
        counts = [LINE_COUNT] if self.settings.fill else []
        return groups.select(*self.keys, *self.carried, *counts).hstack(self.measured(groups))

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
            if each.function in _ZERO_WITHOUT_LINES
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
        parts += [pl.len().alias(LINE_COUNT)] if self.settings.fill else []
        for slot, name in self.carried.items():
            parts.append(pl.col(slot).first(ignore_nulls=name in self._unchecked))
            if name not in self._unchecked:
                hashes = pl.col(f"{slot} hash")
                lines = lines.with_columns(pl.col(slot).hash().alias(f"{slot} hash"))
                parts.append((hashes.min() != hashes.max()).alias(f"{slot} varies"))
        if LINE in lines:
            return lines.group_by(*self.keys, LINE, maintain_order=True).agg(parts)
        if self._ordered:
            lines = lines.sort(TIMESTAMP, maintain_order=True)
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
        spelled = name if name.isidentifier() else sql_column(name)
        function = "mean" if values.dtypes[0].is_numeric() else "first"
        return DataError(
            f"{_KEY}: '{name}' differs between the lines of one unit and period: where {where}, there are "
            f"{describe_key(values, [name], 0)} and {describe_key(values, [name], 1)}. Say how to combine it "
            f"under {_KEY}.columns, as in {name}: {function}({spelled}), or add it to data.unit."
        )


def _values(argument: Expression, lines: pl.DataFrame) -> pl.Series:
    """In single precision, neither would a median be 2.99 nor a refund cancel its sales."""
    values = argument.evaluate(lines)
    return as_written(values) if argument.result and argument.result.is_single else values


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
