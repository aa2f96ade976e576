"""The defaults on panels that drift, are short, or hide a confounder from the Lasso."""

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel import ConfigError, DataError
from orthopanel.simulation.scenarios import get_scenario
from small_panels import (
    assert_near_truth,
    assert_rows_add_up,
    assert_same_results,
    effect,
    fit,
    make_panel,
    warning_codes,
)


def noise(frame, seed):
    return pl.Series(np.random.default_rng([seed, 2]).normal(size=frame.height))


def fit_scenario(name, **sections):
    drawn = get_scenario(name).draw(np.random.default_rng(0))
    config = drawn.config | {key: drawn.config.get(key, {}) | keys for key, keys in sections.items()}
    results = orthopanel.fit(drawn.frame, config)
    return results, (results.effects["estimate"] - drawn.true_effects["truth"]) / results.effects["std_error"]


def message(results, code):
    return next(n["message"] for n in (*results.warnings, *results.summary["notes"]) if n["code"] == code)


def test_a_stationary_panel_keeps_one_window():
    summary = fit(make_panel(units=100, periods=80)).summary
    assert (summary["unit_effects"], summary["window"], summary["local_trends"]) == ("local", "all", False)


@pytest.mark.parametrize("name", ["seasons", "life-cycles"])
def test_drift_that_ruins_fixed_effects_is_removed_and_reported(name):
    results, misses = fit_scenario(name)
    assert results.summary["window"] == 13 and misses.abs().max() < 3
    assert "window of 13 periods" in message(results, "window") and "% in 'p'" in message(results, "window")
    _, misses = fit_scenario(name, model={"unit_effects": "fixed"}, inference={"time_dependence": False})
    assert abs(misses[0]) > 3


def test_the_choice_ignores_the_folds_and_the_resolved_config_repeats_it():
    drawn = get_scenario("life-cycles").draw(np.random.default_rng(1))
    few, many = (orthopanel.fit(drawn.frame, drawn.config | {"folds": {"count": k}}) for k in (5, 20))
    assert few.config["model"] == many.config["model"] and few.config["model"]["local_trends"]
    assert_same_results(orthopanel.fit(drawn.frame, few.config), few)


def test_a_large_panel_is_judged_on_a_sample_of_units(monkeypatch):
    module = "orthopanel.stages.s3_first_stage.dictionary.window_choice"
    monkeypatch.setattr(f"{module}._PILOT_ROWS", 5_000)
    monkeypatch.setattr(f"{module}._PILOT_UNITS", 10)
    whole, split = (fit_scenario("random-walk", execution={"partition_rows": n})[0] for n in (20_000, 150))
    assert whole.summary["window"] == 13
    assert_same_results(whole, split)


@pytest.mark.parametrize("lags", [{}, {"y": 1, "p": 1}], ids=["no lags", "lags"])
def test_the_groups_history_absorbs_a_wave_that_it_shares(lags):
    frame = make_panel(units=200, periods=80)
    wave = (pl.col("week") / 4 + pl.col("group").rank("dense")).sin()
    frame = frame.with_columns(p=wave + noise(frame, 1)).with_columns(
        y=3 * wave - pl.col("p") + noise(frame, 2)
    )
    bias = [
        effect(fit(frame, data={"lags": lags}, model={"window": "all", "group_history": on}), "all")[
            "estimate"
        ]
        + 1
        for on in (True, False)
    ]
    assert abs(bias[0]) < 0.4 * bias[1]


def test_a_new_product_keeps_its_estimate():
    frame = make_panel(periods=100).filter((pl.col("group") != "d") | (pl.col("week") > 85))
    results = fit(frame)
    assert_near_truth(results)
    assert results.summary["rows_dropped"].keys() == {"lag before the unit's first period (y_lag1)"}
    assert effect(fit(frame, model={"unit_effects": "fixed"}), "d")["estimate"] is None


def test_a_row_alone_in_its_window_is_noted():
    results = fit(make_panel().filter((pl.col("unit") > 2) | (pl.col("week") < 3)))
    assert message(results, "alone_in_window").startswith("3 rows")
    assert_rows_add_up(results)


@pytest.mark.parametrize("periods", [2, 3])
def test_two_or_three_periods_keep_their_unit_effects(periods):
    frame = make_panel(units=2000, periods=periods)
    frame = frame.with_columns(p=pl.col("size") + noise(frame, 1))
    frame = frame.with_columns(y=2 * pl.col("size") - pl.col("p") + noise(frame, 2))
    results = fit(frame, data={"lags": {}})
    row = effect(results, "all")
    assert results.summary["folds"]["scheme"] == "unit" and results.warnings == []
    assert abs(row["estimate"] + 1) < 3 * row["std_error"]
    assert row["std_error"] == pytest.approx((2000 * (periods - 1)) ** -0.5, rel=0.1)
    with pytest.raises(DataError, match="unit_effects: local"):
        fit(frame, data={"lags": {}}, model={"unit_effects": "fixed"})


