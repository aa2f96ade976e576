"""Writes made_up_shop.parquet: a simulated chain's weekly sales, with promotions and costs.

python sample_data/make_shop.py
"""

from pathlib import Path

import numpy as np
import polars as pl

from orthopanel.simulation.retailer import Retailer

BRANDS = ("Alder", "Bramble", "Corner")
KINDS = {
    "Cereal": ("granola", "muesli", "oat flakes"),
    "Coffee": ("dark roast", "decaf", "espresso"),
    "Laundry": ("liquid", "powder", "softener"),
    "Pizza": ("cheese pizza", "ham pizza", "veggie pizza"),
}
STORES = ("Harbour", "Hill", "Market", "Mill", "Park", "Station")
# Discounts of a quarter or more go in the leaflet in every other week, which sells 30% more.
FEATURED_BELOW, FEATURE_LIFT = 0.75, 1.3

# The simulation deals its items to the categories in turn.
items = [f"{brand} {kinds[kind]}" for brand in BRANDS for kind in range(3) for kinds in KINDS.values()]
retailer = Retailer(items=len(items), categories=len(KINDS), stores=len(STORES), spread=0.4)
drawn = retailer.draw(np.random.default_rng(0))


def named(column: str, names: list[str]) -> pl.Expr:
    return pl.lit(pl.Series(names)).gather(pl.col(column).rank("dense") - 1).alias(column)


labels = named("store", [*STORES]), named("item", items), named("category", [*KINDS])
is_featured = (pl.col("price") < FEATURED_BELOW * pl.Series(drawn.regular)) & (pl.col("week") % 2 == 0)
sales = drawn.sales.with_columns(
    *labels,
    feature=is_featured,
    units=(pl.col("units") * FEATURE_LIFT ** is_featured.cast(int)).round().cast(pl.Int32),
)
sales = sales.select("store", "item", "category", "week", "units", "price", "feature", "cost")
sales.sort("item", "store", "week").write_parquet(Path(__file__).with_name("made_up_shop.parquet"))
print(drawn.truth.group_by(labels[2]).agg(pl.mean("elasticity")).sort("category"))
