"""Turn an instrument that is a label, such as the week's supplier, into an indicator for each level."""

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.expression_syntax import sql_column, sql_text
from orthopanel.data.columns.groupings import as_text
from orthopanel.data.columns.recipe import Derive, Recipe
from orthopanel.data.distinct import COUNT, add_counts, count_rows
from orthopanel.data.expressions import parse_expression
from orthopanel.data.rows import RowSource
from orthopanel.data.sources.dtypes import is_text
from orthopanel.data.sources.numbers import stray_text
from orthopanel.data.sources.spellings import is_missing
from orthopanel.data.sources.table import SCAN_ROWS
from orthopanel.errors import ConfigError, DataError

_KEY = "model.instruments"
# Each indicator has a first stage of its own, and many instruments pull the estimate toward least squares.
_MOST_LEVELS = 50


def indicator_steps(
    name: str, dtype: pl.DataType, is_declared: bool, typed: Recipe, source: RowSource
) -> list[Derive]:
    """One for each level but the commonest. There are none if the column holds numbers, or should.

    `is_declared` says that `data.categorical` lists the column.
    """
    if not (is_declared or is_text(dtype)):
        return []
    column = sql_column(name)
    if typed.is_late(name):
        raise ConfigError(
            f"{_KEY}: '{name}' is a label that depends on a lag or a mean. Make an indicator of each level "
            f"but one in data.derive, as in {column} = 'A', and list those."
        )
    levels = _levels(name, typed, source)
    if not is_declared:
        words = levels.str.strip_chars()
        are_numbers = (words.cast(pl.Float64, strict=False).is_not_null() | is_missing(words)).all()
        if are_numbers or stray_text(words):
            return []
    texts = [text or "" for text in as_text(levels)]
    if not 1 < len(texts) <= _MOST_LEVELS:
        raise DataError(
            f"{_KEY}: '{name}' is a label with {len(texts):,} level(s) ({name_some(texts)}). To become "
            f"indicators it needs from 2 to {_MOST_LEVELS}. Check data.where, or make a coarser label in "
            "data.derive."
        )
    is_bare = dtype.is_numeric() or dtype == pl.Boolean
    return [
        Derive(f"{name}={text}", parse_expression(_KEY, f"{column} = {text if is_bare else sql_text(text)}"))
        for text in sorted(texts[1:])
    ]


def _levels(name: str, recipe: Recipe, source: RowSource) -> pl.Series:
    """Among the rows that `data.where` keeps, the commonest first."""
    where = recipe.where if recipe.where and not any(map(recipe.is_late, recipe.where.inputs)) else None
    needed = recipe.only([name, *(where.inputs if where else [])])
    counts = None
    for batch in map(needed.with_early_columns, source.batches(needed.source_reads, SCAN_ROWS)):
        values = (batch.filter(where.evaluate(batch)) if where else batch).get_column(name)
        values = values.cast(pl.String) if is_text(values.dtype) else values
        own = count_rows(values.to_frame("level").fill_nan(None).drop_nulls())
        counts = own if counts is None else add_counts(counts, own)
    assert counts is not None
    return counts.sort(COUNT, "level", descending=[True, False])["level"]
