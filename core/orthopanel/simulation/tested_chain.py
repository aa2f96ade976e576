"""The scenario `price-test`: two years of a chain's sales, and then a randomised test of its prices.

The chain advertises every change in price but the test's, so its history overstates the elasticity.
"""

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE
from orthopanel.experiments.rehearsal import draw_arms
from orthopanel.simulation.process import BASELINE
from orthopanel.simulation.retailer import Retailer, RetailSales
from orthopanel.simulation.simulated import OVERALL, Scenario, Simulated

HISTORY, _TEST_WEEKS, _STEP = 104, 8, 0.05
# Its true elasticities average −1.8, and so does what the advertising adds.
_CHAIN = Retailer(
    items=24, categories=4, stores=60, weeks=HISTORY + _TEST_WEEKS, spread=0.3, advertising=-1.8
)
SPLIT_BY_CATEGORY = {
    "data": {
        "unit": ["store", "item"],
        "time": "week",
        "promotions": {"price": "price"},
        "derive": {"log_units": "ln(units)", "weight": "CASE WHEN on_promotion THEN 0.1 ELSE 1 END"},
        "weight": "weight",
        "lags": {LOG_DISCOUNT: 2},
    },
    "model": {
        "outcome": "log_units",
        "treatment": [LOG_REGULAR_PRICE, LOG_DISCOUNT],
        "heterogeneity": ["category"],
        "reference": {"category": "c00"},
        "time_effects": ["category"],
        "window": 26,
        "anchor_windows": True,
        "group_history": False,
        "group_slopes": False,
    },
}


def draw_test(rng: Generator) -> tuple[RetailSales, pl.DataFrame]:
    """Returns the sales as they would be without the test, and the test's plan."""
    drawn = _CHAIN.draw(rng)
    stores = drawn.truth["store"].unique().sort()
    change = _STEP * draw_arms(np.zeros(len(stores), np.int64), int(rng.integers(2**32)))
    plan = {"store": stores, "change": change + 0.0, "start": HISTORY + 1, "end": _CHAIN.weeks}
    return drawn, pl.DataFrame(plan)


def price_test(rng: Generator) -> Simulated:
    drawn, plan = draw_test(rng)
    sales, truth = drawn.with_test(plan), pl.col("elasticity").mean().alias("truth")
    treatment = pl.lit(LOG_REGULAR_PRICE).alias("treatment")
    overall = drawn.truth.select(treatment, pl.lit(OVERALL).alias("by"), pl.lit("all").alias("group"), truth)
    groups = drawn.truth.group_by(treatment, pl.lit("category").alias("by"), group="category").agg(truth)
    groups = groups.sort("group")
    first, *others = groups["truth"]
    coefficients = {
        "treatment": LOG_REGULAR_PRICE,
        "term": [BASELINE, *(f"category={name}" for name in groups["group"][1:])],
        "truth": [first, *(each - first for each in others)],
    }
    return Simulated(
        sales,
        SPLIT_BY_CATEGORY,
        overall.vstack(groups),
        pl.DataFrame(coefficients),
        sales.select("store", "item", "week"),
        plan=plan,
    )


PRICE_TEST = Scenario(
    "price-test", "Hidden advertising doubles the elasticity; the last 8 weeks are a price test.", price_test
)
