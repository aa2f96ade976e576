"""Prices are set by the regular elasticity, from each unit's regular price and usual sales."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel import ConfigError, DataError
from orthopanel.report import render_prices
from orthopanel.simulation.retailer import Retailer

KEYS = ["store", "item"]
FREELY = {"require": "expected", "stay_in_range": False}
CHAIN = Retailer(items=18, categories=3, stores=6, local_changes=0.5)


@cache
def drawn(retailer=CHAIN):
    return retailer.draw(np.random.default_rng(3))


def config(split=True, data=None, **model):
    settings = {
        "data": {"unit": KEYS, "time": "week", "derive": {"y": "ln(units)", "p": "ln(price)"}},
        "model": {"outcome": "y", "treatment": "p", "heterogeneity": "category", "window": 26, **model},
        "inference": {"draws": 100},
    }
    if split:
        settings["data"] |= {"promotions": {"price": "price"}, "lags": {"log_discount": 2}}
        settings["model"] |= {"treatment": ["log_regular_price", "log_discount"], "group_history": False}
    settings["data"] |= data or {}
    return settings


@cache
def fitted(split=True, retailer=CHAIN, between_stores=True):
    return orthopanel.fit(
        drawn(retailer).sales, config(split, time_effects=["item"] if between_stores else True)
    )


def codes(prices, kind="warnings"):
    return {each["code"] for each in prices.summary[kind]}


def last_week():
    """With each row's true regular price."""
    return drawn().sales.with_columns(true_regular=drawn().regular).filter(week=CHAIN.weeks)


def test_the_regular_elasticity_sets_the_price():
    prices = orthopanel.price(fitted(), cost="cost")
    regular = fitted().effects.filter(treatment="log_regular_price", by="category")
    expected = prices.frame["category"].replace_strict(regular["group"], regular["estimate"])
    assert prices.frame["elasticity"].to_list() == pytest.approx(expected.to_list())
    assert prices.summary["basis"]["regular"] and "Elasticities of the regular price" in render_prices(prices)
    assert not {"promotions_pooled", "several_periods"} & codes(prices) and "held_fixed" not in codes(
        prices, "notes"
    )


def test_without_a_table_the_list_has_regular_prices_and_usual_sales():
    rows = orthopanel.price(fitted(), cost="cost").frame.join(drawn().truth, on=KEYS, suffix="_true")
    assert rows.height == CHAIN.items * CHAIN.stores
    # A change in the last few weeks cannot yet be told from a promotion.
    assert (abs(rows["regular_price"] / rows["regular_price_true"] - 1) < 0.01).mean() > 0.85
    ratio = (rows["usual_units"] / rows["usual_units_true"]).log()
    assert abs(ratio.mean()) < 0.15 and ratio.std() < 0.25


def test_usual_sales_are_the_mean_of_ordinary_weeks_with_their_zeros():
    sales, is_first = drawn().sales, (pl.col("store") == 1) & (pl.col("item") == "i0000")
    week = pl.col("week")
    sales = sales.with_columns(
        price=pl.when(is_first).then(pl.when(week >= 103).then(2.0).otherwise(3.0)).otherwise("price"),
        units=pl.when(is_first).then(pl.when(week >= 103).then(500).otherwise(week % 4)).otherwise("units"),
    ).filter((pl.col("store") != 2) | (week < 90))
    prices = orthopanel.price(orthopanel.fit(sales, config()), cost="cost")
    assert prices.frame.filter(is_first).select("regular_price", "usual_units").row(0) == (3.0, 1.5)
    assert 2 not in prices.frame["store"] and "rows_left_out" in codes(prices, "notes")


