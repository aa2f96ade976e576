"""A retailer's raw weekly sales, in which buyers answer a promotion more strongly than a regular price.

    ln units = level + ε · ln regular + 1.7 ε · (d − 0.15 d₋₁ − 0.08 d₋₂) + advertising + shocks

d is the log discount. Its lags are the dip in sales after buyers have stocked up. Unlike the other panels,
this one comes with no config, so that it can test `init`, `run` and `price` together.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel._base.arrays import Floats
from orthopanel.simulation.process import chain

# A discount's elasticity over the regular price's.
PROMOTION_STRENGTH = 1.7
_BORROWED = (0.15, 0.08)
# Regular prices change twice a year, by about 8%.
_CHANGES_IN_A_WEEK, _SIZE_OF_A_CHANGE = 2 / 52, 0.08


@dataclass(frozen=True)
class RetailSales:
    """`sales` has `store`, `item`, `category`, `week`, `price`, `units` and `cost`.

    `truth` has a row for each store and item: its keys and category, its `elasticity` to the regular price,
    its last `regular_price`, and `usual_units`, which it would then sell on average without a promotion.
    `regular` is the true regular price of each row of `sales`.
    """

    sales: pl.DataFrame
    truth: pl.DataFrame
    regular: Floats

    def with_test(self, plan: pl.DataFrame) -> pl.DataFrame:
        """The sales, had this plan of a price test been followed. A test's changes are not advertised."""
        rows = self.sales.join(plan, on=plan.columns[0], how="left", maintain_order="left")
        truth = self.truth.select("store", "item", "elasticity")
        in_test = pl.col("week").is_between(pl.col("start").cast(pl.Int64), pl.col("end").cast(pl.Int64))
        factor = 1 + (pl.col("change") * in_test).fill_null(0.0)
        price, units = pl.col("price") * factor, pl.col("units") * factor ** pl.col("elasticity")
        rows = rows.join(truth, on=["store", "item"], maintain_order="left")
        return rows.with_columns(price.round(2), units.round().cast(pl.Int64)).select(self.sales.columns)


@dataclass(frozen=True)
class Retailer:
    items: int = 240
    categories: int = 6
    stores: int = 1
    weeks: int = 104
    # The standard deviation of the items' elasticities around their category's.
    spread: float = 0.0
    # The share of the regular changes that a store makes alone. The rest, and all promotions, are chain-wide.
    local_changes: float = 0.0
    # Unrecorded chain-wide advertising, as the elasticity that it adds to every chain-wide change in price.
    advertising: float = 0.0
    # The standard deviation of the error in each recorded log price, which buyers never saw.
    noise: float = 0.0

    def draw(self, rng: Generator) -> RetailSales:
        """Arrays are weeks × stores × items."""
        shape, category = (self.weeks, self.stores, self.items), np.arange(self.items) % self.categories
        elasticity = rng.uniform(-2.4, -1.2, self.categories)[category]
        elasticity = elasticity + self.spread * rng.standard_normal(self.items)
        of_chain = _steps(rng, (self.weeks, 1, self.items), 1 - self.local_changes)
        regular = of_chain + _steps(rng, shape, self.local_changes)
        discount = self._discounts(rng)
        dip = sum(share * _lagged(discount, lag) for lag, share in enumerate(_BORROWED, 1))
        drift = np.cumsum(rng.normal(0, 0.02, (self.weeks, 1, self.items)), axis=0)
        usual = rng.normal(4, 0.5, shape[1:]) + drift + elasticity * regular
        shocks = 0.15 * chain(rng.standard_normal((self.weeks, 1, self.categories)), 0.7, axis=0)
        promoted = PROMOTION_STRENGTH * elasticity * (discount - dip)
        unseen = self.advertising * (of_chain + discount) + shocks[..., category]
        units = np.exp(usual + promoted + unseen + rng.normal(0, 0.25, shape))
        first_price = np.exp(rng.normal(1.5, 0.4, self.items))
        regular = first_price * np.exp(regular)
        recorded = regular * np.exp(discount + self.noise * rng.standard_normal(shape))
        week, store, item = (each.ravel() for each in np.indices(shape))
        sales = pl.DataFrame(
            {
                "store": store + 1,
                "item": pl.Series([f"i{each:04d}" for each in range(self.items)]).gather(item),
                "category": pl.Series([f"c{each:02d}" for each in category]).gather(item),
                "week": week + 1,
                "price": recorded.ravel().round(2),
                "units": np.maximum(units.ravel().round(), 1).astype(np.int64),
                "cost": (first_price * rng.uniform(0.3, 0.7, self.items)).round(2)[item],
            }
        )
        last = sales.filter(week=self.weeks)
        truth = last.select("store", "item", "category").with_columns(
            elasticity=np.tile(elasticity, self.stores),
            regular_price=regular[-1].ravel().round(2),
            usual_units=np.exp(usual[-1] + self.advertising * of_chain[-1] + (0.25**2 + 0.15**2) / 2).ravel(),
        )
        return RetailSales(sales, truth, regular.ravel().round(2))

    def _discounts(self, rng: Generator) -> Floats:
        """Cuts of 10 to 35% that last one to three weeks, in about a fifth of the weeks. In logs."""
        shape = (self.weeks, 1, self.items)
        starts = rng.random(shape) < rng.uniform(0.04, 0.18, self.items)
        depth, length = starts * np.log(1 - rng.uniform(0.10, 0.35, shape)), rng.integers(1, 4, shape)
        return np.min([_lagged(np.where(length > lag, depth, 0.0), lag) for lag in range(3)], axis=0)


def _steps(rng: Generator, shape: tuple[int, int, int], share: float) -> Floats:
    """A log regular price that makes this share of the usual number of changes."""
    changes = rng.random(shape) < share * _CHANGES_IN_A_WEEK
    return np.cumsum(changes * rng.normal(0, _SIZE_OF_A_CHANGE, shape), axis=0)


def _lagged(values: Floats, lag: int) -> Floats:
    return np.concatenate([np.zeros_like(values[:lag]), values[: len(values) - lag]])
