"""Writes grocery_prices.csv: the sample's products with today's price and units, and a made-up cost.

python sample_data/make_prices.py
"""

from pathlib import Path

import numpy as np
import polars as pl

HERE = Path(__file__).parent
LAST_WEEKS = 8

sales = pl.read_parquet(HERE / "grocery.parquet").filter(pl.col("week") > pl.max("week") - LAST_WEEKS)
today = (
    sales.group_by("product", "department", "category")
    .agg(pl.median("price").round(2), units=(pl.sum("units") / LAST_WEEKS).round(1))
    .sort("product")
)
share_of_price = np.random.default_rng(0).uniform(0.35, 0.75, today.height)
today.with_columns(made_up_cost=(pl.col("price") * share_of_price).round(2)).write_csv(
    HERE / "grocery_prices.csv"
)