def test_a_given_row_on_promotion_is_priced_as_if_it_were_not():
    today = last_week()
    given = orthopanel.price(fitted(), today, price="price", units="units", cost="cost", rules=FREELY)
    own = orthopanel.price(fitted(), cost="cost", rules=FREELY).frame
    is_flagged = given.frame["flag"].str.contains("on promotion").fill_null(False)
    is_deep = today["price"] < 0.9 * today["true_regular"]
    assert (
        is_deep.sum() > 5
        and is_flagged.filter(is_deep).mean() > 0.8
        and "rows_on_promotion" in codes(given, "notes")
    )
    for name in ("regular_price", "usual_units", "new_price", "profit_change"):
        assert given.frame[name].filter(is_flagged).to_list() == pytest.approx(
            own[name].filter(is_flagged).to_list()
        )
    others = given.frame.filter(~is_flagged)
    assert (
        others["regular_price"].equals(others["price"]) and (others["usual_units"] == others["units"]).all()
    )


def test_a_lists_own_regular_price_counts_before_the_runs():
    today = last_week().with_columns(pl.col("price") * 0.5).with_columns(regular_price="price")
    prices = orthopanel.price(fitted(), today, price="price", units="units", change="1%")
    assert prices.frame["regular_price"].equals(today["price"]) and "column_renamed" not in codes(prices)


def test_a_new_unit_on_promotion_loses_the_discounts_effect():
    row = pl.DataFrame({"store": [99], "item": "i0000", "category": "c00", "price": 8.0, "units": 100.0})
    prices = orthopanel.price(
        fitted(), row.with_columns(regular_price=10.0), price="price", units="units", change="1%"
    )
    discount = fitted().effects.filter(treatment="log_discount", by="overall")["estimate"].item()
    assert prices.frame.select("regular_price", "usual_units").row(0) == pytest.approx(
        (10, 100 * 1.25**discount)
    )
    with pytest.raises(DataError, match=r"store=99.*not one of the run's"):
        orthopanel.price(fitted(), row, change="1%")


def test_a_table_of_costs_is_enough_and_its_keys_may_be_spelled_otherwise():
    costs = last_week().select(pl.col("store").cast(pl.String), "item", "category", paid="cost").reverse()
    given, own = orthopanel.price(fitted(), costs, cost="paid"), orthopanel.price(fitted(), cost="cost")
    assert given.frame["new_price"].reverse().to_list() == own.frame["new_price"].to_list()


def test_the_list_keeps_the_columns_that_it_is_asked_to():
    sales = drawn().sales.with_columns(zone=pl.col("store") % 2)
    with pytest.raises(DataError, match=r"no column 'zone'.*data\.keep"):
        orthopanel.price(fitted(), cost="cost", where="zone = 1")
    derive = config()["data"]["derive"] | {"cost": "cost / 2"}
    results = orthopanel.fit(sales, config(data={"keep": "zone", "derive": derive}))
    rows = orthopanel.price(results, price="price", units="units", cost="cost", where="zone = 1").frame
    assert rows["cost"].to_list() == (last_week().filter(pl.col("store") % 2 == 1)["cost"] / 2).to_list()


def test_a_run_without_prices_asks_for_a_table():
    sales = drawn().sales.with_columns(y=pl.col("units").log(), p=pl.col("price").log())
    results = orthopanel.fit(sales, config(False, {"derive": {}}))
    with pytest.raises(ConfigError, match="Give DATA with --price and --units"):
        orthopanel.price(results, change="1%", assume_logs=True)


def test_a_pooled_elasticity_is_warned_of_and_the_advice_helps():
    pooled, split = (
        orthopanel.price(fitted(each, between_stores=False), cost="cost") for each in (False, True)
    )
    assert "promotions_pooled" in codes(pooled) - codes(split)
    truth = drawn().truth["elasticity"]
    assert (
        abs((split.frame["elasticity"] - truth).mean()) < abs((pooled.frame["elasticity"] - truth).mean()) / 2
    )


