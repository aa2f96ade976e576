"""The shortcuts for large inputs number rows exactly as a join does."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from orthopanel.data.columns.lookup import COUNT, Lookup, count_rows

NUMBERS = pl.Series(np.random.default_rng(0).integers(-300, 300, 60_000))
KEYS = {
    "integers": {"a": NUMBERS},
    "far apart": {"a": NUMBERS * 10**15},
    "dates": {"a": NUMBERS.cast(pl.Date)},
    "text": {"a": NUMBERS.cast(pl.String)},
    "several": {"a": NUMBERS % 7, "b": (NUMBERS // 7).cast(pl.String), "c": NUMBERS % 2},
    "nulls": {"a": NUMBERS.set(NUMBERS == 0, None), "b": NUMBERS % 3},
}


@pytest.mark.parametrize("colliding", [False, True])
@pytest.mark.parametrize("name", KEYS)
def test_counts_and_codes(name, colliding, monkeypatch):
    if colliding:
        real = pl.DataFrame.hash_rows
        monkeypatch.setattr(
            pl.DataFrame, "hash_rows", lambda self, seed: real(self, seed) % (2**60 if seed else 50)
        )
    rows = pl.DataFrame(KEYS[name])
    expected = rows.group_by(pl.all()).agg(pl.len().cast(pl.Int64).alias(COUNT))
    assert_frame_equal(count_rows(rows), expected, check_row_order=False)
    keys = rows.unique().drop_nulls()
    codes = Lookup(keys, pl.int_range(keys.height, dtype=pl.UInt32, eager=True)).find(rows)
    assert codes.null_count() == rows["a"].null_count()
    assert_frame_equal(keys[codes.drop_nulls()], rows.drop_nulls())
