import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import yaml

from orthopanel import ConfigError, DataError, run
from small_panels import (
    assert_near_truth,
    assert_rows_add_up,
    effect,
    fit,
    make_panel,
    note_codes,
    settings,
    warning_codes,
)

FIRST_STAGES = {
    "plugin": {},
    "cv": {"first_stage": {"penalty": "cv"}},
    "sparse": {"model": {"unit_effects": "sparse"}},
    "sparse cv": {
        "model": {"unit_effects": "sparse"},
        "first_stage": {"penalty": "cv"},
        "folds": {"count": 6},
    },
    "pooled": {"model": {"unit_effects": "none"}},
    "formula": {"first_stage": {"penalty": {"constant": 0.2}}},
    "forest": {"first_stage": {"learner": "random_forest", "params": {"n_estimators": 3}}},
}


@pytest.mark.parametrize("sections", FIRST_STAGES.values(), ids=FIRST_STAGES)
def test_outcomes_in_a_held_out_block_do_not_touch_its_models(sections):
    # Local effects are taken over all of a window's rows; test_local_twin.py checks their slopes' folds.
    sections = {"model": {"unit_effects": "fixed"}} | sections
    # So are period effects, which `auto` would take for the changed block.
    sections["model"] = sections["model"] | {"time_effects": False}
    frame = make_panel(units=20, periods=31)
    before = fit(frame, **sections)
    fold = pl.col("fold") == 3
    weeks = before.residuals.filter(fold)["week"]
    inside = pl.col("week").is_between(weeks.min(), weeks.max())
    noise = 50 + 20 * np.random.default_rng(1).normal(size=frame.height)
    changed = frame.with_columns(y=pl.col("y") + inside * noise)
    after = fit(changed, **sections)

    # The block's first week has unchanged controls, so equal models must give equal predictions there.
    def predictions(results, data):
        rows = results.residuals.filter(pl.col("week") == weeks.min()).join(data, on=["unit", "week"])
        return rows.sort("unit").select(pl.col("y") - pl.col("y_residual"), "p_residual").to_numpy()

    np.testing.assert_allclose(predictions(after, changed), predictions(before, frame), atol=1e-7)
    for table in ("first_stage_fits", "one_stage"):
        one, other = (each.item(table).filter(fold).drop("gap", strict=False) for each in (before, after))
        pl.testing.assert_frame_equal(one, other, rel_tol=1e-7, abs_tol=1e-7)
    elsewhere = [
        each.residuals.filter(pl.col("fold") == 0)["y_residual"].to_numpy() for each in (before, after)
    ]
    assert np.abs(elsewhere[0] - elsewhere[1]).max() > 1


def test_blocks_are_contiguous_nearly_equal_and_leave_out_their_neighbours():
    layout = fit(make_panel(periods=35)).folds
    assert layout["periods"].to_list() == [4] * 4 + [3] * 6
    assert layout["first_period"].to_list()[:3] == ["2", "6", "10"]
    assert layout["training_folds"][0].to_list() == list(range(2, 10))
    assert layout["training_folds"][4].to_list() == [0, 1, 2, 6, 7, 8, 9]


def test_long_folds_train_on_the_far_half_of_a_neighbour_under_local_effects():
    def middle(**sections):
        layout = fit(make_panel(periods=41), folds={"count": 5}, **sections).folds
        return layout.select("periods", "training_rows", "training_folds", "half_training_folds").row(2)

    assert middle() == (8, 24 * 40, [0, 4], [1, 3])
    assert middle(model={"unit_effects": "fixed"}) == (8, 16 * 40, [0, 4], [])
    # A lag of five periods would reach across half a fold.
    assert middle(data={"lags": {"y": [1, 5], "p": 1}})[2:] == ([0, 4], [])


@pytest.mark.parametrize("name", ["cv", "forest"])
def test_every_kind_of_first_stage_takes_halved_folds(name):
    sections = FIRST_STAGES[name] | {"folds": {"count": 4}, "second_stage": {"penalty": "cv"}}
    assert_near_truth(fit(make_panel(), **sections))


def test_blocks_are_as_long_as_the_longest_lag():
    results = fit(make_panel(periods=45), data={"lags": {"y": [1, 5], "p": 1}})
    assert results.folds["periods"].to_list() == [5] * 8
    assert "fewer_folds" in note_codes(results)


