"""The distinct rows of a frame, and each row's place among them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel._base.cells import first_rows
from orthopanel._base.frames import gathered

# Fewer rows than this are not worth a shortcut, which a first run would have to compile.
MANY_ROWS = 10_000
# Stored as whole numbers that can serve as their own hash.
_OWN_HASH = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Date, pl.Categorical, pl.Enum)


@dataclass(frozen=True)
class Distinct:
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

    def counts(self) -> Ints:
        return np.bincount(self.codes, minlength=self.rows.height)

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
