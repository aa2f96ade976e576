"""Sale lines joined and summed to weeks, by orthopanel and by the bare Polars query.

python benchmarks/sale_lines.py write|ours|polars-streaming|polars-in-memory FOLDER [LINES]
"""

import json
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

STORES, PRODUCTS, WEEKS, CATEGORIES = 20, 2_000, 104, 40
DATA = {
    "unit": ["store", "upc"],
    "time": "sold_at",
    "aggregate": {
        "period": "week",
        "where": "quantity > 0",
        "columns": {"units": "sum(quantity)", "price": "median(unit_price)"},
    },
    "derive": {"log_units": "ln(units)", "log_price": "ln(price)"},
}
MODEL = {"outcome": "log_units", "treatment": "log_price", "heterogeneity": ["category"]}


def write(folder: Path, lines: int) -> dict:
    """A week at a time, in order of time, as tills log them. Returns the config."""
    import pyarrow.parquet as pq

    rng = np.random.default_rng(0)
    upc = 4_000_000_000 + 37 * np.arange(PRODUCTS)
    category = np.arange(PRODUCTS) % CATEGORIES
    pl.DataFrame({"upc": upc, "category": [f"Category {n}" for n in category]}).write_csv(
        folder / "products.csv"
    )
    popularity, elasticity = (
        rng.lognormal(0, 0.6, STORES * PRODUCTS),
        np.repeat(-1 - category / CATEGORIES, STORES),
    )
    writer = None
    for week in range(WEEKS):
        price = np.round(np.exp(rng.normal(1, 0.15, len(popularity))), 2)
        demand = popularity * (price / np.e) ** elasticity
        count = lines // WEEKS + (week < lines % WEEKS)
        unit = rng.choice(len(demand), count, p=demand / demand.sum())
        seconds = week * 604_800 + np.sort(rng.integers(0, 604_800, count))
        table = pl.select(
            sold_at=datetime(2022, 1, 3) + pl.duration(seconds=pl.Series(seconds)),
            store=pl.Series(unit % STORES, dtype=pl.Int32),
            upc=pl.Series(upc[unit // STORES]),
            quantity=pl.Series(rng.choice([1, 2, 3, -1], count, p=[0.7, 0.2, 0.08, 0.02]), dtype=pl.Int32),
            unit_price=pl.Series(price[unit]),
        ).to_arrow()
        writer = writer or pq.ParquetWriter(folder / "lines.parquet", table.schema)
        writer.write_table(table)
    writer.close()
    return config_of(folder)


def config_of(folder: Path) -> dict:
    paths = {
        "path": str(folder / "lines.parquet"),
        "join": [{"path": str(folder / "products.csv"), "by": "upc"}],
    }
    return {"data": paths | DATA, "model": MODEL, "execution": {"memory_limit": "2GB"}}


def ours(folder: Path) -> pl.DataFrame:
    """What a run does before its first stage."""
    from orthopanel.config.loading import parse_config
    from orthopanel.pipeline.opening import open_data, scratch_folder
    from orthopanel.progress import Progress

    with scratch_folder(True, folder) as scratch:
        source, _, _ = open_data(parse_config(config_of(folder)), Progress(), scratch)
        return source.read(["store", "upc", "sold_at", "units", "price", "category"])


def polars(folder: Path, engine: str) -> pl.DataFrame:
    return (
        pl.scan_parquet(folder / "lines.parquet")
        .join(pl.scan_csv(folder / "products.csv"), on="upc", how="left")
        .filter(pl.col("quantity") > 0)
        .group_by("store", "upc", pl.col("sold_at").dt.truncate("1w"))
        .agg(pl.col("category").first(), units=pl.col("quantity").sum(), price=pl.col("unit_price").median())
        .collect(engine=engine)
    )


if __name__ == "__main__":
    task, folder = sys.argv[1], Path(sys.argv[2])
    if task == "write":
        print(json.dumps(write(folder, int(sys.argv[3]))))
    else:
        panel = ours(folder) if task == "ours" else polars(folder, task.removeprefix("polars-"))
        totals = [
            panel.height,
            int(panel["units"].sum()),
            # A median of cents is whole half cents, whose sum does not depend on the rows' order.
            (200 * panel["price"]).round().cast(pl.Int64).sum(),
            panel["category"].n_unique(),
        ]
        print(json.dumps(totals))
