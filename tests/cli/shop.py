"""A small chain of shops, as the tables in which such data usually come."""

from datetime import date
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

from orthopanel.config.loading import parse_config
from orthopanel.config.yaml_format import parse_yaml
from orthopanel.starter.drafting import draft_config

ELASTICITY = -1.5
# A Wednesday, on which prices change.
START = date(2023, 1, 4)
PRODUCTS, STORES = 12, 3


@cache
def days(weeks=20, rate=14, price_days=7):
    """Each product's customers in each store on each day. `rate` is their usual number in a week."""
    rng = np.random.default_rng(0)
    product, store, day = np.indices((PRODUCTS, STORES, 7 * weeks)).reshape(3, -1)
    shift = rng.normal(0, 0.2, (PRODUCTS, STORES, 7 * weeks))[product, store, day // price_days]
    return pl.DataFrame(
        {
            "upc": 1000 + 7 * product,
            "store": store + 1,
            "date": np.datetime64(START) + day,
            "units": rng.poisson(rate / 7 * np.exp(ELASTICITY * shift)),
            "price": (rng.uniform(1, 20, PRODUCTS)[product] * np.exp(shift)).round(2),
        }
    )


@cache
def lines(**settings):
    rng, daily = np.random.default_rng(1), days(**settings)
    sold = daily[np.repeat(np.arange(daily.height), daily["units"])]
    seconds = pl.Series(rng.integers(8 * 3600, 20 * 3600, sold.height))
    return sold.with_columns(
        units=rng.choice([1, 1, 2, 3], sold.height),
        sold_at=pl.col("date").cast(pl.Datetime) + pl.duration(seconds=seconds),
    ).sort("sold_at")


@cache
def weeks(count=20):
    numbered = days(count, rate=100).with_columns(week=(pl.col("date") - START).dt.total_days() // 7 + 1)
    return numbered.group_by("upc", "store", "week", maintain_order=True).agg(
        pl.sum("units"), pl.first("price")
    )


def products():
    place = np.arange(PRODUCTS)
    return pl.DataFrame(
        {
            "upc": 1000 + 7 * place,
            "description": [f"Thing {n}" for n in place],
            "product_size": [f"{4 + n % 11} OZ" for n in place],
            "category": [("Snacks", "Drinks")[n % 2] for n in place],
            "sub_category": [("Crisps", "Juice", "Nuts", "Cola")[n % 4] for n in place],
        }
    )


def stores():
    return pl.DataFrame({"id": [1, 2, 3], "description": ["Mill", "Quay", "Park"], "region": list("NNS")})


def drafted(*frames, read=None, **flags):
    """The proposal and the config for some frames, or files, without the check against every row."""
    paths = []
    for place, frame in enumerate(frames):
        paths.append(frame if isinstance(frame, str) else f"table{place}.parquet")
        if not isinstance(frame, str):
            frame.write_parquet(paths[-1])
    given = {role: [names] if isinstance(names, str) else names for role, names in flags.items()}
    draft = draft_config(paths, Path("orthopanel.yaml"), given, {"read": read or {}}, False, None)
    return draft, parse_config(parse_yaml(draft.text, "orthopanel.yaml"))


def codes(draft):
    return {warning.code for warning in draft.proposal.warnings}
