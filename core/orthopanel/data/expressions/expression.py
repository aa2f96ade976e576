"""An expression from the config: the columns that it reads, its type and its values."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from orthopanel.config.expression_syntax import Node, parse
from orthopanel.data.expressions.coercion import Coercion
from orthopanel.data.expressions.conversions import narrowed
from orthopanel.data.expressions.operations import spans_rows, type_node
from orthopanel.data.expressions.scope import Scope
from orthopanel.data.expressions.terms import ColumnType, Kind, Program, TypedTerm
from orthopanel.data.sources.dtypes import POLARS_FAILURES
from orthopanel.errors import ConfigError, DataError

_OTHER_ROWS = "Use data.lags, data.unit_means or data.others_mean to look at other rows."


@dataclass(frozen=True)
class Expression:
    key: str
    text: str
    nodes: list[Node]
    # Both are known once the expression is typed.
    program: Program | None = None
    result: ColumnType | None = None

    @classmethod
    def of(cls, key: str, text: str, nodes: list[Node], advice: str = _OTHER_ROWS) -> "Expression":
        for node in nodes:
            if node.kind == "call" and spans_rows(node.name):
                raise ConfigError(f"{key}: {node.name}() in '{text}' is not a function of one row. {advice}")
        return cls(key, text, nodes)

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(node.name for node in self.nodes if node.kind == "column"))

    def typed(self, scope: Scope, wanted: Kind | None = None) -> "Expression":
        """Checks every operation against the columns' types. Only text is read, to see what it holds."""
        to, terms, columns = Coercion(self.key, self.text, scope), list[TypedTerm](), dict[str, TypedTerm]()
        with self._failures():
            for node in self.nodes:
                if node.kind == "column" and node.name in columns:
                    terms.append(columns[node.name])
                    continue
                terms.append(type_node(to, node, [terms[place] for place in node.operands]))
                if node.kind == "column":
                    columns[node.name] = terms[-1]
            result = terms[-1]
            if wanted is not None:
                coerce = {Kind.BOOLEAN: to.boolean, Kind.NUMBER: to.number, Kind.DATE: to.date}[wanted]
                result = coerce(result)
            if result.kind == Kind.NULL:
                result = to.real(result)
            elif result.dtype == pl.Int128 and not any(map(partial(_is_wide, to), self.nodes, terms)):
                result = to.terms.convert(result, partial(narrowed, f"{self.key}: '{self.text}'"))
        column = ColumnType(result.dtype, result.codes, is_single=result.is_single)
        return replace(self, program=to.terms.program(result), result=column)

    def define(self, name: str, scope: Scope) -> "Expression":
        """Types it, and lets later expressions read it as `name`."""
        typed = self.typed(scope)
        assert typed.program is not None and typed.result is not None
        scope.define(name, typed.result, typed.program)
        return typed

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        assert self.program is not None, "an expression is typed before it is evaluated"
        with self._failures():
            return self.program.run(frame)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except POLARS_FAILURES as failure:
            cause = str(failure).strip().splitlines()[0]
            error = DataError if "conversion from" in cause else ConfigError
            raise error(f"{self.key}: cannot evaluate '{self.text}': {cause}") from None


def parse_expression(key: str, text: str) -> Expression:
    """Refuses anything but an expression of one row."""
    return Expression.of(key, text, parse(key, text))


def column_expression(key: str, name: str) -> Expression:
    return Expression(key, name, [Node("column", name, (), "", name)])


def _is_wide(to: Coercion, node: Node, term: TypedTerm) -> bool:
    """Whether a column or a cast gives integers past 64 bits, so that a result may hold them too."""
    if node.kind not in ("column", "cast", "try_cast"):
        return False
    found = to.numbers_in(term) if term.kind == Kind.TEXT else None
    return term.dtype == pl.Int128 or bool(found and (found.largest_whole or 0) >= term.bound)
