"""Sale lines with a product table, and the panel that a plain Polars query makes of them."""

from datetime import datetime

import numpy as np
import polars as pl

from orthopanel.config.models import Data
from orthopanel.data.prepare import account_of, prepare_source
from orthopanel.data.sources import frame_source

PRODUCTS = pl.DataFrame(
    {
        "upc": range(101, 113),
        "category": ["tea", "jam", "oil"] * 4,
        "description": [f"Product <{number}>" for number in range(12)],
    }
)
ELASTICITY = {"tea": -1.0, "jam": -2.0, "oil": -3.0}


def make_lines(seed=0, weeks=40, stores=3):
    """Whole weeks from Monday 3 January 2022, with returns, and weeks in which a product sells nothing."""
    rng = np.random.default_rng(seed)
    cells = PRODUCTS.join(pl.DataFrame({"store": range(stores)}), how="cross").join(
        pl.DataFrame({"week": range(weeks)}), how="cross"
    )
    price = np.round(np.exp(rng.normal(1, 0.25, cells.height)), 2)
    effect = cells["category"].replace_strict(ELASTICITY).to_numpy()
    count = rng.poisson(25 * (price / np.e) ** effect) * (rng.random(cells.height) > 0.05)
    lines = cells.with_columns(unit_price=price)[np.repeat(np.arange(cells.height), count)]
    minutes = lines["week"].to_numpy() * 7 * 1440 + rng.integers(0, 7 * 1440, lines.height)
    return (
        lines.select("store", "upc", "unit_price")
        .with_columns(
            sold_at=datetime(2022, 1, 3) + pl.duration(minutes=pl.Series(minutes)),
            quantity=rng.choice([1, 2, 3, -1], lines.height, p=[0.6, 0.25, 0.12, 0.03]),
        )
        .sort("sold_at", maintain_order=True)
    )


def weekly(lines):
    return (
        lines.filter(pl.col("quantity") > 0)
        .group_by("store", "upc", pl.col("sold_at").dt.truncate("1w").dt.date())
        .agg(units=pl.col("quantity").sum().cast(pl.Float64), price=pl.col("unit_price").median())
        .sort("store", "upc", "sold_at")
    )


def prepared(frame, columns=None, memory=None, **data):
    """The prepared rows, and the account of them."""
    source = prepare_source(
        frame_source(frame) if isinstance(frame, pl.DataFrame) else frame, Data(**data), memory
    )
    rows = source.read(columns or source.head(0).columns)
    assert rows.schema == pl.Schema({name: source.schema[name] for name in rows.columns})
    return rows, account_of(source)


def messages(notices):
    return {notice.code: notice.message for notice in notices}
