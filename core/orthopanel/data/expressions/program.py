"""A typed expression, as steps that each turn some columns into one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import polars as pl

from orthopanel.data.expressions.syntax import Node

POLARS_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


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


def run_sql(sql: str, *operands: pl.Series) -> pl.Series:
    """`sql` calls its operands a0, a1, …. Without any, it gives one value."""
    rows = pl.DataFrame({f"a{place}": values for place, values in enumerate(operands)} or {"none": [0]})
    query = pl.SQLContext(rows=rows).execute(f'SELECT {sql} AS "value" FROM "rows"')
    values = query.collect(engine="in-memory").to_series()
    if len(values) != rows.height:
        raise pl.exceptions.ShapeError("it does not give one value for each row")
    return values
