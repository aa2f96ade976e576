"""A small chain's sales, and what they would have been under a price test."""

import numpy as np
import polars as pl

HISTORY, WEEKS = 30, 6
TRUTH = {"tea": -1.0, "jam": -2.0}
CONFIG = {
    "data": {
        "unit": ["store", "item"],
        "time": "week",
        "derive": {"log_units": "ln(units)", "log_price": "ln(price)"},
    },
    "model": {
        "outcome": "log_units",
        "treatment": "log_price",
        "heterogeneity": "category",
        "window": "all",
        "time_effects": False,
    },
    "inference": {"draws": 100},
    "report": False,
}
ELASTICITY = pl.col("category").replace_strict(TRUTH)


def draw_chain(seed=0, stores=24, items=6, noise=0.1, usual=500.0):
    """Chain-wide prices are advertised, so the history shows twice the true elasticities."""
    rng = np.random.default_rng(seed)
    week, store, item = np.indices((HISTORY + WEEKS, stores, items))
    category = np.array(list(TRUTH))[item % 2]
    change = rng.normal(0, 0.1, (HISTORY + WEEKS, 1, items))
    level = rng.normal(0, 0.4, (stores, items)) + rng.normal(0, noise, week.shape)
    columns = {
        "store": store + 1,
        "item": item,
        "category": category,
        "week": week + 1,
        "price": (2 + item) * np.exp(change),
        "cost": 0.4 * (2 + item),
        "units": usual * np.exp(level + 2 * np.vectorize(TRUTH.get)(category) * change),
    }
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()})


def history(sales):
    return sales.filter(pl.col("week") <= HISTORY)


def by_hand(stores=24, step=0.05, seed=0):
    change = np.random.default_rng(seed).permutation(np.resize([-step, 0.0, step], stores))
    plan = {"store": np.arange(stores) + 1, "change": change, "start": HISTORY + 1, "end": HISTORY + WEEKS}
    return pl.DataFrame(plan)


def under(plan, sales, followed=True):
    """The sales, had the plan been followed in the rows where `followed` holds."""
    in_test = pl.col("week").is_between(pl.col("start").cast(int), pl.col("end").cast(int)) & followed
    factor = 1 + (pl.col("change") * in_test).fill_null(0)
    rows = sales.join(plan, on=plan.columns[0], how="left", maintain_order="left")
    return rows.with_columns(pl.col("price") * factor, pl.col("units") * factor**ELASTICITY)[sales.columns]


def codes(record, kind="warnings"):
    return {each["code"] for each in record[kind]}
