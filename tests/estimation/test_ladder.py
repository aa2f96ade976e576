"""`time_effects: auto`, the ladder of estimates, and its warning."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel.report import render_report
from small_panels import validation_data, warning_codes

WARNING = "time_effects_matter"
LOGIT = {"first_stage": {"treatment_link": "logit"}, "folds": {"count": 4}}


def shop(shared="week", items=8, stores=6, weeks=30, own=1.0, slopes=(-2.0,), seed=0):
    """A shock to all units in a week, or to an item's, raises both price and sales. None has no shock."""
    rng = np.random.default_rng(seed)
    item, store, week = np.indices((items, stores, weeks)).reshape(3, -1)
    shock = rng.normal(size=(items, weeks))[item * (shared == "item"), week] * (shared is not None)
    group = item % len(slopes)
    p = shock + own * rng.normal(size=len(week))
    y = np.take(slopes, group) * p + shock + rng.normal(size=(items, stores))[item, store]
    columns = {"item": item, "store": store, "week": week, "group": group.astype(str), "p": p}
    return pl.DataFrame(columns | {"y": y + rng.normal(size=len(week))})


def fit(frame, sections=None, **model):
    config = {
        "data": {"unit": ["item", "store"], "time": "week"},
        "model": {"outcome": "y", "treatment": "p", **model},
        "inference": {"draws": 100},
    }
    return orthopanel.fit(frame, config | (sections or {}))


def rung(results, name):
    return results.ladder.row(by_predicate=pl.col("time_effects") == name, named=True)


def message(results):
    return next(each["message"] for each in results.warnings if each["code"] == WARNING)


def is_right(results, truth=-2.0):
    overall = results.effects.row(0, named=True)
    return abs(overall["estimate"] - truth) < 3.5 * overall["std_error"] < 0.2


def test_period_effects_are_taken_where_they_matter_and_the_run_says_so():
    results = fit(shop())
    assert is_right(results) and WARNING not in warning_codes(results)
    assert results.summary["time_effects"] is results.config["model"]["time_effects"] is True
    assert "time_effects" in [note["code"] for note in results.summary["notes"]]
    assert results.summary["ladder"] == results.ladder.to_dicts()
    assert results.ladder["time_effects"].to_list() == ["none", "period", "store × period", "item × period"]
    assert "item × period" in render_report(results)["report.html"]
    assert_frame_equal(results.effects, fit(shop(), time_effects=True).effects)


def test_they_are_left_out_where_nothing_is_shared():
    results = fit(shop(None))
    assert results.summary["time_effects"] is False and results.warnings == []


def test_false_is_obeyed_and_warned_of():
    results = fit(shop(), time_effects=False)
    assert not is_right(results) and rung(results, "none")["taken"] and rung(results, "period")["matters"]
    assert "model.time_effects: true" in message(results)


def test_a_finer_rung_is_warned_of_and_following_the_advice_helps():
    frame = shop("item")
    results, advised = fit(frame), fit(frame, time_effects=["item"])
    assert not is_right(results) and "model.time_effects: [item]" in message(results)
    assert is_right(advised) and WARNING not in warning_codes(advised)
    assert rung(results, "item × period")["estimate"] == pytest.approx(
        advised.effects["estimate"][0], abs=0.03
    )


def test_differences_are_those_of_least_squares_with_dummies():
    rng = np.random.default_rng(1)
    frame = shop("item", items=4, stores=5, weeks=12).sample(fraction=0.85, seed=1)
    frame = frame.with_columns(w=rng.uniform(0.5, 2, frame.height), x=rng.normal(size=frame.height))
    frame = frame.with_columns(label=rng.choice(list("abc"), frame.height))
    data = {"data": {"unit": ["item", "store"], "time": "week", "weight": "w"}}
    results = fit(frame, data, controls=["x", "label"], time_effects=True, group_history=False)
    rows = frame.with_columns(
        unit=pl.format("{} {}", "item", "store"), cell=pl.format("{} {}", "item", "week")
    )

    def slope(effects):
        model = smf.wls(f"y ~ p + x + label + unit{effects}", rows.to_pandas(), weights=frame["w"].to_numpy())
        return np.linalg.lstsq(model.wexog, model.wendog, rcond=1e-10)[0][model.exog_names.index("p")]

    for name, effects in (("none", ""), ("item × period", " + cell")):
        assert rung(results, name)["difference"] == pytest.approx(
            slope(effects) - slope(" + C(week)"), abs=1e-3
        )


