"""Find, count and look up the distinct rows of key columns.

Each is a join or a group-by in Polars. Those are slow on text, so large inputs first try hashes or direct
indexing, which give exactly the same result.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel._base.cells import first_rows
from orthopanel._base.frames import gathered

# Fewer rows than this are not worth a shortcut, which a first run would have to compile.
MANY_ROWS = 10_000
# Stored as whole numbers that can serve as their own hash.
_OWN_HASH = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Date, pl.Categorical, pl.Enum)

COUNT = "__count"
_DIRECT_RANGE = 5_000_000
_WHOLE = (pl.Date, pl.Int16, pl.Int32, pl.Int64, pl.UInt16, pl.UInt32)


@dataclass(frozen=True)
class Distinct:
    """A frame's distinct `rows`, and for each of its rows the position among them, in `codes`."""

    # In order of appearance.
    rows: pl.DataFrame
    codes: Ints

    @classmethod
    def of(cls, frame: pl.DataFrame) -> "Distinct":
        """Joins on text are slow, so the rows' hashes are tried first. Both give the same."""
        if frame.height >= MANY_ROWS and all(map(_hashes_alike, frame.dtypes)):
            first = frame.to_series()
            if frame.width == 1 and not first.null_count() and frame.dtypes[0] in _OWN_HASH:
                codes, firsts = first_rows(first.to_physical().to_numpy())
                return cls(frame[firsts], codes)
            codes, firsts = first_rows(_hashes(frame, 0))
            # Rows that share one hash by accident differ in the other.
            check = _hashes(frame, 1)
            if np.array_equal(check[firsts].take(codes, mode="clip"), check):
                return cls(frame[firsts], codes)
        keys = pl.DataFrame({f"key{place}": column for place, column in enumerate(frame.iter_columns())})
        firsts_of = keys.with_row_index("first").unique(keys.columns, keep="first", maintain_order=True)
        coded = firsts_of.with_row_index("code")
        found = keys.join(coded, on=keys.columns, how="left", nulls_equal=True, maintain_order="left")
        return cls(frame[coded["first"]], found["code"].to_numpy().astype(np.int32))

    def each_row(self, values: pl.Series) -> pl.Series:
        """From a value for each distinct row, to one for each row."""
        return gathered(values, self.codes.view(np.uint32))


def _hashes(frame: pl.DataFrame, seed: int) -> Ints:
    hashes = frame.to_series().hash(seed) if frame.width == 1 else frame.hash_rows(seed)
    return hashes.to_numpy().view(np.int64)


def _hashes_alike(dtype: pl.DataType) -> bool:
    """Whether equal values are sure to have equal hashes, as 0.0 and −0.0 need not."""
    return dtype.is_integer() or isinstance(
        dtype, pl.String | pl.Date | pl.Datetime | pl.Categorical | pl.Enum
    )


def count_rows(keys: pl.DataFrame | Distinct) -> pl.DataFrame:
    """The distinct rows, each with `COUNT`."""
    distinct = keys if isinstance(keys, Distinct) else Distinct.of(keys)
    counts = np.bincount(distinct.codes, minlength=distinct.rows.height)
    return distinct.rows.with_columns(pl.Series(COUNT, counts, pl.Int64))


def add_counts(first: pl.DataFrame, second: pl.DataFrame) -> pl.DataFrame:
    """Add up two results of `count_rows`."""
    both = pl.concat([first, second], rechunk=True)
    distinct = Distinct.of(pl.DataFrame(both.get_columns()[:-1]))
    counts = np.bincount(distinct.codes, both[COUNT].to_numpy(), distinct.rows.height)
    return distinct.rows.with_columns(pl.Series(COUNT, counts.astype(np.int64)))


@dataclass(frozen=True)
class Lookup:
    """Maps rows to codes: row i of `keys` has `codes[i]`.

    `keys` must hold every row that will be looked up, except those with a null or a NaN.
    """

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
