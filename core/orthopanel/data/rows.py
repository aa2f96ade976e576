"""The interface of a table of rows, whether it comes straight from files or is joined and aggregated."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, did_you_mean


class RowSource(Protocol):
    """A table that can be read whole or in batches. `Source` documents each member."""

    name: str
    notes: list[Notice]
    columns: list[str]

    @property
    def rows(self) -> int: ...

    @property
    def schema(self) -> dict[str, pl.DataType]: ...

    def declare(self, *, labels: Iterable[str] = (), numbers: Iterable[str] = ()) -> None: ...

    def codes_of(self, column: str) -> dict[str, int | float] | None: ...

    def read(self, columns: Sequence[str]) -> pl.DataFrame: ...

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]: ...

    def head(self, rows: int, columns: Sequence[str] | None = None) -> pl.DataFrame: ...


def read_ahead(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The next batch is read on another thread while this one is worked on."""
    with ThreadPoolExecutor(1, thread_name_prefix="orthopanel-reader") as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch


def column_in(source: RowSource, name: str, key: str, derived: Collection[str] = ()) -> str:
    """The source's own spelling of `name`."""
    found = match_column(name, source.columns)
    if found is not None:
        return found
    hint = did_you_mean(name, source.columns) or f" It has: {name_some(source.columns, 12)}."
    if name in derived:
        hint = " data.derive comes after data.join and data.aggregate, so they cannot use its columns."
    raise ConfigError(f"{key}: no column '{name}' in {source.name}.{hint}")
