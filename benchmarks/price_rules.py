"""Prices a long list with the default rules, and then with every rule. Compares the times and the bound.

python benchmarks/price_rules.py [--rows N] [--require certain|expected] [--cents] [--cross] [--family N]

The bound in the summary is over the search's last menu. With --check, it is found again over every allowed
price, which takes far longer.
"""

import argparse
import time
import warnings

import numpy as np
import polars as pl

import orthopanel
from orthopanel.pricing import planning
from orthopanel.pricing.menu import Menu, PriceGrid
from orthopanel.pricing.shared import relax

warnings.simplefilter("ignore", orthopanel.OrthopanelWarning)

ITEMS, WEEKS, STORES = 200, 60, 50
COLUMNS = {"price": "price", "units": "units", "cost": "cost"}


def fit(rng: np.random.Generator, cross: bool) -> orthopanel.Results:
    """200 kinds of product, with elasticities around −2.2, in markets of five."""
    kind, week = np.divmod(np.arange(ITEMS * WEEKS), WEEKS)
    frame = pl.DataFrame({"kind": kind, "week": week, "price": np.exp(rng.uniform(-0.2, 2.8, len(kind)))})
    own = pl.col("price").log()
    frame = frame.with_columns(market=pl.col("kind") // 5).with_columns(
        units=(
            pl.Series(rng.normal(-2.2, 0.7, ITEMS)[kind]) * own
            + 0.6 * cross * (own.sum().over("market", "week") - own) / 4
            + rng.normal(8, 0.4, len(kind))
        ).exp()
    )
    data = {"unit": "kind", "time": "week", "derive": {"y": "ln(units)", "p": "ln(price)"}}
    data |= {"categorical": "kind", "others_mean": {"p": "market"} if cross else {}}
    model = {"outcome": "y", "treatment": ["p", "p_others"] if cross else "p", "heterogeneity": "kind"}
    return orthopanel.fit(frame, {"data": data, "model": model, "inference": {"draws": 100}})


def price_list(rng: np.random.Generator, rows: int, family_size: int) -> pl.DataFrame:
    """Each family is a ladder of prices that end in 9. Its cheapest fifth is the own brand.

    Two stores share each price. Some gaps and margins are too narrow today, and a few cannot be mended.
    """
    products = rows // STORES
    product, store = np.tile(np.arange(products), STORES), np.repeat(np.arange(STORES), products)
    family, place = np.divmod(product, family_size)
    shape = STORES // 2, products // family_size + 1
    steps = rng.exponential(0.7 / family_size, (*shape, family_size)).cumsum(axis=2)
    price = np.exp(rng.uniform(0.5, 1.7, shape)[store // 2, family] + steps[store // 2, family, place])
    price = (price.round(1) - 0.01).round(2)
    return pl.DataFrame(
        {
            "store": store,
            "zone": store // 2,
            "product": product,
            "family": family,
            "market": store * products + family,
            "kind": rng.integers(0, ITEMS, products)[product],
            "brand": np.where(place < family_size / 5, "Own", "Other"),
            "supplier": rng.integers(0, 25, products)[product],
            "price": price,
            "units": rng.lognormal(2, 0.8, len(price)),
            "cost": (price * rng.uniform(0.35, 0.83, products)[product]).round(2),
        }
    )


def every_rule(rows: int, cents: bool) -> dict[str, object]:
    gap = {"cheaper": "brand = 'Own'", "dearer": "brand <> 'Own'", "at_least": 0.05}
    return {
        "keep_order": ["store", "family"],
        "gaps": [{"within": ["store", "family"], **gap}],
        "lock": "supplier = 0",
        "min_change": 0.02,
        "max_changes": rows * 2 // 5,
        "max_index_change": 0.005,
        "max_units_loss": 0.0,
        "min_margin": 0.2,
        "same_price": ["zone", "product"],
        "on_conflict": "hold",
        **({} if cents else {"endings": [round(0.09 + 0.1 * tenth, 2) for tenth in range(10)]}),
    }


def timed(results: orthopanel.Results, rows: pl.DataFrame, rules: dict[str, object]) -> tuple[float, dict]:
    """In processor time, after a short list has had the loops compiled."""
    orthopanel.price(results, rows.head(100), **COLUMNS, rules=rules)
    started = time.process_time()
    summary = orthopanel.price(results, rows, **COLUMNS, rules=rules).summary
    return time.process_time() - started, summary


def check_bound(results: orthopanel.Results, rows: pl.DataFrame, rules: dict[str, object]) -> float:
    """The plan's shortfall from the bound over every allowed price, as a share of the plan's gain."""
    found, recommend = [], planning.recommend
    planning.recommend = lambda *given: found.append(recommend(*given)) or found[0]
    orthopanel.price(results, rows, **COLUMNS, rules=rules)
    search, outcome = found[0].search, found[0].outcome
    grid = PriceGrid(search.limits, 10**12, 10**4)
    assert grid.is_complete
    menu = Menu.of(search.limits, search.around(outcome.plan), grid.wide)
    bound = relax(menu, outcome.charges, 1e-4).bound
    return (bound - menu.values.score[menu.place_of(outcome.plan)].sum()) / outcome.gain


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--require", choices=["certain", "expected"], default="certain")
    parser.add_argument("--family", type=int, default=10, help="Products in a family.")
    parser.add_argument("--cents", action="store_true", help="Any cent, in place of endings in 9.")
    parser.add_argument("--cross", action="store_true", help="With cross-price effects.")
    parser.add_argument("--check", action="store_true")
    asked, rng = parser.parse_args(), np.random.default_rng(0)
    results, rows = fit(rng, asked.cross), price_list(rng, asked.rows, asked.family)
    rules = {"require": asked.require} | every_rule(rows.height, asked.cents)
    (plain, free), (ruled, summary) = (
        timed(results, rows, each) for each in ({"require": asked.require}, rules)
    )
    print(f"{rows.height:,} rows. Default rules: {plain:.2f} s. All: {ruled:.2f} s, {ruled / plain:.1f}×")
    print("Gains:", " and ".join(f"{each['profit_change']['estimate']:,.0f}" for each in (free, summary)))
    print(f"Within {summary['best_possible']['gap']:.4%} of the bound. Rows held: {summary['rows_held']:,}")
    print("Limited by:", summary["limited_by"])
    print("Costs:", {rule: cost and round(cost) for rule, cost in summary["rule_costs"].items()})
    if asked.check:
        print(f"Within {check_bound(results, rows, rules):.4%} of the bound over every allowed price")
