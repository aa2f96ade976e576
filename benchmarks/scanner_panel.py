"""Writes a synthetic scanner panel shaped like the paper's: 1,163 products × 8 stores × 2 channels × 208 weeks.

    python benchmarks/scanner_panel.py FILE [SCALE]

SCALE multiplies the stores. Rows come week by week, as sales are logged, and the unit's keys are an
integer and two text columns.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

PRODUCTS, STORES, WEEKS, GROUPS = 1163, 8, 208, 40
ELASTICITIES = np.where(np.arange(GROUPS) % 5 == 0, -2.5, -1.5)


def write_panel(path: Path, scale: int = 1) -> None:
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
    level = 0.2 * rng.normal(size=PRODUCTS)[product] + 0.3 * (rng.random(units) < 0.02)
    lift = rng.uniform(0.2, 0.8, GROUPS)[group]
    price, sales = np.zeros((2, units))
    pending, writer = [], None
    for week in range(-10, WEEKS):
        promotion, season = rng.random(units) < 0.15, 0.1 * np.sin(week * 2 * np.pi / 52)
        price = level + 0.5 * price + 0.02 * sales - 0.2 * promotion + season + 0.1 * rng.normal(size=units)
        sales = ELASTICITIES[group] * price + 0.3 * sales + 3 * level + lift * promotion + season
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


def config(path: Path, dummies: bool = False) -> dict:
    controls = ["promotion", *(["product", "store", "channel", "month"] if dummies else [])]
    return {
        "data": {
            "path": str(path),
            "unit": ["product", "store", "channel"],
            "time": "week",
            "derive": {"log_units": "ln(units)", "log_price": "ln(price)"},
            "lags": {"log_units": 1, "log_price": 1},
            "categorical": ["product", "month"] if dummies else [],
        },
        "model": {
            "outcome": "log_units",
            "treatment": "log_price",
            "heterogeneity": "category",
            "controls": controls,
        },
    }


if __name__ == "__main__":
    write_panel(Path(sys.argv[1]), *map(int, sys.argv[2:]))
