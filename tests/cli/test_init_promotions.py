"""What `init` proposes for a retailer that runs promotions."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest

import orthopanel
from cli.shop import codes, drafted, weeks
from orthopanel.pipeline.checking import check_config
from orthopanel.simulation.retailer import PROMOTION_STRENGTH, Retailer

pytestmark = pytest.mark.usefixtures("cli")
SPLIT = ["log_regular_price", "log_discount"]
PRICE, BASE = pl.col("price"), pl.col("base")
IS_CUT = PRICE < 0.97 * BASE
ROW = pl.int_range(pl.len())


@cache
def retail(**settings):
    return Retailer(**{"items": 30, "categories": 3} | settings).draw(np.random.default_rng(0))


def sales(**settings):
    """With the true regular price, as `base`."""
    return retail(**settings).sales.with_columns(base=retail(**settings).regular)


def checked(*frames, **flags):
    """The draft and its config, which must keep every row that has its lags."""
    draft, config = drafted(*frames, **flags)
    report = check_config(config)
    assert all("lag" in reason for reason in report["rows_dropped"])
    return draft, config


def test_prices_alone_give_both_elasticities_for_each_item(cli):
    drawn = retail(items=120)
    drawn.sales.write_parquet("sales.parquet")
    assert "dip below it in" in cli("init", "sales.parquet").out
    results = orthopanel.run("orthopanel.yaml", output="run")
    data, model = results.config["data"], results.config["model"]
    assert (data["promotions"]["regular"], data["lags"]) == ("auto", {"log_discount": [1, 2]})
    assert (model["hierarchy"], model["time_effects"]) == (["category", "item"], ["category"])
    assert (model["window"], model["anchor_windows"], model["group_slopes"]) == (26, True, False)
    regular, discount = results.effects.filter(group="all").iter_rows(named=True)
    truth = drawn.truth["elasticity"].mean()
    assert abs(regular["estimate"] - truth) < 3 * regular["std_error"]
    # An item with one tiny step makes the overall effect noisy. Prices are set by the shrunk effects.
    of_items = results.effects.filter(treatment="log_regular_price", by="item")["shrunk"]
    assert of_items.mean() == pytest.approx(truth, rel=0.2)
    assert discount["estimate"] == pytest.approx(PROMOTION_STRENGTH * truth, rel=0.1)


@pytest.mark.parametrize(
    ("paid", "base"),
    [
        ("price", "base_price"),
        ("price_actual", "price_regular"),
        ("Price", "Compare At Price"),
        ("net_price", "price"),
        ("unit_price", "msrp"),
        ("shelf_price", "regular_price"),
    ],
)
def test_a_base_price_is_found_beside_the_price_paid(paid, base):
    _, config = checked(sales().rename({"price": paid, "base": base}))
    promotions = config.data.promotions
    assert (promotions.price, promotions.regular, promotions.smooth) == (paid, base, False)
    assert config.model.treatment == SPLIT


@pytest.mark.parametrize("values", [100 * BASE, 1.4 * BASE, BASE / 2, PRICE, BASE.last().over("item")])
def test_a_column_that_is_no_regular_price_is_passed_over(values):
    assert drafted(sales().with_columns(base=values))[1].data.promotions.regular == "auto"


@pytest.mark.parametrize("name", ["was_price", "regular_price"])
@pytest.mark.parametrize("blank", [None, 0.0])
def test_a_base_price_may_be_blank_off_promotion(name, blank):
    frame = sales().with_columns(base=pl.when(IS_CUT).then(BASE).otherwise(blank)).rename({"base": name})
    assert checked(frame)[1].data.promotions.regular == name


@pytest.mark.parametrize("name", ["price", "regular_price"])
def test_a_promotions_price_may_be_blank_off_promotion(name):
    frame = sales().with_columns(sale_price=pl.when(IS_CUT).then(PRICE)).drop("price").rename({"base": name})
    promotions = checked(frame)[1].data.promotions
    assert (promotions.price, promotions.regular) == ("paid_price", name)


def test_a_base_price_is_smoothed_only_if_it_flickers_from_week_to_week():
    flicker = 1 + 0.03 * (ROW.shuffle(seed=0) % 5 == 0)
    flickering = sales().with_columns(BASE * flicker)
    assert checked(flickering)[1].data.promotions.smooth
    creeping = sales().with_columns(pl.col("price", "base") * 1.007 ** pl.col("week"))
    assert not drafted(creeping)[1].data.promotions.smooth
    config = drafted(flickering.rename({"week": "month"}))[1]
    assert (config.data.promotions.smooth, config.data.lags) == (False, {"log_discount": [1]})


def test_flags_of_any_spelling_lose_no_row_and_a_holiday_is_none():
    frame = sales().with_columns(
        sale=pl.when(IS_CUT).then(pl.Series(["B", "C", "S"]).sample(3120, with_replacement=True, seed=0)),
        promo=pl.when(IS_CUT & (ROW % 2 == 0)).then(pl.lit("Y")).otherwise(pl.lit("N")),
        display=pl.when(IS_CUT & (ROW % 3 == 0)).then(1),
        feature=IS_CUT & (ROW % 5 == 0),
        holiday=pl.col("week") % 13 == 0,
    )
    _, config = checked(frame.drop("base"))
    assert config.data.promotions.flags == ["has_sale", "has_promo", "has_display", "feature"]
    assert config.model.controls == ["holiday"]


@pytest.mark.parametrize("flag", [IS_CUT.cast(int), pl.when(IS_CUT).then(pl.lit("Y"))])
def test_a_flag_may_have_the_name_of_the_splits_own(flag):
    data = checked(sales().with_columns(on_promotion=flag))[1].data
    assert data.promotions.flags == ["on_promotion"] and "log_discount" in data.derive[data.weight]


def test_beside_a_base_price_alone_the_price_paid_comes_from_revenue():
    frame = (
        sales().with_columns(revenue=PRICE * pl.col("units")).drop("price").rename({"base": "regular_price"})
    )
    data = checked(frame)[1].data
    assert data.derive[data.promotions.price] == "revenue / units"
    assert checked(frame.drop("revenue"))[1].data.promotions is None


def test_flags_show_promotions_that_are_too_small_to_see():
    slight = sales().with_columns(price=BASE * (1 - 0.05 * IS_CUT), deal=IS_CUT).drop("base")
    assert drafted(slight)[1].model.treatment == SPLIT
    assert drafted(slight.with_columns(pl.col("deal").shuffle(seed=0)))[1].data.promotions is None


@pytest.mark.parametrize("dropped", [[], ["base"]])
def test_a_regular_price_that_never_changes_is_not_split_off(dropped):
    level = BASE.first().over("item")
    draft, config = drafted(sales().with_columns(price=level * PRICE / BASE, base=level).drop(dropped))
    assert config.model.treatment == ["log_price"] and "promotions_only" in codes(draft)


def test_prices_that_float_or_only_step_are_not_split():
    for frame in (weeks(60), sales().with_columns(price=BASE).drop("base")):
        draft, config = drafted(frame)
        assert config.data.promotions is None and "promotions_only" not in codes(draft)


@pytest.mark.parametrize("noise", [0.0, 0.01, 0.03])
@pytest.mark.parametrize(("local", "cell"), [(0.0, "category"), (0.3, "item")])
def test_stores_are_compared_only_if_their_regular_prices_really_differ(local, cell, noise):
    _, config = drafted(retail(stores=8, local_changes=local, noise=noise).sales)
    assert config.model.time_effects == [cell]
    # Promotions are chain-wide, so they leave nothing to compare.
    assert ("log_discount" in config.model.controls) == (cell == "item")


def test_time_effects_never_absorb_a_shared_price():
    frame = retail(stores=8, noise=0.02).sales
    assert drafted(frame.filter(pl.col("item") < "i0009"))[1].model.time_effects is True
    alone = retail(stores=8, items=1, categories=1, weeks=600, noise=0.02).sales
    draft, config = drafted(alone)
    assert config.data.promotions and config.model.time_effects is False
    assert "time_effects_matter" in codes(draft)


def test_items_get_an_effect_without_a_tree_or_behind_a_joint_key():
    frame = retail(stores=3).sales
    numbered = frame.with_columns(pl.col("item").str.slice(1).cast(int)).drop("category")
    assert checked(numbered)[1].model.heterogeneity == ["item"]
    _, config = checked(frame.with_columns(id=pl.format("{}_{}", "store", "item")))
    assert (config.data.unit, config.model.hierarchy) == (["id"], ["category", "item"])


def test_gaps_cost_the_lags():
    assert drafted(sales().filter(ROW.shuffle(seed=0) % 5 > 0))[1].data.lags == {"log_discount": [1]}
    assert drafted(sales().filter(ROW.shuffle(seed=0) % 2 > 0))[1].data.lags == {}


def test_sale_lines_keep_their_base_price_flags_and_cost():
    weekly = sales().with_columns(
        was_price=pl.when(IS_CUT).then(BASE), promo=pl.when(IS_CUT).then(pl.lit("Y"))
    )
    day = pl.lit(date(2023, 1, 2)) + pl.duration(weeks="week", days="day")
    sold = weekly.join(pl.DataFrame({"day": range(7)}), how="cross").with_columns(date=day, receipt_no=ROW)
    products = weekly.select("item", "category", "cost").unique()
    _, config = checked(
        sold.select("receipt_no", "item", "date", "units", "price", "was_price", "promo"), products
    )
    assert list(config.data.aggregate.columns) == ["units", "price", "was_price", "promo", "cost"]
    assert (config.data.promotions.regular, config.data.promotions.flags) == ("was_price", ["promo"])
    assert config.model.hierarchy == ["category", "item"]