def test_weighting_the_groups_differently_is_no_difference():
    frame = shop(None, slopes=(-1.0, -4.0))
    wave = pl.when(group="0").then(3 * (pl.col("week") * 2.4).sin()).otherwise(0)
    results = fit(frame.with_columns(p=pl.col("p") + wave, y=pl.col("y") - wave), heterogeneity="group")
    assert abs(rung(results, "group × period")["difference"]) < 0.15
    assert WARNING not in warning_codes(results)


def test_a_treatment_that_all_units_share_is_kept_and_warned_of():
    results = fit(shop(own=0.0))
    assert results.summary["time_effects"] is False and results.effects["estimate"][0] is not None
    assert "cannot be told from" in message(results) and rung(results, "period")["estimate"] is None
    assert "of the variation in 'p'" in message(fit(shop(own=0.1), time_effects=True))


def test_what_cannot_have_period_effects_still_runs_and_is_warned_of():
    results = fit(shop(stores=3), unit_effects="none", horizons=1)
    assert results.summary["time_effects"] is False and "model.unit_effects: local" in message(results)
    binary = shop().with_columns(p=(pl.col("p") > 0).cast(pl.Float64))
    results = fit(binary, LOGIT, unit_effects="fixed")
    assert results.summary["time_effects"] is False
    for data in ({}, {"time": "week", "where": "item = 0 AND store = 0"}):
        assert fit(shop(), {"data": data}).ladder.is_empty()


@pytest.mark.parametrize("slopes", [(-2.0,), (-1.0, -3.0)])
def test_the_logit_link_takes_period_effects_beside_local_ones(slopes):
    frame = shop(slopes=slopes)
    slope, flag = np.take(slopes, frame["group"].cast(int)), (frame["p"] > 0).cast(float)
    frame = frame.with_columns(y=frame["y"] + (flag - frame["p"]) * slope, p=flag)
    groups = ["group"] * (len(slopes) > 1)
    results, linear = (fit(frame, each, heterogeneity=groups) for each in (LOGIT, {}))
    assert results.summary["time_effects"] is True and not results.warnings
    moves = (results.effects["estimate"] - linear.effects["estimate"]) / linear.effects["std_error"]
    assert moves.abs().max() < 0.5
    assert abs(results.effects["estimate"][0] + 2) < 3 * results.effects["std_error"][0] < 0.3


def test_one_long_life_does_not_keep_period_effects_out():
    is_seen = (pl.col("week") >= 20) | (pl.col("item") + pl.col("store") == 0)
    results = fit(shop(weeks=50).filter(is_seen))
    assert results.summary["time_effects"] is True and is_right(results)
    assert results.summary["rows_dropped"] == {"alone in its period (time effects)": 20}


def test_the_log_link_and_instruments_are_judged_on_their_own_slopes():
    frame, rng = shop("item", weeks=61), np.random.default_rng(2)
    counts = frame.with_columns(y=rng.poisson(np.exp(0.2 * frame["y"].to_numpy())))
    hidden = rng.normal(size=frame.height)
    confounded = frame.with_columns(cost="p", p=pl.col("p") + hidden, y=pl.col("y") - hidden)
    for rows, model in (
        (counts, {"outcome_link": "log", "local_trends": True}),
        (confounded, {"instruments": ["cost"]}),
    ):
        foreseen = rung(fit(rows, **model), "item × period")
        exact = fit(rows, time_effects=["item"], **model).effects.row(0, named=True)
        assert foreseen["matters"] and abs(foreseen["estimate"] - exact["estimate"]) < exact["std_error"]


def test_a_sample_holds_whole_items_whatever_the_partitions_and_the_order_of_rows(monkeypatch):
    monkeypatch.setattr("orthopanel.design.pilot_sample._MOST_ROWS", 2_000)
    frame = shop("item", items=100, stores=4, weeks=16)
    results = fit(frame)
    assert rung(results, "item × period")["matters"]
    other = fit(frame.sample(fraction=1, shuffle=True, seed=0), {"execution": {"partition_rows": 300}})
    assert_frame_equal(results.ladder, other.ladder, rel_tol=1e-8)


def test_minimum_wages_with_nothing_set_give_the_two_way_regression():
    config = {
        "data": {"unit": "county", "time": "year"},
        "model": {"outcome": "lemp", "treatment": "treated"},
    }
    results = orthopanel.fit(pl.read_parquet(validation_data("minimum_wage.parquet")), config)
    assert results.effects["estimate"][0] == pytest.approx(-0.0365, abs=0.0133 / 2)