def test_a_treatment_that_changes_only_between_windows_is_refused():
    frame = make_panel().with_columns(p=(pl.col("week") > 20) * pl.col("size"))
    with pytest.raises(DataError, match=r"window of 10 periods.*model\.window: all"):
        fit(frame, data={"lags": {}}, model={"window": 10})


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"unit_effects": "fixed", "window": 10}, "model.window needs"),
        ({"unit_effects": "none", "local_trends": True}, "model.local_trends needs"),
        ({"window": 1}, "model.window"),
        ({"time_effects": ["week"]}, "appears twice"),
        ({"time_effects": ["x"]}, "data.categorical"),
        ({"time_effects": ["markt"]}, "Did you mean 'market'"),
    ],
)
def test_settings_that_cannot_work(model, cause):
    with pytest.raises(ConfigError, match=cause):
        fit(make_panel(), model=model)


@pytest.mark.parametrize("unit_effects", ["local", "fixed", "none"])
def test_shocks_by_market_and_week_are_fitted_or_warned_of_with_advice_that_works(unit_effects):
    frame = make_panel(units=60, periods=30)
    shock = pl.Series(np.random.default_rng(3).normal(size=(15, 31))[frame["market"], frame["week"]])
    frame = frame.with_columns(p=shock + noise(frame, 1))
    frame = frame.with_columns(y=2 * shock - pl.col("p") + noise(frame, 2))
    data, model = {"lags": {}, "categorical": ["market", "week"]}, {"unit_effects": unit_effects}
    listed = fit(frame, data=data, model=model | {"controls": ["market:week"]})
    advised = fit(frame, data=data, model=model | {"controls": [], "time_effects": ["market"]})
    row = effect(advised, "all")
    assert "unseen_level" not in warning_codes(advised)
    assert abs(row["estimate"] + 1) < 3 * row["std_error"]
    is_near = abs(effect(listed, "all")["estimate"] + 1) < 3 * row["std_error"]
    # Fixed effects are learnt from other periods, and so are the controls beside them.
    if unit_effects == "fixed":
        advice = "remove 'market:week' from the controls and set model.time_effects: [market]"
        assert advice in message(listed, "unseen_level") and not is_near
    else:
        assert is_near and "unseen_level" not in warning_codes(listed)


@pytest.mark.parametrize("control", ["holiday", "x:month"])
def test_other_controls_that_training_never_sees(control):
    frame = make_panel().with_columns(holiday=(pl.col("week") == 20).cast(int), month=pl.col("week") // 4)
    results = fit(frame, data={"categorical": ["month"]}, model={"controls": ["x", control]})
    assert f"'{control}'" in message(results, "unseen_level")


def test_a_control_that_time_effects_absorb_needs_no_training():
    frame = make_panel().with_columns(holiday=(pl.col("week") == 20).cast(int))
    assert fit(frame, model={"controls": ["x", "holiday"], "time_effects": True}).warnings == []


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"model": {"unit_effects": "sparse"}},
        {"first_stage": {"refit": False}},
        {"first_stage": {"treatment_link": "logit"}},
        {"first_stage": {"penalty": "cv"}, "folds": {"count": 7}},
    ],
    ids=["default", "sparse", "no refit", "logit", "cv"],
)
def test_controls_that_matter_only_together(sections):
    frame = make_panel(units=100, periods=60)
    curve, far = pl.col("z") ** 2, 10.5 + 0.6 * pl.col("z")
    price = 0.75 * (curve - 1) + noise(frame, 1)
    is_binary = "treatment_link" in sections.get("first_stage", {})
    frame = frame.with_columns(p=(price > 0).cast(float) if is_binary else price, far=far, square=far**2)
    frame = frame.with_columns(y=curve - pl.col("p") + noise(frame, 2))
    model = sections.get("model", {}) | {"controls": ["far", "square"]}
    results = fit(frame, **sections | {"data": {"lags": {}}, "model": model})
    row = effect(results, "all")
    assert abs(row["estimate"] + 1) < 3 * row["std_error"] < 0.15
    fitted = results.first_stage_coefficients.filter(fold=0, equation="p", term="square")
    assert fitted.height == 1


def test_a_square_is_added_to_a_column_that_was_selected_alone():
    frame = make_panel(units=100, periods=60)
    curve, far = pl.col("z") ** 2 + pl.col("z"), 100 + pl.col("z")
    frame = frame.with_columns(p=0.5 * curve + noise(frame, 1), far=far, square=far**2)
    frame = frame.with_columns(y=curve - pl.col("p") + noise(frame, 2))
    model = {"controls": ["far", "square"], "heterogeneity": [], "group_history": False}
    row = effect(fit(frame, data={"lags": {}}, model=model), "all")
    assert abs(row["estimate"] + 1) < 3 * row["std_error"]


def test_too_many_controls_to_test_together_are_noted():
    frame, names = make_panel(units=6, periods=30), [f"c{j}" for j in range(70)]
    frame = frame.with_columns(noise(frame, j).alias(name) for j, name in enumerate(names))
    assert "may be missed" in message(fit(frame, model={"controls": names}), "controls_not_tested_together")
