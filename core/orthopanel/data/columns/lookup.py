"""Counts and looks up rows by their keys. Joins on several text columns are slow, so two shortcuts are
tried first; each gives exactly what the join would."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from orthopanel._base.frames import gathered
from orthopanel.data.distinct import MANY_ROWS, Distinct

COUNT = "__count"
_DIRECT_RANGE = 5_000_000
_WHOLE = (pl.Date, pl.Int16, pl.Int32, pl.Int64, pl.UInt16, pl.UInt32)


def count_rows(keys: pl.DataFrame | Distinct) -> pl.DataFrame:
    """The distinct rows, each with `COUNT`."""
    distinct = keys if isinstance(keys, Distinct) else Distinct.of(keys)
    return distinct.rows.with_columns(pl.Series(COUNT, distinct.counts(), pl.Int64))


def add_counts(first: pl.DataFrame, second: pl.DataFrame) -> pl.DataFrame:
    """Of two results of `count_rows`."""
    both = pl.concat([first, second], rechunk=True)
    distinct = Distinct.of(pl.DataFrame(both.get_columns()[:-1]))
    counts = np.bincount(distinct.codes, both[COUNT].to_numpy(), distinct.rows.height)
    return distinct.rows.with_columns(pl.Series(COUNT, counts.astype(np.int64)))


@dataclass(frozen=True)
class Lookup:
    """`keys` holds every distinct row that will be looked up, but for those with a null or a NaN."""

    keys: pl.DataFrame
    codes: pl.Series

    def find(self, batch: pl.DataFrame) -> pl.Series:
        """Each row's code, or null."""
        rows = pl.DataFrame([batch.get_column(name) for name in self.keys.columns])
        if rows.height >= MANY_ROWS and not any(column.null_count() for column in rows):
            if self._direct is not None:
                low, codes = self._direct
                values = rows.to_series().to_physical().to_numpy()
                return pl.Series(codes.take(np.subtract(values, low, dtype=np.int64), mode="clip"))
            if self._hashed is not None:
                return gathered(self.codes, self._hashed.find(rows.hash_rows(0).to_numpy()))
        coded = self.keys.with_columns(self.codes.alias(COUNT))
        return rows.join(coded, on=rows.columns, how="left", maintain_order="left")[COUNT]

    @cached_property
    def _direct(self) -> tuple[int, np.ndarray] | None:
        """Whole numbers and dates in a narrow range index an array."""
        if self.keys.width > 1 or self.keys.dtypes[0] not in _WHOLE or self.keys.is_empty():
            return None
        known = self.keys.to_series().to_physical().to_numpy().astype(np.int64)
        low, high = int(known.min()), int(known.max())
        if high - low > _DIRECT_RANGE:
            return None
        codes = np.zeros(high - low + 1, dtype=np.uint32)
        codes[known - low] = self.codes.to_numpy()
        return low, codes

    @cached_property
    def _hashed(self) -> "_HashTable | None":
        if self.keys.is_empty() or not _is_worth_hashing(self.keys):
            return None
        hashes = self.keys.hash_rows(0)
        return _HashTable(hashes.to_numpy()) if hashes.n_unique() == len(hashes) else None


class _HashTable:
    """Finds a hash's place by its low bits, or by a search where two hashes share those."""

    def __init__(self, hashes: np.ndarray) -> None:
        self._hashes, self._order = hashes, np.argsort(hashes).astype(np.uint32)
        self._sorted = hashes[self._order]
        self._slots = np.zeros(1 << (4 * len(hashes)).bit_length(), dtype=np.uint32)
        self._slots[self._slot(hashes)] = np.arange(len(hashes))

    def find(self, hashes: np.ndarray) -> np.ndarray:
        places = self._slots.take(self._slot(hashes))
        missed = np.flatnonzero(self._hashes.take(places) != hashes)
        places[missed] = self._order.take(np.searchsorted(self._sorted, hashes[missed]), mode="clip")
        return places

    def _slot(self, hashes: np.ndarray) -> np.ndarray:
        return hashes.view(np.int64) & (len(self._slots) - 1)


def _is_worth_hashing(keys: pl.DataFrame) -> bool:
    plain = all(dtype == pl.String or dtype.is_integer() for dtype in keys.dtypes)
    return plain and (keys.width > 1 or keys.dtypes[0] == pl.String)
