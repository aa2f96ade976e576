"""Writes a synthetic panel shaped like the paper's: 1,163 products × 8 stores × 2 channels × 208 weeks.

    python benchmarks/scanner_panel.py FILE SCALE by-week|by-unit|items|counts

SCALE multiplies the stores and the items. `by-week` writes rows as sales are logged, with an integer and two
text columns as the unit's key. `by-unit` sorts them and leaves one integer key. `items` is `by-week` with
2,000 items and each unit's own `series` in the categories, whose effects spread by 0.4. `counts` is `by-week`
with a `cost` that moves with price, and a count `sold` that is often zero. The config is printed as JSON.
"""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

PRODUCTS, STORES, WEEKS, GROUPS, ITEMS = 1163, 8, 208, 40, 2000
UNIT = ["product", "store", "channel"]
# Their mean over products is −1.700.
ELASTICITIES = np.where(np.arange(GROUPS) % 5 == 0, -2.5, -1.5)


def write_panel(path: Path, scale: int = 1, with_items: bool = False) -> None:
    rng = np.random.default_rng(0)
    product, store, channel = np.indices((PRODUCTS, STORES * scale, 2)).reshape(3, -1)
    group, units = product % GROUPS, len(product)
    keys = pl.DataFrame(
        {
            "product": product + 100_000,
            "store": pl.Series([f"store {n}" for n in range(STORES * scale)]).gather(store),
            "channel": pl.Series(["collection", "delivery"]).gather(channel),
            "category": pl.Series([f"category {n:02d}" for n in range(GROUPS)]).gather(group),
        }
    )
    elasticity = ELASTICITIES[group]
    if with_items:
        place = product // GROUPS * (units // PRODUCTS) + np.arange(units) % (units // PRODUCTS)
        items = ITEMS * scale
        item = group + GROUPS * (place * (items // GROUPS) // np.bincount(group)[group])
        spreads = np.random.default_rng(1).normal(0, 0.4 / np.sqrt(2), items + units)
        elasticity = elasticity + spreads[item] + spreads[items:]
        keys = keys.with_columns(item=item.astype(np.int32), series=np.arange(units, dtype=np.int32))
    level = 0.2 * rng.normal(size=PRODUCTS)[product] + 0.3 * (rng.random(units) < 0.02)
    lift = rng.uniform(0.2, 0.8, GROUPS)[group]
    price, sales = np.zeros((2, units))
    pending, writer = [], None
    for week in range(-10, WEEKS):
        promotion, season = rng.random(units) < 0.15, 0.1 * np.sin(week * 2 * np.pi / 52)
        price = level + 0.5 * price + 0.02 * sales - 0.2 * promotion + season + 0.1 * rng.normal(size=units)
        sales = elasticity * price + 0.3 * sales + 3 * level + lift * promotion + season
        sales += 0.5 * rng.normal(size=units)
        if week >= 0:
            columns = {
                "promotion": promotion.astype(np.int8),
                "price": np.exp(price),
                "units": np.exp(3 + sales),
            }
            pending.append(keys.with_columns(week=week + 1, month=week % 52 * 12 // 52 + 1, **columns))
        if len(pending) * units > 250_000 or week == WEEKS - 1:
            table, pending = pl.concat(pending).to_arrow(), []
            writer = writer or pq.ParquetWriter(path, table.schema, compression="zstd")
            writer.write_table(table)
    writer.close()


def sort_by_unit(path: Path) -> None:
    rows = pl.read_parquet(path).sort(*UNIT, "week")
    rows.with_columns(unit=pl.struct(UNIT).rle_id()).drop(UNIT).write_parquet(path)


def add_counts_and_costs(path: Path) -> None:
    rows, rng = pl.read_parquet(path), np.random.default_rng(2)
    cost = rows["price"].to_numpy() * rng.lognormal(-0.5, 0.2, rows.height)
    rows.with_columns(cost=cost, sold=rng.poisson(rows["units"].to_numpy() / 15)).write_parquet(
        path, row_group_size=250_000
    )


def config(path: Path, unit: list[str]) -> dict:
    return {
        "data": {
            "path": str(path),
            "unit": unit,
            "time": "week",
            "derive": {"log_units": "ln(units)", "log_price": "ln(price)"},
            "lags": {"log_units": 1, "log_price": 1},
        },
        "model": {
            "outcome": "log_units",
            "treatment": "log_price",
            "heterogeneity": "category",
            "controls": ["promotion"],
        },
    }


if __name__ == "__main__":
    file, by_unit = Path(sys.argv[1]), sys.argv[3] == "by-unit"
    write_panel(file, int(sys.argv[2]), sys.argv[3] == "items")
    if by_unit:
        sort_by_unit(file)
    if sys.argv[3] == "counts":
        add_counts_and_costs(file)
    print(json.dumps(config(file, ["unit"] if by_unit else UNIT)))
