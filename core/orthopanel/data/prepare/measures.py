"""The columns of `data.aggregate`: expressions of lines, inside sums and the like, inside expressions."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from orthopanel.data.expressions import Expression, Kind
from orthopanel.data.expressions.program import leading_to
from orthopanel.data.expressions.syntax import Node, parse
from orthopanel.errors import ConfigError

# The column that puts a period's lines in order of time.
MOMENT = "moment"
_FUNCTIONS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    # Polars would make a sum of missing values 0.
    "sum": lambda values: pl.when(values.count() > 0).then(values.sum()),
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
_ADVICE = "Lines are combined by sum, mean, median, min, max, count, first and last, and these do not nest."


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

    @property
    def needs_order(self) -> bool:
        return self.function in ("first", "last")

    @property
    def without_lines(self) -> int | None:
        return 0 if self.function in ("sum", "count", "count distinct") else None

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
