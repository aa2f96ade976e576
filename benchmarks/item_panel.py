"""Writes a panel of items in stores, whose effects differ by item, by region and with the store's size.

    python benchmarks/item_panel.py FILE ITEMS STORES PERIODS

The config, with an effect for each item, is printed as JSON.
"""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl

REGIONS = 4


def write_panel(path: Path, items: int, stores: int, periods: int) -> None:
    rng = np.random.default_rng(0)
    item, store = np.indices((items, stores)).reshape(2, -1)
    size, level = rng.normal(size=stores)[store], rng.normal(size=len(item))
    effect = rng.normal(-1.5, 0.4, items)[item] + 0.2 * (store % REGIONS) + 0.1 * size
    keys = pl.DataFrame({"item": item, "store": store, "region": store % REGIONS, "size": size})
    (price, sales), frames = np.zeros((2, len(item))), []
    for period in range(periods):
        promotion = (rng.random(len(item)) < 0.15).astype(float)
        price = 0.2 * level + 0.5 * price - 0.2 * promotion + 0.1 * rng.normal(size=len(item))
        sales = effect * price + 0.3 * sales + level + 0.5 * promotion + 0.3 * rng.normal(size=len(item))
        frames.append(keys.with_columns(period=period, log_price=price, log_units=sales, promotion=promotion))
    pl.concat(frames).write_parquet(path)


def config(path: Path) -> dict:
    return {
        "data": {
            "path": str(path),
            "unit": ["item", "store"],
            "time": "period",
            "categorical": ["item", "region"],
            "lags": {"log_units": 1, "log_price": 1},
        },
        "model": {
            "outcome": "log_units",
            "treatment": "log_price",
            "heterogeneity": ["item"],
            "controls": ["promotion"],
        },
    }


if __name__ == "__main__":
    file = Path(sys.argv[1])
    write_panel(file, *map(int, sys.argv[2:]))
    print(json.dumps(config(file)))
