"""What `price` is given: lists with faults, other currencies, and runs that cannot set prices."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel import ConfigError, DataError
from orthopanel.report import render_prices
from pricing.shops import COLUMNS, config, fitted, sales, today

HOLD = {"on_conflict": "hold"}


def rows(count=12):
    return today(np.random.default_rng(0), count)


def with_value(frame, column, value, item=4):
    return frame.with_columns(pl.when(item=item).then(pl.lit(value)).otherwise(column).alias(column))


def said(prices, code):
    return " ".join(each["message"] for each in prices.warnings if each["code"] == code)


@pytest.mark.parametrize("outcome", ["revenue", "price * units", "net_sales_usd", "taken", "sales"])
def test_a_run_whose_outcome_is_revenue_is_refused_and_the_advice_works(outcome):
    frame = sales(items=8, weeks=30).with_columns(pl.col("price").round(2), pl.col("units").ceil())
    money = pl.col("price") * pl.col("units")
    frame, settings = frame.with_columns(revenue=money, net_sales_usd=money, sales=money), config()
    settings["data"]["derive"] = {"taken": "units * price", "y": f"ln({outcome})", "p": "ln(price)"}
    with pytest.raises(ConfigError, match=r"is money.*units: revenue / price"):
        orthopanel.price(orthopanel.fit(frame, settings), rows(), **COLUMNS)
    if outcome == "revenue":
        settings["data"]["derive"] = {"units": "revenue / price", "y": "ln(units)", "p": "ln(price)"}
        prices = orthopanel.price(orthopanel.fit(frame.drop("units"), settings), change="1%")
        assert prices.frame.filter(group="b")["elasticity"][0] == pytest.approx(-1.8, abs=0.15)


@pytest.mark.parametrize("dropped", [(), ("item",)])
def test_repeated_rows_are_named(dropped):
    once, twice = (
        orthopanel.price(fitted(), pl.concat([rows().drop(dropped)] * n), **COLUMNS) for n in (1, 2)
    )
    assert not said(once, "repeated_rows") and "12 of 24 rows repeat" in said(twice, "repeated_rows")


@pytest.mark.parametrize(
    ("column", "value", "flag"),
    [
        ("cost", 0.0, "not set"),
        ("cost", 0.01, "not set"),
        ("cost", 9999.0, "many times the price"),
        ("price", 349.0, "far from any in the run"),
        ("price", 0.01, "far from any in the run"),
        ("units", 9999999.0, "far above the usual"),
    ],
)
def test_a_value_that_stands_for_not_set_is_flagged_and_held(column, value, flag):
    frame, rules = with_value(rows(), column, value), {"min_margin": 0.05, "stay_in_range": False}
    prices = orthopanel.price(fitted(), frame, **COLUMNS, rules=rules)
    row = prices.frame.row(4, named=True)
    assert (row["action"], row["new_price"]) == ("hold", row["price"]) and flag in row["flag"]
    assert "row 5 (item=4" in said(prices, "rows_held") and prices.summary["rows_held"] == 1
    others = orthopanel.price(fitted(), frame.filter(pl.col("item") != 4), **COLUMNS, rules=rules)
    assert prices.summary["today"]["profit"] == pytest.approx(others.summary["today"]["profit"])
    assert flag in said(orthopanel.price(fitted(), frame, **COLUMNS, change="1%"), "rows_held")


def test_what_all_rows_share_is_no_fault_of_one():
    free, in_cents = rows().with_columns(cost=0.0), rows().with_columns(pl.col("price", "cost") * 100)
    assert [
        orthopanel.price(fitted(), each, **COLUMNS).summary["rows_held"] for each in (free, in_cents)
    ] == [0, 0]


def test_a_total_among_the_rows_is_held_and_counts_in_no_sum():
    frame = rows().with_columns(pl.col("item").cast(pl.String))
    total = frame.head(1).with_columns(item=pl.lit("Total"), units=frame["units"].sum())
    prices = orthopanel.price(fitted(), pl.concat([frame, total]), **COLUMNS)
    assert "a total of other rows" in prices.frame["flag"][-1]
    assert prices.summary["today"]["units"] == pytest.approx(frame["units"].sum())


@pytest.mark.parametrize(
    ("scale", "dtype", "decimals"),
    [(1, pl.Float64, 2), (1, pl.Float32, 2), (100, pl.Int64, 0), (0.1, pl.Float64, 3)],
)
def test_new_prices_are_as_precise_as_the_lists_own(scale, dtype, decimals):
    frame = (
        rows()
        .with_columns(pl.col("price", "cost") * scale)
        .with_columns(pl.col("price").round(decimals).cast(dtype))
    )
    priced = orthopanel.price(fitted(), frame, **COLUMNS, rules={"stay_in_range": False}).frame
    new = priced.filter(pl.col("action").is_in(["raise", "cut"]))["new_price"]
    assert (
        len(new) > 8 and (new == new.round(decimals)).all() and ((new * 10**decimals).round() % 10 != 0).any()
    )
    assert "round_to" not in priced["limited_by"]


@pytest.mark.parametrize(
    ("scale", "endings", "every"), [(300, [48, 98], 100), (3000, [980], 1000), (30, [9], 10)]
)
def test_endings_can_be_stated_in_a_currency_without_decimals(scale, endings, every):
    frame = rows().with_columns((pl.col("price", "cost") * scale).round())
    priced = orthopanel.price(
        fitted(), frame, **COLUMNS, rules={"endings": endings, "stay_in_range": False}
    ).frame
    new = priced.filter(pl.col("new_price") != pl.col("price"))["new_price"]
    assert len(new) > 5 and set(new % every) <= set(endings)


@pytest.mark.parametrize(
    ("column", "value"), [("price", None), ("cost", -1.0), ("units", "tbd"), ("zone", None)]
)
def test_bad_rows_can_be_held_and_the_rest_are_priced_as_without_them(column, value):
    frame = (
        rows()
        .with_columns(zone="item")
        .with_columns(pl.col(column).cast(pl.String if value == "tbd" else pl.Float64))
    )
    frame, rules = with_value(frame, column, value), {"same_price": "zone"}
    with pytest.raises(DataError, match=column):
        orthopanel.price(fitted(), frame, **COLUMNS, rules=rules)
    prices = orthopanel.price(fitted(), frame, **COLUMNS, rules=rules | HOLD)
    others = orthopanel.price(fitted(), frame.filter(pl.col("item") != 4), **COLUMNS, rules=rules).frame
    assert prices.frame.filter(pl.col("item") != 4)["new_price"].equals(others["new_price"])
    row = prices.frame.row(4, named=True)
    assert (row["action"], row["new_price"]) == ("hold", row["price"]) and f"held: '{column}' is" in row[
        "flag"
    ]
    assert "row 5 (item=4" in said(prices, "rows_held") and "Rows that were held" in render_prices(prices)


def test_a_list_in_which_no_row_can_be_priced_is_an_error():
    with pytest.raises(DataError, match=r"No row has an elasticity.*group=z"):
        orthopanel.price(fitted(), rows().with_columns(group=pl.lit("z")), **COLUMNS)
    with pytest.raises(DataError, match=r"No row can be priced.*'cost' is -1"):
        orthopanel.price(fitted(), rows().with_columns(cost=-1.0), **COLUMNS, rules=HOLD)


@pytest.mark.parametrize("text", ["", "# max_change: 5%\n", "{}"])
def test_an_empty_rules_file_is_named(text, tmp_path):
    Path(tmp_path, "rules.yaml").write_text(text)
    assert "states no rules" in said(
        orthopanel.price(fitted(), rows(), **COLUMNS, rules=tmp_path / "rules.yaml"), "empty_rules"
    )


@pytest.mark.parametrize(
    ("column", "value"), [("price", 1e308), ("price", 5e-324), ("cost", 1e308), ("units", 1e300)]
)
def test_numbers_near_the_limits_of_a_float_are_refused(column, value):
    with pytest.raises(DataError, match=rf"row 5 .*'{column}' is \d"):
        orthopanel.price(fitted(), with_value(rows(), column, value), **COLUMNS)


def test_the_list_gets_the_runs_names_and_keeps_its_own_text():
    settings, frame = config(), rows(3).with_columns(version=pl.Series(["1.10", "1E5", "2.5"]))
    settings["data"]["labels"] = {"item": "title"}
    results = orthopanel.fit(
        sales(items=8, weeks=30).with_columns(title=pl.format("Tea {}", "item")), settings
    )
    prices = orthopanel.price(results, frame, **COLUMNS)
    assert prices.frame["title"].to_list() == ["Tea 0", "Tea 1", "Tea 2"] and "Tea 1" in render_prices(prices)
    for priced in (prices.frame, orthopanel.predict(results, frame)):
        assert priced["version"].equals(frame["version"])