def test_a_stated_count_leaves_out_every_block_that_a_lag_reaches():
    layout = fit(make_panel(periods=45), data={"lags": {"y": [1, 5], "p": 1}}, folds={"count": 20}).folds
    assert layout["periods"].to_list() == [2] * 20
    assert layout["training_folds"][10].to_list() == [*range(7), *range(14, 20)]


def test_few_periods_lower_the_default_count_but_not_a_stated_one():
    frame = make_panel(periods=8)
    results = fit(frame)
    assert results.summary["folds"]["count"] == results.config["folds"]["count"] == 7
    assert "fewer_folds" in note_codes(results) - warning_codes(results)
    with pytest.raises(DataError, match=r"folds\.count: 10 cannot work.*Use 7"):
        fit(frame, folds={"count": 10})
    with pytest.raises(DataError, match="Too little data"):
        fit(make_panel(periods=4), folds={"scheme": "nlo"})
    with pytest.raises(ConfigError, match="Use 4 or more"):
        fit(frame, folds={"count": 3})


def test_repeats_shift_the_edges_and_add_their_spread_to_the_errors(tmp_path):
    frame = make_panel(periods=61)
    frame.write_parquet(tmp_path / "panel.parquet")
    config = settings(
        data={"path": "panel.parquet"},
        model={"unit_effects": "fixed"},
        folds={"repeats": 3},
        second_stage={"estimator": "ols"},
        inference={"cluster": "time", "small_sample": False},
    )
    (tmp_path / "repeats.yaml").write_text(yaml.safe_dump(config | {"report": False}))
    repeated = run(tmp_path / "repeats.yaml", output=tmp_path / "run")
    starts = repeated.folds.filter(pl.col("fold") == 5)["first_period"]
    assert starts.n_unique() == 3
    assert_near_truth(repeated)
    assert_rows_add_up(repeated)

    estimates, variances = [], []
    for folder in (".", "repeat-1", "repeat-2"):
        residuals = pl.read_parquet(tmp_path / "run" / "4_residuals" / folder / "*.parquet")
        rows = residuals.join(frame, on=["unit", "week"]).to_pandas()
        v = pd.get_dummies(rows.group).mul(rows.p_residual, axis=0)
        options = {"groups": rows.week.to_numpy(), "use_correction": False}
        reference = sm.OLS(rows.y_residual, v).fit(cov_type="cluster", cov_kwds=options)
        estimates.append(reference.params)
        variances.append(reference.bse**2)
    groups, spread = repeated.effects[1:], np.var(estimates, axis=0)
    assert (spread > 1e-6 * np.mean(variances, axis=0)).all()
    np.testing.assert_allclose(groups["estimate"], np.mean(estimates, axis=0), rtol=1e-9)
    np.testing.assert_allclose(groups["std_error"] ** 2, np.mean(variances, axis=0) + spread, rtol=1e-9)


def test_a_cross_section_has_random_folds_and_residuals_in_the_order_of_its_rows():
    frame = make_panel(units=1500, periods=1)
    results = fit(frame, data={"unit": [], "time": None, "lags": {}})
    assert results.summary["folds"]["scheme"] == "random"
    assert results.residuals["row"].to_list() == list(range(1500))
    assert results.residuals["fold"].value_counts()["count"].to_list() == [150] * 10
    assert np.corrcoef(results.residuals["p_residual"], frame["p"])[0, 1] > 0.8


def test_unit_folds_keep_units_whole_and_refuse_fixed_effects():
    frame = make_panel()
    results = fit(frame, folds={"scheme": "unit"}, model={"unit_effects": "none"})
    assert results.residuals.group_by("unit").agg(pl.col("fold").n_unique())["fold"].max() == 1
    with pytest.raises(ConfigError, match="unit_effects: local"):
        fit(frame, folds={"scheme": "unit"}, model={"unit_effects": "fixed"})


def test_a_single_series_has_time_folds():
    results = fit(make_panel(units=1, periods=600), data={"unit": []}, model={"heterogeneity": []})
    row = effect(results, "all")
    assert results.summary["units"] == 1 and results.summary["folds"]["scheme"] == "nlo"
    assert abs(row["estimate"] + 1) < 4 * row["std_error"] < 0.3
