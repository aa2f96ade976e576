"""Row expressions in Polars SQL: what they read, whether they are allowed, and their values."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import polars as pl

from orthopanel.data.sources.numbers import as_numbers, stray_text
from orthopanel.errors import ConfigError, DataError

_TOKEN = re.compile(
    r"""(?P<text>'(?:[^']|'')*')
      | (?P<quoted>"(?:[^"]|"")*"|`[^`]*`)
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w))
      | (?P<word>\w+)(?P<call>\s*\()?
      | (?P<mark>--|/\*|::|\S)""",
    re.VERBOSE,
)
_QUERY_WORDS = {"select", "union", "intersect", "except", "join", "exists", "over"}
_QUERY_OPENERS = {"table", "values", "with", "from"}
_GRAMMAR = {
    *("and", "or", "not", "xor", "in", "is", "null", "true", "false", "between", "like", "ilike"),
    *("case", "when", "then", "else", "end", "as", "from", "for", "distinct", "escape"),
    *("both", "leading", "trailing", "regexp", "rlike", "unknown"),
}
_TYPE_SUFFIXES = {"precision", "unsigned", "varying"}
_MOST_NESTING = 100
_MOST_TOKENS = 4_000
_POLARS_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


@dataclass(frozen=True)
class Expression:
    key: str
    text: str
    inputs: list[str]

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        columns = [_widened(frame.get_column(name)) for name in self.inputs]
        try:
            return self._run(columns, frame.height)
        except _POLARS_FAILURES as failure:
            cause = str(failure).strip().splitlines()[0]
        return self._run_with_text_as_numbers(columns, frame.height, cause)

    def _run(self, columns: list[pl.Series], height: int) -> pl.Series:
        rows = pl.DataFrame(columns or [pl.zeros(height, pl.Int8, eager=True)])
        query = f'SELECT ({self.text}) AS "value" FROM "rows"'
        values = pl.SQLContext(rows=rows).execute(query).collect(engine="in-memory").to_series()
        if len(values) == 1 and not columns:
            return values.new_from_index(0, height)
        if len(values) != height:
            raise ConfigError(f"{self.key}: '{self.text}' does not give one value for each row.")
        return values

    def _run_with_text_as_numbers(self, columns: list[pl.Series], height: int, cause: str) -> pl.Series:
        """An expression that fails on text may be meant for numbers that are stored as text."""
        converted: list[pl.Series] = []
        refusals = []
        for column in columns:
            if column.dtype == pl.String:
                try:
                    column = as_numbers(column, self.key)
                except DataError as refusal:
                    if stray_text(column) is not None:
                        raise
                    refusals.append((len(converted), refusal))
            converted.append(column)
        try:
            return self._run(converted, height)
        except _POLARS_FAILURES:
            pass
        for position, reason in refusals:
            if self._works_on_numbers(converted, position):
                raise reason
        error = DataError if "conversion from" in cause else ConfigError
        raise error(f"{self.key}: cannot evaluate '{self.text}': {cause}")

    def _works_on_numbers(self, columns: list[pl.Series], position: int) -> bool:
        trial = [column.clear(1) for column in columns]
        trial[position] = pl.Series(trial[position].name, [1.0])
        try:
            self._run(trial, 1)
        except _POLARS_FAILURES:
            return False
        return True


def parse_expression(key: str, text: str, is_column: Callable[[str], bool]) -> Expression:
    """Refuse anything but a row expression, and list the names it reads as columns."""
    tokens = list(_TOKEN.finditer(text))
    if len(tokens) > _MOST_TOKENS:
        raise ConfigError(f"{key}: the expression is longer than the limit of {_MOST_TOKENS:,} words.")
    inputs: list[str] = []
    depth, previous = 0, "("
    for position, token in enumerate(tokens):
        following = tokens[position + 1] if position + 1 < len(tokens) else None
        word = (token["word"] or "").lower()
        opens_query = word in _QUERY_OPENERS and previous.endswith("(") and not is_column(token["word"])
        if word in _QUERY_WORDS or opens_query:
            raise ConfigError(
                f"{key}: '{text}' holds a subquery or window ({word.upper()}). Only row expressions are "
                "allowed. If that is a column's name, put it in double quotes."
            )
        if token["mark"] in (";", "--", "/*", "'", '"', "`", "$", "\\"):
            raise ConfigError(f"{key}: unexpected {token['mark']} in '{text}'.")
        depth += bool(token["call"]) + (token["mark"] == "(") - (token["mark"] == ")")
        if not 0 <= depth <= _MOST_NESTING:
            break
        if token["call"]:
            if word not in _GRAMMAR and _spans_rows(word):
                raise ConfigError(
                    f"{key}: {word}() in '{text}' is not a function of one row. "
                    "Use data.lags, data.unit_means or data.others_mean to look at other rows."
                )
        elif token["quoted"]:
            inputs.append(token["quoted"][1:-1].replace('""', '"'))
        elif word and not _is_syntax(word, previous, following):
            inputs.append(token["word"])
        previous = token[0].lower()
    if depth != 0:
        raise ConfigError(f"{key}: the parentheses in '{text}' do not match, or nest too deeply.")
    return Expression(key, text, list(dict.fromkeys(inputs)))


def _is_syntax(word: str, previous: str, following: re.Match[str] | None) -> bool:
    """Whether a bare word is a keyword, a type, a date part, or the DATE of DATE '2020-01-01'."""
    return (
        word in _GRAMMAR
        or previous in ("as", "::", ".")
        or (word in _TYPE_SUFFIXES and previous.isidentifier() and previous not in _GRAMMAR)
        or (previous.startswith("extract") and previous.endswith("("))
        or (following is not None and following["text"] is not None)
    )


@cache
def _spans_rows(function: str) -> bool:
    """Ask Polars, so that the answer stays right as it gains functions."""
    if function == "columns":
        return True
    for arguments in ("x", "x, y", "x, 0.5", "x, ','", ""):
        for dtype in (pl.Float64, pl.String, pl.Datetime):
            schema = {"x": dtype, "y": dtype}
            try:
                meta = pl.sql_expr(f"{function}({arguments})").meta
                keeps_rows = not meta.root_names() or meta.is_length_preserving(schema=schema)
                return not (meta.is_row_separable(schema=schema) and keeps_rows)
            except _POLARS_FAILURES:
                continue
    return False


def _widened(column: pl.Series) -> pl.Series:
    """Narrow types would wrap around or round in arithmetic."""
    dtype = column.dtype
    if dtype.is_float() or dtype == pl.Null:
        return column.cast(pl.Float64)
    if dtype.is_integer():
        return column.cast(pl.Int128 if dtype in (pl.UInt64, pl.Int128) else pl.Int64)
    return column.cast(pl.String) if isinstance(dtype, pl.Categorical | pl.Enum) else column
