"""The shortcuts for large inputs number rows exactly as a join does."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from orthopanel.data.distinct import COUNT, Distinct, Lookup, count_rows

NUMBERS = pl.Series(np.random.default_rng(0).integers(-300, 300, 60_000))
KEYS = {
    "integers": {"a": NUMBERS},
    "far apart": {"a": NUMBERS * 10**15},
    "dates": {"a": NUMBERS.cast(pl.Date)},
    "text": {"a": NUMBERS.cast(pl.String)},
    "categories": {"a": NUMBERS.cast(pl.String).cast(pl.Categorical)},
    "text with nulls": {"a": NUMBERS.set(NUMBERS == 0, None).cast(pl.String).replace("1", "")},
    "moments": {"a": NUMBERS.cast(pl.Datetime("ms", "UTC"))},
    "fractions": {"a": NUMBERS / 8 * (1 - 2 * (pl.int_range(len(NUMBERS), eager=True) % 2))},
    "several": {"a": NUMBERS % 7, "b": (NUMBERS // 7).cast(pl.String), "c": NUMBERS % 2},
    "nulls": {"a": NUMBERS.set(NUMBERS == 0, None), "b": NUMBERS % 3},
}


@pytest.mark.parametrize("colliding", [False, True])
@pytest.mark.parametrize("name", KEYS)
def test_counts_and_codes(name, colliding, monkeypatch):
    if colliding:
        for owner, method in ((pl.DataFrame, "hash_rows"), (pl.Series, "hash")):
            real = getattr(owner, method)
            monkeypatch.setattr(
                owner, method, lambda self, seed, real=real: real(self, seed) % (2**60 if seed else 50)
            )
    rows = pl.DataFrame(KEYS[name])
    expected = rows.group_by(pl.all()).agg(pl.len().cast(pl.Int64).alias(COUNT))
    assert_frame_equal(count_rows(rows), expected, check_row_order=False)
    distinct = Distinct.of(rows)
    assert_frame_equal(distinct.rows, rows.unique(maintain_order=True))
    assert_frame_equal(distinct.rows[distinct.codes], rows)
    keys = rows.unique().drop_nulls()
    codes = Lookup(keys, pl.int_range(keys.height, dtype=pl.UInt32, eager=True)).find(rows)
    assert codes.null_count() == rows["a"].null_count()
    assert_frame_equal(keys[codes.drop_nulls()], rows.drop_nulls())
