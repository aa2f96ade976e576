"""A random number for each unit that depends only on its keys, so that a sample survives new units."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import xxhash

from orthopanel._base.arrays import Floats


def label_draws(labels: Sequence[str | None], seed: int) -> Floats:
    """Hash each label to a uniform number on [0, 1). Columns that share labels need different seeds."""
    hashes = [xxhash.xxh3_64_intdigest((label or "").encode(), seed) >> 11 for label in labels]
    return np.array(hashes, dtype=np.float64) / 2.0**53


def key_draws(keys: pl.DataFrame) -> Floats:
    """Give each row of `keys` a uniform number: the fractional part of the sum of its keys' draws.

    The numbers of any two distinct rows are independent.
    """
    total = np.zeros(keys.height)
    for seed, column in enumerate(keys):
        labels = (
            column.cast(pl.String) if column.dtype != pl.Duration else column.to_physical().cast(pl.String)
        )
        distinct = labels.unique()
        total += labels.replace_strict(distinct, label_draws(distinct.to_list(), seed)).to_numpy()
    return total % 1
