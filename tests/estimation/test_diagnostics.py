"""Each warning fires on the fault it names, and none fires on a clean panel."""

import numpy as np
import polars as pl
import pytest

from small_panels import effect, fit, make_panel, warning_codes


def noise(frame, seed=1):
    return pl.Series(np.random.default_rng([seed, 1]).normal(size=frame.height))


def by_week(seed):
    return pl.col("week").replace_strict(dict(enumerate(np.random.default_rng([seed, 1]).normal(size=200))))


@pytest.mark.parametrize("seed", range(4))
def test_a_clean_panel_has_no_warnings(seed):
    assert fit(make_panel(seed)).warnings == []
    assert fit(make_panel(seed), inference={"cluster": "none"}).warnings == []


def test_missing_lags():
    assert "serial_correlation" in warning_codes(fit(make_panel(periods=80), data={"lags": {}}))


def test_a_sticky_treatment_alone_is_no_cause_for_a_warning():
    frame = make_panel(periods=80)
    frame = frame.with_columns(p=noise(frame, 1)).with_columns(pl.col("p").cum_sum().over("unit"))
    results = fit(frame.with_columns(y=noise(frame, 2) - pl.col("p")), data={"lags": {}})
    assert results.autocorrelation["autocorrelation"][0] > 0.7
    assert "serial_correlation" not in warning_codes(results)


def test_strong_autocorrelation_is_caught_with_four_folds():
    frame = make_panel(periods=16).with_columns(pl.col("p", "y").cum_sum().over("unit"))
    results = fit(frame, data={"lags": {}}, model={"unit_effects": "fixed"}, folds={"count": 4})
    assert results.autocorrelation["limit"].max() < 0.7 and "serial_correlation" in warning_codes(results)


def test_shared_shocks_that_the_clustering_ignores():
    frame = make_panel(periods=60).with_columns(p=pl.col("p") + by_week(1))
    frame = frame.with_columns(y=by_week(2) - pl.col("p") + noise(frame))
    model = {"time_effects": False}
    assert "cross_unit_dependence" in warning_codes(fit(frame, model=model, inference={"cluster": "unit"}))
    assert "cross_unit_dependence" not in warning_codes(fit(frame, model=model))


@pytest.mark.parametrize("scale", [0.3, 1, 10])
def test_unit_levels_that_are_not_sparse(scale):
    frame = make_panel(units=100)
    plain = frame.with_columns(p=noise(frame, 1), y=noise(frame, 2))
    levels = plain.with_columns(pl.col("p", "y") + scale * (pl.col("size") - 3))
    assert "unit_structure" in warning_codes(fit(levels, model={"unit_effects": "sparse"}))
    assert "unit_structure" not in warning_codes(fit(plain, model={"unit_effects": "sparse"}))


def test_a_group_with_little_variation():
    frame = make_panel()
    frame = frame.with_columns(p=pl.when(pl.col("group") == "d").then(0.01 * noise(frame)).otherwise("p"))
    results = fit(frame)
    message = next(w["message"] for w in results.warnings if w["code"] == "little_treatment_variation")
    assert "group=d" in message and "group=a" not in message
    # A hundredth of the variation makes the error a hundred times as large, and that must show.
    assert effect(results, "d")["std_error"] > 50 * effect(results, "c")["std_error"]


def test_a_first_stage_that_is_worse_than_the_mean():
    frame = make_panel()
    frame = frame.with_columns(p=pl.col("week") / 5 + noise(frame))
    model = {"unit_effects": "fixed", "time_effects": False}
    assert "poor_first_stage" in warning_codes(fit(frame, data={"lags": {}}, model=model))


def test_a_panel_that_is_short_for_its_units():
    fixed = {"unit_effects": "fixed"}
    assert "short_panel" in warning_codes(fit(make_panel(units=3000, periods=12), model=fixed))
    assert "short_panel" in warning_codes(fit(make_panel(units=3000, periods=4)))
    assert "short_panel" not in warning_codes(fit(make_panel(units=300, periods=21)))


def test_few_clusters():
    results = fit(make_panel(), inference={"cluster": ["market"]})
    assert "few_clusters" in warning_codes(results)
    assert results.effects["effective_clusters"].max() <= 10


def test_months_that_training_never_sees():
    frame = make_panel().with_columns(month=pl.col("week") // 4)
    results = fit(frame, data={"categorical": ["month"]}, model={"controls": ["x", "month"]})
    assert "time_effects" in next(w["message"] for w in results.warnings if w["code"] == "unseen_level")
    assert "unseen_level" not in warning_codes(fit(frame, model={"controls": ["x", "season"]}))


def test_a_solver_that_stops_early(monkeypatch):
    monkeypatch.setattr("orthopanel.solvers.unit_lasso._STEPS", 0)
    assert "not_converged" in warning_codes(fit(make_panel(), model={"unit_effects": "sparse"}))
