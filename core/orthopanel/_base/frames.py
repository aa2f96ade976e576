"""Polars operations whose plain spelling is slow."""

import polars as pl

from orthopanel._base.arrays import Ints


def gathered(values: pl.Series, rows: Ints | pl.Series) -> pl.Series:
    """`values.gather(rows)`, which converts every place twice and so takes three times as long."""
    return values.to_frame()[rows].to_series()
