"""A typed expression as a `Program`, a list of steps that each turn some columns into one.

`Terms` builds the program. Each part of the expression is a `TypedTerm`, which knows its type and the step
that computes it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import Any, TypeVar

import polars as pl

from orthopanel.config.expression_syntax import Node, sql_text
from orthopanel.data.expressions.conversions import widened, without_nan
from orthopanel.data.sources.dtypes import is_text

INT64_BOUND = 2**63
# Sums of wider integers still fit in 128 bits, and their products are taken as floats.
_BOUNDS: dict[type, int] = {pl.UInt64: 2**64, pl.Int128: 2**124, pl.UInt128: 2**124}
_SQL_TYPES: dict[type, str] = {
    pl.Boolean: "BOOLEAN",
    pl.Int64: "BIGINT",
    pl.Float64: "DOUBLE",
    pl.Date: "DATE",
}


@dataclass(frozen=True)
class Step:
    # A function of the operands' values, or the name of a column to read.
    operation: Callable[..., pl.Series] | str
    # Places among the earlier steps.
    operands: tuple[int, ...] = ()


@dataclass(frozen=True)
class Program:
    """The last step gives the result. It can be pickled, and so sent to a worker."""

    steps: list[Step]

    @property
    def inputs(self) -> list[str]:
        return [step.operation for step in self.steps if isinstance(step.operation, str)]

    def run(self, frame: pl.DataFrame) -> pl.Series:
        last_use = {operand: place for place, step in enumerate(self.steps) for operand in step.operands}
        values: dict[int, pl.Series] = {}
        for place, step in enumerate(self.steps):
            if isinstance(step.operation, str):
                values[place] = frame.get_column(step.operation).alias("")
                continue
            values[place] = step.operation(*(values[operand] for operand in step.operands)).alias("")
            for operand in set(step.operands):
                if last_use[operand] == place:
                    del values[operand]
        result = values[len(self.steps) - 1]
        return result if self.inputs else result.new_from_index(0, frame.height)


Part = TypeVar("Part", Step, Node)


def leading_to(parts: Sequence[Part], last: int) -> list[Part]:
    """Only those that `last` needs, with their operands numbered anew. Each comes after its operands."""
    needed = {last}
    for place in range(last, -1, -1):
        if place in needed:
            needed.update(parts[place].operands)
    places = {old: new for new, old in enumerate(sorted(needed))}
    return [
        replace(parts[old], operands=tuple(places[each] for each in parts[old].operands)) for old in places
    ]


def _deepest_first(steps: Sequence[Step], last: int) -> list[Step]:
    """As `leading_to`, in an order that holds few columns at once: a step's deepest operand comes first."""
    depths: list[int] = []
    for step in steps:
        depths.append(1 + max((depths[each] for each in step.operands), default=0))
    places, pending = dict[int, int](), [last]
    while pending:
        if waiting := [each for each in steps[pending[-1]].operands if each not in places]:
            pending.append(max(waiting, key=depths.__getitem__))
        else:
            places[pending.pop()] = len(places)
    return [
        replace(steps[old], operands=tuple(places[each] for each in steps[old].operands)) for old in places
    ]


def run_sql(sql: str, *operands: pl.Series) -> pl.Series:
    """`sql` calls its operands a0, a1, …. Without any, it gives one value."""
    rows = pl.DataFrame({f"a{place}": values for place, values in enumerate(operands)} or {"none": [0]})
    query = pl.SQLContext(rows=rows).execute(f'SELECT {sql} AS "value" FROM "rows"')
    values = query.collect(engine="in-memory").to_series()
    if len(values) != rows.height:
        raise pl.exceptions.ShapeError("it does not give one value for each row")
    return values


class Kind(Enum):
    NUMBER = "a number"
    BOOLEAN = "true or false"
    TEXT = "text"
    DATE = "a date"
    DURATION = "a length of time"
    NULL = "missing"
    OTHER = "neither a number, a date nor text"


@dataclass(frozen=True)
class ColumnType:
    dtype: pl.DataType
    # Of a column that is read as its value labels: the number that each label stands for.
    codes: dict[str, int | float] | None = None
    # Whether `data.calendar` describes it.
    is_time: bool = False
    # Whether it was made from a column in single precision, without arithmetic.
    is_single: bool = False


