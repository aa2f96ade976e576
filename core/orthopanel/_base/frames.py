"""Polars operations whose plain spelling is slow."""

import polars as pl

from orthopanel._base.arrays import Ints


def gathered(values: pl.Series, rows: Ints | pl.Series) -> pl.Series:
    """`values.gather(rows)`, without its two conversions of every place."""
    return values.to_frame()[rows].to_series()
