"""What a plan does to units, revenue and profit, and which estimates that rests on."""

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel import ConfigError, DataError
from orthopanel.report import render_prices
from orthopanel.simulation.items import draw_items
from pricing.shops import COLUMNS, OWN, config, earned, fitted, sales, today
from small_panels import ROOT, effect, fit, make_panel


def rows(count=12, seed=0):
    return today(np.random.default_rng(seed), count)


def test_a_rows_changes_follow_the_formula_and_carry_the_interval_over():
    frame, found = rows().with_columns(group=pl.lit("b")), effect(fitted(), "b")
    prices = orthopanel.price(fitted(), frame, **COLUMNS, change="-10%")
    for end, column in (("", "estimate"), ("_low", "ci_high"), ("_high", "ci_low")):
        units = frame["units"] * 0.9 ** found[column]
        expected = {
            "units": units - frame["units"],
            "revenue": (units * 0.9 - frame["units"]) * frame["price"],
        }
        expected["profit"] = units * (0.9 * frame["price"] - frame["cost"]) - frame["units"] * (
            frame["price"] - frame["cost"]
        )
        for measure, values in expected.items():
            assert prices.frame[f"{measure}_change{end}"].to_list() == pytest.approx(values.to_list())
            # All rows share one error, so the total's interval is the sum of theirs.
            assert prices.summary[f"{measure}_change"][end.lstrip("_") or "estimate"] == pytest.approx(
                values.sum()
            )
    assert prices.frame.columns[: frame.width] == frame.columns and set(prices.frame["action"]) == {"cut"}


@pytest.mark.parametrize("cross", [False, True])
def test_a_total_has_the_error_of_the_same_contrast(cross):
    """A small change to every price is a weighted sum of the groups' elasticities."""
    frame = rows(24).with_columns(units=pl.lit(1.0))
    prices = orthopanel.price(fitted(cross), frame, **COLUMNS, change=1e-4)
    model, joint = (fitted(cross).item(name) for name in ("effect_model", "joint_errors"))
    weights = np.append(frame.height, frame["group"].value_counts().sort("group")["count"])
    weights = np.tile(weights, 2) if cross else weights
    plain = np.sqrt(weights @ (joint.covariance if cross else model.covariances[0]) @ weights)
    total = prices.summary["units_change"]
    # The rest is the small-sample corrections.
    assert 1.96 < (total["high"] - total["low"]) / 2 / 1e-4 / plain < 2.4
    assert total["high"] < prices.frame["units_change_high"].sum()


def test_cross_price_effects_reach_rows_that_do_not_move():
    frame = rows(6).with_columns(plan=pl.col("price") * pl.Series([0.9, 1, 1, 1, 1, 1]))
    prices = orthopanel.price(fitted(cross=True), frame, **COLUMNS, new_price="plan")
    assert np.sign(prices.frame["units_change"]).to_list() == [1, -1, -1, 0, 0, 0]
    gain = earned(prices.frame, frame["plan"].to_numpy()) - earned(prices.frame, frame["price"].to_numpy())
    assert prices.summary["profit_change"]["estimate"] == pytest.approx(gain)
    assert prices.summary["basis"]["cross_price"] == ["market"]


@pytest.mark.parametrize("items", [100, 350])
def test_enough_groups_are_priced_by_their_shrunk_estimates(items):
    drawn = draw_items(np.random.default_rng(0), items, 40, shared=True)
    model = drawn.config["model"] | {"time_effects": False}
    results = orthopanel.fit(drawn.frame, drawn.config | {"model": model, "inference": {"draws": 100}})
    frame = drawn.frame.filter(week=0).with_columns(
        price=pl.col("p").exp(), units=10.0, cost=0.6 * pl.col("p").exp()
    )
    frame = pl.concat([frame, frame.head(1).with_columns(item=pl.lit("new"))])
    prices = orthopanel.price(results, frame, **COLUMNS, assume_logs=True)
    expected, parent = results.effects.filter(by="item"), effect(results, "c000")

    assert (
        prices.summary["basis"]["shrunk"]
        and 0 < prices.summary["optimism"]["profit"] < 0.2 * prices.summary["profit_change"]["estimate"]
    )
    for ours, theirs in (("elasticity", "shrunk"), ("elasticity_low", "shrunk_low")):
        assert prices.frame[ours][:-1].to_list() == pytest.approx(expected[theirs].to_list(), rel=1e-5)
    new = prices.frame.row(-1, named=True)
    assert (
        new["elasticity"] == parent["estimate"]
        and new["elasticity_low"] < parent["ci_low"]
        and "unseen item" in new["flag"]
    )


def test_a_run_with_horizons_is_priced_by_its_lasting_effects():
    results = orthopanel.fit(sales(), config(horizons=2))
    prices = orthopanel.price(
        results,
        pl.DataFrame({"group": "c", "price": 3.0, "units": 1.0}),
        price="price",
        units="units",
        change=0.1,
    )
    lasting = results.responses.filter(group="c", kind="lasting", horizon=2)
    assert prices.frame["elasticity", "elasticity_low"].row(0) == lasting["estimate", "ci_low"].row(0)
    assert prices.summary["units_change"]["low"] == pytest.approx(1.1 ** lasting["ci_low"].item() - 1)
    assert prices.summary["basis"]["horizon"] == 2 and prices.summary["profit_change"]["estimate"] is None