def test_prices_stay_within_their_own_items_regular_prices():
    rules = {"require": "expected", "max_change": 0.5}
    rows = orthopanel.price(fitted(), cost="cost", rules=rules).frame
    seen = drawn().sales.with_columns(regular=drawn().regular).group_by("item")
    rows = rows.join(seen.agg(low=pl.min("regular"), high=pl.max("regular")), on="item")
    # The inferred regular price is now and then a long promotion's.
    assert (rows["new_price"] <= rows["high"] + 1e-9).all() and (
        rows["new_price"] >= rows["low"]
    ).mean() > 0.8
    assert (rows["new_price"] == rows["high"]).any() and (rows["limited_by"] == "stay_in_range").mean() > 0.3


def test_a_move_is_certain_only_if_it_gains_over_time_and_between_stores():
    retailer = Retailer(items=30, categories=3, stores=8, local_changes=0.5, advertising=-3.0)
    results, rules = fitted(True, retailer, False), {"stay_in_range": False}
    # Margins from thin to wide, so that some moves gain under both estimates and some under one only.
    today = drawn(retailer).truth.select(
        *KEYS, "category", cost=pl.col("regular_price") * np.linspace(0.1, 0.9, 240)
    )
    prices = orthopanel.price(results, today, cost="cost", rules=rules)
    two = prices.summary["basis"]["two_estimates"]
    assert "estimates_disagree" in codes(prices) and two["over_time"] < two["between_stores"] - 0.5

    def gains(rows, shift):
        ratio = rows["new_price"] / rows["regular_price"]
        margins = [rows[name] - rows["cost"] for name in ("new_price", "regular_price")]
        return ratio ** (rows["elasticity"] + shift) * margins[0] - margins[1]

    shift = two["between_stores"] - two["over_time"]
    assert gains(prices.frame, shift).min() >= 0 and (prices.frame["action"] != "test").any()
    assert gains(orthopanel.price(results, today, cost="cost", rules=FREELY).frame, shift).min() < 0
    assert "estimates_disagree" not in codes(orthopanel.price(fitted(), cost="cost"))


@pytest.mark.parametrize("spread", [0.0, 0.6])
def test_a_rows_interval_holds_the_spread_of_its_group(spread):
    rng, items, weeks = np.random.default_rng(0), 150, 60
    item, week = np.divmod(np.arange(items * weeks), weeks)
    truth, log_price = rng.normal(-2, spread, items), rng.normal(0, 0.3, len(item))
    sales = pl.DataFrame({"store": 1, "item": item, "category": item % 3, "week": week}).with_columns(
        price=np.exp(log_price), units=np.exp(truth[item] * log_price + rng.normal(0, 0.1, len(item)))
    )
    results = orthopanel.fit(sales, config(False, {"categorical": "category"}))
    assert results.summary["diagnostics"]["unit_spread"]["p"] == pytest.approx(truth.std(), abs=0.06)
    rows = orthopanel.price(results, change="5%").frame
    if spread:
        assert (
            0.88 < pl.Series(truth).is_between(rows["elasticity_low"], rows["elasticity_high"]).mean() < 0.995
        )
    else:
        assert set(rows["elasticity_low"]) == set(results.effects.filter(by="category")["ci_low"])


@pytest.mark.parametrize("is_tangled", [False, True])
def test_an_item_whose_regular_price_says_nothing_is_left_out_of_the_averages(is_tangled):
    """Its regular price moves by a thousandth, or only in step with its discount."""
    is_first, late = pl.col("item") == "i0000", (pl.col("week") > 100) & (pl.col("store") == 1)
    sales = (
        drawn()
        .sales.with_columns(base=drawn().regular)
        .with_columns(
            base=pl.when(is_first).then(5 + late * (2.0 if is_tangled else 0.005)).otherwise("base"),
            price=pl.when(is_first).then(5 + late * (0.0 if is_tangled else 0.005)).otherwise("price"),
        )
    )
    data = {"promotions": {"price": "price", "regular": "base"}, "lags": {}}
    results = orthopanel.fit(sales, config(data=data, heterogeneity="item", time_effects=True))
    overall, first = results.effects.head(2).to_dicts()
    assert first["estimate"] is None and "moves too little" in first["note"]
    assert overall["std_error"] < 0.3 and "leaves out" in overall["note"]
