"""Shelves of products that compete, with a known matrix of cross-price effects.

    ln units_i = level + Σ_j elasticity_ij · ln(price_j / its usual price) + shocks

Products are in categories, and in brands within those. A rival's effect grows with its revenue and with its
closeness, as in a nested logit, and some pairs depart from that.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel._base.arrays import Floats
from orthopanel.simulation.process import chain

# What a product gains if all prices of its category, and of its brand, rise by one percent.
_OF_CATEGORY, _OF_BRAND = 0.8, 0.5


@dataclass(frozen=True)
class ShelfSales:
    """`sales` has `store`, `item`, `category`, `brand`, `week`, `price` and `units`.

    `today` has a row for each store and item: those labels, its usual `price` and `units`, and its `cost`.
    `elasticity` is categories × products × rivals, with the own elasticities on the diagonal.
    """

    sales: pl.DataFrame
    today: pl.DataFrame
    elasticity: Floats

    @property
    def true_pairs(self) -> pl.DataFrame:
        """`product`, `rival` and `truth`, for the pairs within a category. The others are zero."""
        category, product, rival = np.indices(self.elasticity.shape).reshape(3, -1)
        names, first = self.today["item"], category * self.elasticity.shape[1]
        pairs = {"product": names.gather(first + product), "rival": names.gather(first + rival)}
        return pl.DataFrame(pairs | {"truth": self.elasticity.ravel()}).filter(product != rival)

    def profit(self, prices: Floats) -> float:
        """The true profit of a week at these prices, given in the order of `today`."""
        steps = np.log(prices / self.today["price"].to_numpy()).reshape(-1, *self.elasticity.shape[:2])
        growth = np.exp(np.einsum("cij,scj->sci", self.elasticity, steps)).ravel()
        return float(self.today["units"].to_numpy() * growth @ (prices - self.today["cost"].to_numpy()))


@dataclass(frozen=True)
class Shelves:
    categories: int = 3
    brands: int = 2
    # In each brand.
    items: int = 4
    stores: int = 20
    weeks: int = 104
    # How pairs depart from the nests: all a little, a few a lot, or so that the nests say nothing.
    pairs: Literal["loose", "sparse", "unrelated"] = "loose"
    # The share of the prices' variance that all stores have in common.
    chain_wide: float = 0.3
    # The standard deviation of an item's shock in a week, which all stores share.
    shared_shocks: float = 0.0
    # The share of the units that are missing from their store, and of the items that enter or leave.
    ragged: float = 0.0

    @property
    def config(self) -> dict[str, Any]:
        return {
            "data": {
                "unit": ["store", "item"],
                "time": "week",
                "derive": {"log_units": "ln(units)", "log_price": "ln(price)"},
            },
            "model": {
                "outcome": "log_units",
                "treatment": "log_price",
                "hierarchy": ["category", "item"],
                "cross_prices": {"market": "store", "product": "item", "nests": ["category", "brand"]},
            },
        }

    def draw(self, rng: Generator) -> ShelfSales:
        """Arrays are weeks × stores × categories × products."""
        shelf = (self.categories, self.brands * self.items)
        shape, brand = (self.weeks, self.stores, *shelf), np.arange(shelf[1]) // self.items
        price, units = np.exp(rng.normal(1.2, 0.3, shelf)).round(2), np.exp(rng.normal(4.0, 0.5, shelf))
        elasticity = self._elasticities(rng, price * units, brand[:, None] == brand)

        def lasting(*size: int) -> Floats:
            return chain(rng.standard_normal((self.weeks, *size)), 0.5, axis=0)

        # A brand's prices tend to move together.
        of_chain = 0.85 * lasting(1, *shelf) + 0.5 * lasting(1, self.categories, self.brands)[..., brand]
        moves = 0.08 * (self.chain_wide**0.5 * of_chain + (1 - self.chain_wide) ** 0.5 * lasting(*shape[1:]))
        paid, is_sold = (price * np.exp(moves)).round(2), self._on_sale(rng, shape)
        response = (elasticity @ (np.log(paid / price) * is_sold)[..., None])[..., 0]
        usual = units * np.exp(rng.normal(0, 0.3, (self.stores, 1, 1)) + rng.normal(0, 0.2, shape[1:]))
        shocks = 0.3 * rng.standard_normal(shape) + self.shared_shocks * lasting(1, *shelf)
        store, category, product = np.indices(shape[1:]).reshape(3, -1)
        today = pl.DataFrame({"store": store + 1, "category": category, "product": product}).select(
            "store",
            item=pl.format(
                "i{}", (pl.col("category") * shelf[1] + pl.col("product")).cast(pl.String).str.zfill(4)
            ),
            category=pl.format("c{}", "category"),
            brand=pl.format("c{}b{}", "category", pl.col("product") // self.items),
            price=price[category, product],
            units=usual.ravel(),
            cost=(price * rng.uniform(0.35, 0.65, shelf)).round(2)[category, product],
        )
        week, unit = np.divmod(np.flatnonzero(is_sold), today.height)
        sales = today.drop("cost")[unit].with_columns(
            week=week + 1, price=paid[is_sold], units=(usual * np.exp(response + shocks))[is_sold]
        )
        return ShelfSales(sales, today, elasticity)

    def _elasticities(self, rng: Generator, revenue: Floats, is_of_brand: np.ndarray) -> Floats:
        of_rival = revenue[:, None, :]
        of_brand = of_rival * is_of_brand / (of_rival * is_of_brand).sum(axis=2, keepdims=True)
        nested = _OF_CATEGORY * of_rival / of_rival.sum(axis=2, keepdims=True) + _OF_BRAND * of_brand
        if self.pairs == "loose":
            cross = nested * np.exp(rng.normal(-0.045, 0.3, nested.shape))
        elif self.pairs == "sparse":
            cross = nested + 0.4 * (rng.random(nested.shape) < 0.5 / revenue.shape[1])
        else:
            cross = rng.exponential(nested.mean(), nested.shape)
        own = rng.normal(-3.0, 0.4, revenue.shape)[..., None]
        return np.where(np.eye(revenue.shape[1], dtype=bool), own, cross)

    def _on_sale(self, rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
        week = np.arange(self.weeks)[:, None, None, None]
        is_brief, turn = (
            rng.random(shape[2:]) < self.ragged,
            rng.integers(self.weeks // 4, self.weeks * 3 // 4, shape[2:]),
        )
        is_alive = ~is_brief | ((week < turn) ^ (rng.random(shape[2:]) < 0.5))
        return is_alive & (rng.random(shape[1:]) >= self.ragged)