@dataclass(frozen=True)
class TypedTerm:
    dtype: pl.DataType
    # As it was written, for messages.
    text: str
    # The step that computes it. A constant has `sql` and `value` instead.
    place: int | None = None
    sql: str = ""
    value: Any = None
    # No value of a whole number is larger than this.
    bound: int = INT64_BOUND
    # Set where the term is a column as it stands.
    column: ColumnType | None = None
    may_be_nan: bool = False
    # Whether its values may have been stored in single precision, where 2.99 is 2.99000001.
    is_single: bool = False

    @property
    def is_constant(self) -> bool:
        return self.place is None

    @property
    def is_time(self) -> bool:
        return self.column is not None and self.column.is_time

    @property
    def codes(self) -> dict[str, int | float] | None:
        return self.column.codes if self.column else None

    @property
    def kind(self) -> Kind:
        if self.dtype.is_numeric():
            return Kind.NUMBER
        kinds = {pl.Boolean: Kind.BOOLEAN, pl.Date: Kind.DATE, pl.Datetime: Kind.DATE}
        kinds |= {pl.Duration: Kind.DURATION, pl.Null: Kind.NULL}
        return Kind.TEXT if is_text(self.dtype) else kinds.get(self.dtype.base_type(), Kind.OTHER)


def constant(values: pl.Series, text: str, sql: str = "") -> TypedTerm:
    """From its one value. `sql` spells it if no literal does."""
    values = widened(values)
    value, bound = values[0], INT64_BOUND
    if value is None or (isinstance(value, float) and math.isnan(value)):
        if name := _SQL_TYPES.get(values.dtype.base_type()):
            return TypedTerm(values.dtype, text, sql=f"CAST(NULL AS {name})")
        return TypedTerm(pl.Null(), text, sql="NULL")
    if isinstance(value, bool):
        sql = str(value)
    elif isinstance(value, int):
        bound = abs(value)
        sql = f"({value})" if bound < INT64_BOUND else f"CAST('{value}' AS HUGEINT)"
    elif isinstance(value, float):
        # With a bare decimal point it would be a Decimal, which rounds a quotient to six places.
        sql = f"({value:.17e})" if math.isfinite(value) else f"CAST('{value}' AS DOUBLE)"
    elif isinstance(value, str):
        sql = sql_text(value)
    elif values.dtype == pl.Date:
        sql = f"DATE '{value.isoformat()}'"
    elif values.dtype == pl.Datetime and value.tzinfo is None:
        sql = f"TIMESTAMP '{value.isoformat(' ', 'microseconds')}'"
    elif values.dtype == pl.Duration:
        sql = f"({values.dt.total_microseconds()[0]} * INTERVAL '1 microsecond')"
    return TypedTerm(values.dtype, text, sql=sql, value=value, bound=bound)


class Terms:
    """Makes terms. Each operation is tried on columns without rows, which gives its type or its fault."""

    def __init__(self) -> None:
        self._steps: list[Step] = []

    def program(self, term: TypedTerm) -> Program:
        if term.place is None:
            return Program([Step(partial(_computed, term.sql))])
        return Program(_deepest_first(self._steps, term.place))

    def column(self, name: str, column: ColumnType) -> TypedTerm:
        place = self._add(Step(widened, (self._add(Step(name)),)))
        if column.dtype.is_float():
            place = self._add(Step(without_nan, (place,)))
        dtype = widened(pl.Series(dtype=column.dtype)).dtype
        bound = _BOUNDS.get(column.dtype.base_type(), INT64_BOUND)
        is_single = column.is_single or column.dtype == pl.Float32
        return TypedTerm(dtype, name, place, bound=bound, column=column, is_single=is_single)

    def convert(
        self, term: TypedTerm, function: Callable[[pl.Series], pl.Series], bound: int | None = None
    ) -> TypedTerm:
        if term.place is None:
            return constant(function(_computed(term.sql)), term.text)
        dtype = function(pl.Series(dtype=term.dtype)).dtype
        return TypedTerm(
            dtype, term.text, self._add(Step(function, (term.place,))), bound=bound or term.bound
        )

    def compute(
        self,
        template: str,
        operands: Sequence[TypedTerm],
        text: str,
        *,
        keeps_nan: bool = False,
        bound: int | None = None,
    ) -> TypedTerm:
        """NaN counts as missing, but arithmetic `keeps_nan`, so that a dropped row shows its cause."""
        if not keeps_nan:
            operands = [self.convert(term, without_nan) if term.may_be_nan else term for term in operands]
        varying = {term.place: term for term in operands if term.place is not None}
        names = {place: f"a{position}" for position, place in enumerate(varying)}
        sql = template.format(*(term.sql if term.place is None else names[term.place] for term in operands))
        if not varying:
            return constant(_computed(sql), text, f"({sql})")
        dtype = _computed(sql, *(pl.Series(dtype=term.dtype) for term in varying.values())).dtype
        if bound is None:
            bound = max(2**64, *(term.bound for term in operands)) if dtype == pl.Int128 else INT64_BOUND
        place = self._add(Step(partial(_computed, sql), tuple(varying)))
        return TypedTerm(dtype, text, place, bound=bound, may_be_nan=dtype.is_float())

    def _add(self, step: Step) -> int:
        self._steps.append(step)
        return len(self._steps) - 1


def _computed(sql: str, *operands: pl.Series) -> pl.Series:
    return widened(run_sql(sql, *operands))
