"""Row expressions in SQL. They are parsed, then typed against a table's columns, then evaluated.

Polars SQL computes each operation, but only after its operands have been given the types that it needs.
Left to itself it would compare a date with a number, or the spellings of two numbers, without a word.
"""

from orthopanel.data.expressions.expression import Expression, column_expression, parse_expression
from orthopanel.data.expressions.scope import Scope
from orthopanel.data.expressions.terms import ColumnType, Kind, Program
from orthopanel.data.expressions.unifying import has_zone, matching_keys, matching_times

__all__ = [
    "ColumnType",
    "Expression",
    "Kind",
    "Program",
    "Scope",
    "column_expression",
    "has_zone",
    "matching_keys",
    "matching_times",
    "parse_expression",
]