@pytest.mark.parametrize("groups", [["group"], ["group", "shelf"]], ids=str)
def test_stockpiling_and_cannibalisation_are_allowed_for_together(groups, tmp_path):
    shelf = (pl.col("item") % 3).cast(pl.String).alias("shelf")
    earlier = pl.col("price").shift(1, fill_value=3.0).over("item")
    frame = sales(cross=1.5).with_columns(shelf, units=pl.col("units") * earlier**0.8)
    frame.write_parquet(tmp_path / "sales.parquet")
    settings = config(cross=True, horizons=2, heterogeneity=groups)
    settings["data"]["path"] = str(tmp_path / "sales.parquet")
    orthopanel.run(settings, output=tmp_path / "run")
    today = rows(24).with_columns(shelf)
    prices = orthopanel.price(orthopanel.load(tmp_path / "run"), today, **COLUMNS, change=0.01)
    lasting = today["group"].replace_strict(OWN) + 0.8
    assert (prices.frame["elasticity"] - lasting).abs().max() < 0.3
    assert (prices.frame["cross_elasticity"] - 1.5).abs().max() < 0.4
    assert (prices.summary["basis"]["horizon"], prices.summary["basis"]["cross_price"]) == (2, ["market"])
    total, truth = prices.summary["units_change"], ((1.01 ** (lasting + 1.5) - 1) * today["units"]).sum()
    assert abs(total["estimate"] - truth) < total["high"] - total["low"]


def test_choosing_by_noisy_estimates_lowers_the_totals_interval():
    results, frame = fitted(noise=6.0), rows(200)
    chosen = orthopanel.price(results, frame, **COLUMNS, rules={"require": "expected"})
    given = orthopanel.price(
        results, frame.with_columns(plan=chosen.frame["new_price"]), **COLUMNS, new_price="plan"
    )
    ours, theirs = chosen.summary["profit_change"], given.summary["profit_change"]
    assert ours["estimate"] == pytest.approx(theirs["estimate"]) and chosen.summary["optimism"]["profit"] > 0
    assert ours["low"] == pytest.approx(theirs["low"] - chosen.summary["optimism"]["profit"])
    assert "Expect nearer" in render_prices(chosen) and "Expect nearer" not in render_prices(given)


def test_weak_instruments_leave_prices_to_be_tested_and_totals_unbounded():
    frame = sales().with_columns(noise=np.random.default_rng(1).normal(size=24 * 60))
    results = orthopanel.fit(frame, config(instruments="noise"))
    weak = results.effects.filter(pl.col("robust_low").is_infinite(), by="group")["group"]
    chosen = rows(20).filter(pl.col("group").is_in(weak.implode()))
    assert set(orthopanel.price(results, chosen, **COLUMNS).frame["action"]) == {"test"}
    plan = orthopanel.price(results, chosen, **COLUMNS, change=0.05)
    assert (
        plan.summary["profit_change"]["low"] is None
        and plan.frame["flag"].str.contains("weak_instruments").all()
    )


def test_a_run_of_format_1_is_priced_and_says_what_it_lacks():
    frame = pl.DataFrame({"top": "x", "group": "b", "w": 1.0, "price": 3.0, "units": 10.0, "cost": 2.0})
    stored = ROOT / "tests" / "stored_runs" / "format-1" / "run"
    prices = orthopanel.price(stored, frame, **COLUMNS, assume_logs=True)
    assert prices.frame["elasticity"].item() == orthopanel.predict(stored, frame)["estimate"][0]
    (message,) = (each["message"] for each in prices.warnings if each["code"] == "older_run")
    assert "shrunk estimates" in message and "stay_in_range is not applied" in message


def test_effects_that_are_not_elasticities_are_refused():
    with pytest.raises(ConfigError, match="is an elasticity"):
        orthopanel.price(fit(make_panel()), rows(), **COLUMNS)
    settings = config(treatment=["p", "square"])
    settings["data"]["derive"]["square"] = "p * p"
    with pytest.raises(ConfigError, match="not an elasticity"):
        orthopanel.price(orthopanel.fit(sales(), settings), rows(), **COLUMNS, assume_logs=True)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("price", 0.0, "'price' is 0"),
        ("price", None, "'price' is missing"),
        ("cost", -1.0, "'cost' is -1"),
        ("units", np.inf, "'units' is inf"),
    ],
)
def test_a_bad_number_is_refused_with_its_row(column, value, message):
    frame = rows().with_columns(pl.when(item=4).then(value).otherwise(column).alias(column))
    with pytest.raises(DataError, match=rf"row 5 \(item=4, group=\w\), {message}"):
        orthopanel.price(fitted(), frame, **COLUMNS, where="item > 1")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"change": "10"}, "expected a percentage"),
        ({"change": "-100%"}, "expected a percentage"),
        ({"change": 0.1, "rules": {}}, "Give one of"),
        ({"cost": None}, "needs --cost"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(given, message):
    with pytest.raises(ConfigError, match=message):
        orthopanel.price(fitted(), rows(), **COLUMNS | given)


def test_one_wild_estimate_cannot_lose_more_than_everything():
    frame = sales().with_columns(
        price=pl.when(group="a").then(3 + 1e-3 * pl.col("price").reverse()).otherwise("price")
    )
    today = rows(40).with_columns(price=3.0, cost=1.5)
    prices = orthopanel.price(
        orthopanel.fit(frame, config()),
        today,
        **COLUMNS,
        rules={"require": "expected", "stay_in_range": False},
    )
    assert (prices.frame["elasticity_high"] - prices.frame["elasticity_low"]).max() > 50
    assert prices.summary["profit_change"]["low"] >= prices.frame["profit_change_low"].sum() - 1e-6
