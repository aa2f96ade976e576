"""Profile each column, by its name and by a sample of its values that fits in memory."""

from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import and_

import numpy as np
import polars as pl

from orthopanel.config.expression_syntax import sql_column
from orthopanel.config.inputs import CalendarOptions
from orthopanel.data import vocabulary as named
from orthopanel.data.expressions import Scope, parse_expression
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import frame_source

SAMPLE_CELLS = 10_000_000
_BATCH_ROWS = 250_000
# Fewer values than this can be consecutive by chance.
_LEAST_ROWS_COUNTED = 20
# Large and odd, so that hashes in another order give another key.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_MEASURES = named.PRICE | named.COST | named.QUANTITY | named.SALES | named.ATTRIBUTE | named.STATISTIC

# SQL has hundreds of reserved words, so only names known to be safe go without quotes.
_BARE_IN_SQL = named.QUANTITY | named.SALES | named.PRICE


@dataclass(frozen=True, eq=False)
class ColumnProfile:
    name: str
    values: pl.Series
    # Set for a column that the file lacks.
    expression: str | None = None

    @classmethod
    def of(cls, values: pl.Series) -> "ColumnProfile":
        """The values are renamed, since Polars takes some names for patterns."""
        return cls(values.name, values.alias("value"))

    @property
    def sql(self) -> str:
        return self.expression or sql_name(self.name)

    @cached_property
    def words(self) -> list[str]:
        return named.words(self.name)

    @cached_property
    def levels(self) -> pl.Series:
        return self.values.drop_nulls().unique()

    @cached_property
    def hashes(self) -> np.ndarray:
        return self.values.hash().to_numpy()

    @cached_property
    def numbers(self) -> pl.Series:
        """As floats, row by row. NaN is missing, as it is in a run."""
        return self.values.cast(pl.Float64, strict=False).fill_nan(None)

    @property
    def is_number(self) -> bool:
        return self.values.dtype.is_numeric() or self.values.dtype == pl.Boolean

    @property
    def is_text(self) -> bool:
        return self.values.dtype in (pl.String, pl.Categorical, pl.Enum)

    @cached_property
    def is_whole(self) -> bool:
        """Stata and Excel keep whole numbers as floats."""
        dtype = self.values.dtype
        return dtype.is_integer() or (dtype.is_float() and (self.levels.drop_nans() % 1 == 0).all())

    @property
    def is_label(self) -> bool:
        """Text, or whole numbers that name things and do not measure them."""
        is_code = self.is_called(named.IDENTIFIER | named.RECEIPT | named.CATEGORY)
        return self.is_text or (is_code and not self.is_called(_MEASURES) and self.is_whole)

    @property
    def varies(self) -> bool:
        return len(self.levels) > 1

    @cached_property
    def numbers_the_rows(self) -> bool:
        """As do R's rownames and a pandas index, whatever they are called."""
        stem = {word for word in self.words if not word.isdigit()} - named.CODE - {"level"}
        if stem and stem <= named.ROW_NUMBER:
            return self.is_text or self.is_whole
        # A CSV's index has no header, and starts again in each part that was appended.
        if self.name == "column_1" and self.is_whole and share(self.numbers.diff() == 1) > 0.8:
            return True
        rows = len(self.values)
        if not self.is_whole or len(self.levels) < max(rows, _LEAST_ROWS_COUNTED):
            return False
        gaps = self.numbers.sort().diff().drop_nulls()
        return 2 * (gaps == gaps.min()).sum() > rows

    def is_called(self, vocabulary: Set[str]) -> bool:
        return named.is_called(self.name, vocabulary)

    def is_only_called(self, vocabulary: Set[str], beside: Set[str]) -> bool:
        """`item_id` is only called an item, beside a word for a code. `item_type` is not."""
        return self.is_called(vocabulary) and set(self.words) <= vocabulary | beside


