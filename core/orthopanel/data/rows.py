"""What later code needs of a table, whether it comes straight from files or is joined and aggregated."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import polars as pl

from orthopanel._base.notices import Notice


class RowSource(Protocol):
    """`Source` describes each member."""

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
