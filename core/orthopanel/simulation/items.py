"""Weekly sales of many items in a few categories, each item with an elasticity of its own."""

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel.simulation.process import chain
from orthopanel.simulation.simulated import OVERALL, Simulated

_ITEMS_IN_A_CATEGORY = 50
# Of the items' elasticities around their category's.
SPREAD = 0.4
# The share of a week's sales that carries over to the next.
INERTIA = 0.3


def draw_items(rng: Generator, items: int, weeks: int, shared: bool) -> Simulated:
    """Each item is one unit, with a sticky price and promotions of 10 to 35% in 5 to 35% of the weeks.

    With `shared`, half of the promotions follow the category's calendar, and its demand has lasting shocks.
    """
    category, shape = np.arange(items) // _ITEMS_IN_A_CATEGORY, (weeks + 1, items)

    categories = (weeks + 1, int(category[-1]) + 1)
    truth = rng.normal(-2, 0.5, categories[1])[category] + rng.normal(0, SPREAD, items)
    draw = np.where(
        shared & (rng.random(shape) < 0.5), rng.random(categories)[:, category], rng.random(shape)
    )
    cuts = np.log(1 - (draw < rng.uniform(0.05, 0.35, items)) * rng.uniform(0.10, 0.35, shape))
    level = rng.normal(size=items)
    price = 0.3 * level + np.cumsum((rng.random(shape) < 0.04) * rng.normal(0, 0.05, shape), axis=0) + cuts
    noise = rng.uniform(0.3, 0.6, items) * rng.standard_normal(shape)
    noise += shared * 0.25 * chain(rng.standard_normal(categories), 0.5, axis=0)[:, category]
    sales = truth * price + level + noise
    for week in range(1, weeks + 1):
        sales[week] += INERTIA * sales[week - 1]
    labels = pl.DataFrame(
        {"category": [f"c{each:03d}" for each in category], "item": [f"i{each:05d}" for each in range(items)]}
    )
    frame = labels[np.tile(np.arange(items), weeks + 1)].with_columns(
        week=np.repeat(np.arange(weeks + 1), items), p=price.ravel(), y=sales.ravel()
    )
    of_items = labels.with_columns(truth=truth)
    effects = [
        of_items.select(by=pl.lit(OVERALL), group=pl.lit("all"), truth=pl.mean("truth")),
        of_items.group_by(pl.lit("category").alias("by"), group="category", maintain_order=True).agg(
            pl.mean("truth")
        ),
        of_items.select(by=pl.lit("item"), group=pl.format("{} / {}", "category", "item"), truth="truth"),
    ]
    config = {
        "data": {"unit": "item", "time": "week", "lags": {"y": 1, "p": 1}},
        "model": {"outcome": "y", "treatment": "p", "hierarchy": ["category", "item"]},
    }
    return Simulated(
        frame,
        config,
        pl.concat(effects).select(pl.lit("p").alias("treatment"), pl.all()),
        pl.DataFrame(),
        pl.DataFrame(),
    )