class SourceSample:
    """Every row of a small source. Of a large one every nth, until it is drawn again."""

    def __init__(self, source: RowSource, calendar: CalendarOptions) -> None:
        self.source, self.calendar = source, calendar
        schema = source.head(0).schema
        self._names = [name for name, dtype in schema.items() if not dtype.is_nested() and dtype != pl.Null]
        self._stride = -(-source.rows * len(self._names) // SAMPLE_CELLS)
        self.columns: dict[str, ColumnProfile] = {}
        if self.is_whole:
            self._keep(source.read(self._names))
        else:
            batches = source.batches(self._names, _BATCH_ROWS)
            self._keep(pl.concat(batch.gather_every(self._stride) for batch in batches))

    @property
    def is_whole(self) -> bool:
        return self._stride <= 1

    def __getitem__(self, name: str) -> ColumnProfile:
        return self.columns[name]

    def derive(self, wanted_name: str, expression: str) -> ColumnProfile:
        """Adds a column, computed as a run would compute it."""
        name = unused_name(wanted_name, [*self.source.columns, *self.columns])
        self.columns[name] = self._evaluated(name, expression)
        return self.columns[name]

    def keep_together(self, names: Sequence[str]) -> None:
        """Draws again: all the rows of some values of these columns or, without any, the first rows."""
        if self.is_whole:
            return
        if not names:
            self._keep(self.source.head(self.source.rows // self._stride, self._names))
            return
        keys = distinct_keys(self.source, names)
        # Units show only by recurring, so a few periods are kept however large they are.
        wanted = keys.sample(min(keys.height, max(3, keys.height // self._stride)), seed=0)
        hashes = wanted.hash_rows().implode()
        batches = self.source.batches(self._names, _BATCH_ROWS)
        self._keep(
            pl.concat(
                batch.filter(side_by_side(map(batch.get_column, names)).hash_rows().is_in(hashes))
                for batch in batches
            )
        )

    def _keep(self, frame: pl.DataFrame) -> None:
        self.frame = frame
        derived = {name: column.expression for name, column in self.columns.items() if column.expression}
        self.columns = {name: ColumnProfile.of(frame.get_column(name)) for name in self._names}
        self.columns |= {name: self._evaluated(name, expression) for name, expression in derived.items()}

    def _evaluated(self, name: str, text: str) -> ColumnProfile:
        expression = parse_expression(name, text)
        scope = Scope(frame_source(self.frame), {each: each for each in expression.inputs}, self.calendar)
        return ColumnProfile(name, expression.typed(scope).evaluate(self.frame).alias("value"), text)


def distinct_keys(source: RowSource, names: Sequence[str]) -> pl.DataFrame:
    """Over all rows, sorted, and without missing values. The columns are named by their places."""
    seen = pl.concat(
        side_by_side(map(batch.get_column, names)).unique() for batch in source.batches(names, _BATCH_ROWS)
    )
    return seen.unique().drop_nulls().sort(seen.columns)


def side_by_side(columns: Iterable[pl.Series]) -> pl.DataFrame:
    """Named by their places, since Polars takes some names for patterns."""
    return pl.DataFrame({str(place): values for place, values in enumerate(columns)})


def key_of(columns: Sequence[ColumnProfile], rows: int) -> pl.Series:
    """One value for each combination of these columns' values."""
    key = np.zeros(rows, np.uint64)
    for column in columns:
        key = key * _MIXER + column.hashes
    return pl.Series(key)


def distinct_rows(columns: Sequence[ColumnProfile]) -> int:
    return key_of(columns, len(columns[0].values)).n_unique()


def values_for_each(keys: Sequence[ColumnProfile], column: ColumnProfile) -> float:
    """How many values the column takes for a key, on average. It is 1 where the keys determine it."""
    present = with_keys([*keys, column])
    return distinct_rows(present) / max(1, distinct_rows(present[:-1]))


def with_keys(keys: Sequence[ColumnProfile], others: Sequence[ColumnProfile] = ()) -> list[ColumnProfile]:
    """All these columns, less the rows that lack a key, which a run drops."""
    if not any(key.values.has_nulls() for key in keys):
        return [*keys, *others]
    present = reduce(and_, (key.values.is_not_null() for key in keys))
    return [ColumnProfile(column.name, column.values.filter(present)) for column in (*keys, *others)]


def names_of(columns: Sequence[ColumnProfile]) -> list[str]:
    return [column.name for column in columns]


def share(flags: pl.Series) -> float:
    """Of the flags that are not missing."""
    return int(flags.sum()) / max(1, flags.count())


@dataclass(frozen=True)
class RoleEvidence:
    """The columns proposed for one role, the reason, and the other candidates.

    `columns` is None if the file does not show which they are, and empty if it shows that there are none.
    """

    columns: list[str] | None
    reason: str
    candidates: list[str] = field(default_factory=list)


# Given a role, its finding and the names of all columns, returns the columns that the user chooses.
Ask = Callable[[str, RoleEvidence, list[str]], list[str]]


def sql_name(name: str) -> str:
    return name if name in _BARE_IN_SQL else sql_column(name)


def unused_name(wanted: str, taken: Iterable[str]) -> str:
    folded = {name.strip().casefold() for name in taken}
    while wanted.casefold() in folded:
        wanted += "_"
    return wanted


def has_no_repeats(columns: list[ColumnProfile]) -> bool:
    keys = with_keys(columns)
    return distinct_rows(keys) == len(keys[0].values)
