"""What each column of a file looks like, from a sample that fits in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import and_

import polars as pl

from orthopanel.data.sources import Source
from orthopanel.starter.vocabulary import words

SAMPLE_CELLS = 10_000_000
_BATCH_ROWS = 250_000


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    values: pl.Series

    @cached_property
    def words(self) -> list[str]:
        return words(self.name)

    @cached_property
    def levels(self) -> pl.Series:
        return self.values.drop_nulls().unique()

    @property
    def is_number(self) -> bool:
        return self.values.dtype.is_numeric() or self.values.dtype == pl.Boolean

    @property
    def is_text(self) -> bool:
        return self.values.dtype in (pl.String, pl.Categorical, pl.Enum)

    @property
    def is_whole(self) -> bool:
        """Stata and Excel keep whole numbers as floats."""
        dtype = self.values.dtype
        return dtype.is_integer() or (dtype.is_float() and (self.levels.drop_nans() % 1 == 0).all())

    @property
    def varies(self) -> bool:
        return len(self.levels) > 1

    def is_called(self, vocabulary: frozenset[str]) -> bool:
        """A single letter counts only as the whole name, or after log."""
        alone = len(self.words) == 1 or self.words[:-1] in (["log"], ["ln"])
        return any(word in vocabulary and (len(word) > 1 or alone) for word in self.words)


def sample_columns(source: Source, keep_whole: str | None = None) -> dict[str, Column]:
    """Every row of a small file. Of a large one, the rows of some values of `keep_whole`, or every nth."""
    empty = source.head(0)
    names = [name for name, dtype in empty.schema.items() if not dtype.is_nested() and dtype != pl.Null]
    stride = -(-source.rows * len(names) // SAMPLE_CELLS)
    if stride <= 1:
        frame = source.read(names)
    else:
        wanted = None if keep_whole is None else _spread_values(source, keep_whole, stride)
        frame = pl.concat(
            batch.gather_every(stride)
            if wanted is None
            else batch.filter(batch[wanted.name].is_in(wanted.implode()))
            for batch in source.batches(names, _BATCH_ROWS)
        )
    return {name: Column(name, frame.get_column(name).alias("value")) for name in names}


def is_sampled(source: Source, columns: dict[str, Column]) -> bool:
    return any(len(column.values) < source.rows for column in columns.values())


def distinct_values(source: Source, name: str) -> pl.Series:
    batches = source.batches([name], _BATCH_ROWS)
    return pl.concat(batch.to_series().unique() for batch in batches).unique().drop_nulls().sort()


def distinct_rows(columns: list[Column]) -> int:
    return pl.DataFrame({str(place): column.values for place, column in enumerate(columns)}).n_unique()


def with_keys(keys: list[Column], others: Sequence[Column] = ()) -> list[Column]:
    """All these columns, less the rows that lack a key, which a run drops."""
    present = reduce(and_, (key.values.is_not_null() for key in keys))
    return [Column(column.name, column.values.filter(present)) for column in (*keys, *others)]


def _spread_values(source: Source, name: str, stride: int) -> pl.Series:
    values = distinct_values(source, name)
    # Units show only by recurring, so a few periods are kept however large they are.
    return values.gather_every(max(1, min(stride, len(values) // 3)))
