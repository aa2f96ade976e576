"""`price` with a test's result."""

import numpy as np
import polars as pl
import pytest

import orthopanel
from experiments.chains import CONFIG, ELASTICITY, by_hand, codes, draw_chain, history, under

SALES, PLAN = draw_chain(), by_hand()
RULES = {"require": "expected", "stay_in_range": False}


@pytest.fixture(scope="module")
def results():
    return orthopanel.fit(history(SALES), CONFIG)


def price(results, experiment, **options):
    return orthopanel.price(results, cost="cost", experiment=experiment, **options)


def stated(estimate, std_error):
    return {"elasticity": {"estimate": estimate, "std_error": std_error}}


def test_a_test_corrects_the_elasticities_and_turns_a_loss_into_a_gain(results):
    test = orthopanel.read_experiment(under(PLAN, SALES), PLAN, CONFIG)
    before, after = (price(results, each, rules=RULES) for each in (None, test))
    step, today = pl.col("new_price") / pl.col("regular_price"), pl.col("regular_price") - pl.col("cost")
    gain = pl.col("usual_units") * (step**ELASTICITY * (pl.col("new_price") - pl.col("cost")) - today)
    covered = ELASTICITY.is_between("elasticity_low", "elasticity_high")
    assert not before.frame.select(covered.any()).item() and after.frame.select(covered.all()).item()
    lost, won = (each.frame.select(gain.sum()).item() for each in (before, after))
    assert lost < 0 < after.summary["profit_change"]["low"] < won < after.summary["profit_change"]["high"]
    assert after.frame["tested"].all() and "tested" not in before.frame.columns


def test_the_elasticities_are_scaled_and_the_tests_error_reaches_rows_and_totals(results):
    plain = price(results, None, change="5%").frame["elasticity"].to_numpy()
    sure, unsure = (price(results, stated(-1.5, error), change="5%") for error in (0.01, 0.5))
    assert sure.frame["elasticity"].to_numpy() == pytest.approx(plain * -1.5 / plain.mean())
    half = (unsure.frame["elasticity_high"] - unsure.frame["elasticity"]).to_numpy()
    assert half == pytest.approx(1.96 * 0.5 * plain / plain.mean(), rel=0.02)
    # One error is common to all rows, so it does not average out in the total.
    total, rows = unsure.summary["units_change"], unsure.frame
    widths = (rows["units_change_high"] - rows["units_change_low"]).sum()
    assert total["high"] - total["low"] == pytest.approx(widths, rel=0.05)


def test_rows_outside_the_test_are_marked_and_get_a_warning(results):
    plan = PLAN.head(18)
    test = orthopanel.read_experiment(under(plan, SALES, pl.col("category") == "jam"), plan, CONFIG)
    prices = price(results, test)
    inside = prices.frame.select((pl.col("category") == "jam") & (pl.col("store") <= 18)).to_series()
    assert np.array_equal(prices.frame["tested"], inside) and "rows_not_tested" in codes(prices.summary)


def test_a_test_of_the_wrong_sign_shifts_the_elasticities_and_does_not_flip_their_order(results):
    plain, moved = (price(results, each).frame["elasticity"].to_numpy() for each in (None, stated(0.5, 1)))
    assert moved == pytest.approx(plain - plain.mean() + 0.5)


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        (stated(None, None), "it can correct nothing"),
        ({"effects": []}, "Give the JSON file that orthopanel experiment read wrote"),
        ("missing.json", "No such file"),
        (stated(-1, 0.1) | {"item_columns": ["item"], "items": [{"key": ["99"]}]}, "none of the items"),
    ],
)
def test_what_cannot_correct_a_run_is_refused(results, experiment, message):
    with pytest.raises(orthopanel.OrthopanelError, match=message):
        price(results, experiment)
