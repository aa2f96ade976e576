"""Runs to price from, and an independent account of what a plan earns."""

from functools import cache

import numpy as np
import polars as pl

import orthopanel

COLUMNS = {"price": "price", "units": "units", "cost": "cost"}
OWN = {"a": -0.6, "b": -1.8, "c": -3.0, "d": -4.5}


def sales(seed=0, items=24, weeks=60, cross=0.0, noise=0.15):
    """Items lie in markets of three, and their prices between 1 and 6."""
    rng = np.random.default_rng(seed)
    item, week = np.divmod(np.arange(items * weeks), weeks)
    group = np.array(list(OWN))[item % 4]
    frame = pl.DataFrame(
        {
            "item": item,
            "week": week,
            "group": group,
            "market": item // 3,
            "price": rng.uniform(1, 6, len(item)),
        }
    )
    own = pl.col("price").log()
    others = (own.sum().over("market", "week") - own) / 2
    slope = pl.col("group").replace_strict(OWN)
    return frame.with_columns(
        units=(8 + slope * own + cross * others + noise * rng.normal(size=len(item))).exp()
    )


def config(cross=False, **model):
    data = {"unit": "item", "time": "week", "derive": {"y": "ln(units)", "p": "ln(price)"}}
    data |= {"others_mean": {"p": "market"}} if cross else {}
    treatment = ["p", "p_others"] if cross else "p"
    return {
        "data": data,
        "model": {"outcome": "y", "treatment": treatment, "heterogeneity": "group", **model},
        "inference": {"draws": 200},
    }


@cache
def fitted(cross=False, noise=0.15):
    return orthopanel.fit(sales(cross=1.5 * cross, noise=noise), config(cross))


def today(rng, rows, zones=None):
    price = rng.uniform(1.5, 5.5, rows).round(2)
    zone = np.arange(rows) if zones is None else rng.integers(0, zones, rows)
    price = price[zone] if rng.random() < 0.5 else (price[zone] * rng.uniform(0.99, 1.01, rows)).round(2)
    return pl.DataFrame(
        {
            "item": np.arange(rows),
            "group": rng.choice(list(OWN), rows),
            "market": np.arange(rows) // 3,
            "zone": zone,
            "price": price,
            "units": rng.uniform(1, 50, rows),
            "cost": price * rng.uniform(0.3, 0.9, rows),
        }
    )


def earned(priced, plans, objective="profit"):
    """For each plan, a row of prices, the objective under the priced frame's own elasticities."""
    steps = np.log(plans / priced["price"].to_numpy())
    growth = priced["elasticity"].to_numpy() * steps
    if "cross_elasticity" in priced.columns:
        together = np.equal.outer(*[priced["market"].to_numpy()] * 2) - np.eye(priced.height)
        growth = growth + priced["cross_elasticity"].to_numpy() * (steps @ together) / np.maximum(
            together.sum(axis=0), 1
        )
    margin = plans - (priced["cost"].to_numpy() if objective == "profit" else 0)
    return (np.exp(growth) * (1 if objective == "units" else margin)) @ priced["units"].to_numpy()
