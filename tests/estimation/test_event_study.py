"""The event study: against regressions with explicit dummies, on awkward roll-outs, and what it refuses."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import orthopanel
from orthopanel import ConfigError, DataError
from orthopanel.simulation.adoption import rows_of
from orthopanel.simulation.calibration import calibrate
from orthopanel.simulation.scenarios import get_scenario
from small_panels import assert_same_results, effect, note_codes, validation_data, warning_codes

NEVER = 10
COHORTS = np.repeat([3, 5, 8, NEVER], 12)


def panel(start=COHORTS, seed=0, gaps=0.0):
    rng = np.random.default_rng(seed)
    rows = rows_of(rng, np.array(start), NEVER)
    x, w, kept = (
        rng.normal(size=rows.height),
        rng.uniform(0.5, 2, rows.height),
        rng.random(rows.height) >= gaps,
    )
    return rows.with_columns(
        x=x,
        w=w,
        y=rows["y"] + x,
        shift=rng.choice(["day", "night"], rows.height),
        region=pl.col("unit") // 2 % 2,
        state=pl.col("unit") // 3,
    ).filter(kept)


def fit(frame, **sections):
    config = {
        "data": {"unit": "unit", "time": "period"},
        "model": {"outcome": "y", "treatment": "p", "event_study": True},
        "inference": {"draws": 500},
    }
    return orthopanel.fit(
        frame, config | {name: config.get(name, {}) | keys for name, keys in sections.items()}
    )


def dummies(rows, *columns):
    return pd.get_dummies(rows.select(pl.concat_str(columns, separator="/")).to_series().to_list()).to_numpy(
        float
    )


def least_squares(design, outcome, weight):
    return np.linalg.lstsq(design * np.sqrt(weight)[:, None], outcome * np.sqrt(weight), rcond=1e-10)[0]


def changes_at_five(rows):
    """Each unit's mean outcome from period 5 on, less its mean before."""
    change = (pl.col("y") * (2 * (pl.col("period") >= 5) - 1)).sum() / 5
    return rows.group_by("unit").agg(change).sort("unit")["y"].to_numpy()


def test_effects_and_the_path_equal_an_imputation_with_dummies():
    rows = panel(gaps=0.15)
    model = {"heterogeneity": "size", "controls": ["x", "shift", "x:size"], "time_effects": "region"}
    results = fit(rows, data={"weight": "w"}, model=model)
    y, w, x, is_off = *rows["y", "w", "x"].to_numpy().T, rows["p"].to_numpy() == 0
    labels = [("unit",), ("period", "region"), ("shift",)]
    design = np.hstack([*(dummies(rows, *each) for each in labels), x[:, None] * dummies(rows, "size")])
    left = y - design @ least_squares(design[is_off], y[is_off], w[is_off])
    for group, chosen in (("all", ~is_off), ("large", ~is_off & (rows["size"] == "large").to_numpy())):
        assert effect(results, group)["estimate"] == pytest.approx(
            np.average(left[chosen], weights=w[chosen])
        )
        assert effect(results, group)["rows"] == chosen.sum()
    is_dated = rows.select(pl.col("since").is_in([-1, 0]).sum().over("unit") == 2).to_series()
    assert 0 < is_dated.sum() < rows["since"].count() and "undated_adoption" in note_codes(results)
    assert results.event_study["since"].to_list() == list(range(-8, 7))
    for since, count, estimate in results.event_study["since", "rows", "estimate"].rows():
        chosen = (is_dated & (rows["since"] == since)).fill_null(False).to_numpy()
        expected = np.average(left[chosen], weights=w[chosen])
        if since < 0:
            expected = least_squares(np.column_stack([design, chosen])[is_off], y[is_off], w[is_off])[-1]
        assert (count, estimate) == (chosen.sum(), pytest.approx(expected))


@pytest.mark.parametrize("cluster", ["unit", "state"])
def test_the_plain_error_is_the_sandwich_of_cohort_by_period_dummies(cluster):
    rows = panel()
    results = fit(rows, inference={"small_sample": False, "cluster": cluster})
    cells, y = (
        dummies(rows.with_columns(pl.col("since").fill_null(99)), "since", "period"),
        rows["y"].to_numpy(),
    )
    treated = cells[:, cells.T @ rows["p"].to_numpy() > 0]
    design = np.hstack([treated, dummies(rows, "unit"), dummies(rows, "period")])
    weights = treated.sum(axis=0) / treated.sum() @ np.linalg.pinv(design, 1e-10)[: treated.shape[1]]
    saturated = np.hstack([design, cells])
    residuals = y - saturated @ least_squares(saturated, y, np.ones(len(y)))
    scores = (weights * residuals) @ dummies(rows, cluster)
    overall = effect(results, "all")
    assert (overall["estimate"], overall["std_error"]) == pytest.approx((weights @ y, np.linalg.norm(scores)))


@pytest.mark.parametrize(("adopters", "others"), [(1, 10), (10, 10), (10, 1)])
def test_one_date_gives_the_two_sample_t_test_even_for_a_single_unit(adopters, others):
    rows = panel([5] * adopters + [NEVER] * others)
    changes = changes_at_five(rows)
    expected, results = stats.ttest_ind(changes[:adopters], changes[adopters:]), fit(rows)
    overall = effect(results, "all")
    assert (overall["ci_low"], overall["ci_high"]) == pytest.approx(expected.confidence_interval())
    assert ("few_adopters" in warning_codes(results)) == (min(adopters, others) == 1)


def test_time_effects_by_pair_give_the_paired_t_test():
    rows = panel([5, NEVER] * 10).with_columns(pair=(pl.col("unit") - 1) // 2)
    expected = stats.ttest_rel(*changes_at_five(rows).reshape(-1, 2).T).confidence_interval()
    overall = effect(fit(rows, model={"time_effects": "pair"}), "all")
    assert (overall["ci_low"], overall["ci_high"]) == pytest.approx(expected)


def test_an_outcome_without_noise_gives_its_effects_and_no_trend():
    rows = panel().with_columns(y=pl.col("effect") + pl.col("unit") / 3 + pl.col("period").sin())
    results = fit(rows)
    assert effect(results, "all")["estimate"] == pytest.approx(rows.filter(p=1)["effect"].mean())
    assert not results.warnings


def test_an_error_that_would_collapse_is_left_out_without_small_sample_corrections():
    results = fit(panel([5] + [NEVER] * 10), inference={"small_sample": False})
    assert effect(results, "all")["std_error"] is None


def test_rows_without_a_comparison_are_left_out_and_named():
    rows = panel([0, 0, *COHORTS[:36]])
    results = fit(rows)
    notes = {note["code"]: note["message"] for note in results.summary["notes"]}
    assert notes["always_treated"].endswith("unit 1, 2.") and notes["no_comparison"].endswith(
        "periods: 8, 9."
    )
    assert (
        sorted(results.summary["rows_dropped"].values()) == [20, 72] and results.summary["rows_used"] == 288
    )
    assert_same_results(results, fit(rows.filter(pl.col("unit") > 2, pl.col("period") < 8)))


def test_a_period_that_untreated_rows_do_not_link_to_a_unit_is_left_out():
    early, is_replaced = pl.col("period") < 6, pl.col("since").is_null()
    rows = panel([4] * 6 + [NEVER] * 12).filter(~is_replaced | (early == (pl.col("unit") % 2 == 0)))
    assert fit(rows).event_study["since"].max() == 1


def test_time_since_adoption_follows_the_calendar():
    rows = panel().filter(pl.col("period") != 4)
    results = fit(rows.with_columns(period=pl.date(2020, pl.col("period") + 1, 1)))
    counts = rows.drop_nulls("since").group_by("since").len().sort("since")
    assert results.event_study["since", "rows"].rows() == counts.rows()


def test_a_trend_before_adoption_warns():
    rows = panel()
    trending = fit(
        rows.with_columns(y=pl.col("y") + 0.5 * pl.col("since").fill_null(0)), model={"controls": "x"}
    )
    assert "pre_trend" in warning_codes(trending) and trending.summary["joint_tests"][0]["p_value"] < 0.01
    assert not fit(rows, model={"controls": "x"}).warnings


def test_two_periods_have_no_placebo():
    results = fit(panel().filter(pl.col("period").is_in([2, 3])))
    assert results.event_study["estimate"].to_list() == [
        None,
        pytest.approx(effect(results, "all")["estimate"]),
    ]
    assert results.summary["joint_tests"][0]["p_value"] is None


def test_effects_by_cohort_and_by_phase_are_means_of_the_rows_effects():
    phase = pl.col("since").clip(-1, 2).fill_null(-1).cast(pl.String)
    rows = panel().with_columns(
        cohort=pl.col("p").sum().over("unit").cast(pl.Int8).cast(pl.String), phase=phase
    )
    results = fit(rows, model={"heterogeneity": ["cohort", "phase"]})
    treated = rows.join(fit(rows).residuals, on=["unit", "period"])
    for by in ("cohort", "phase"):
        expected = dict(treated.group_by(by).agg(pl.col("y_residual").mean()).rows())
        found = results.effects.filter(by=by)
        assert dict(found.drop_nulls("estimate")["group", "estimate"].rows()) == pytest.approx(expected)
        assert found["note"][0] == "this group has no treated row that can be compared"


def test_many_groups_agree_with_few(monkeypatch):
    rows, settings = panel(), {"data": {"categorical": "state"}, "model": {"heterogeneity": "state"}}
    few = fit(rows, **settings)
    monkeypatch.setattr("orthopanel.design.leaves.MANY_LEVELS", 5)
    columns = ["estimate", "std_error", "ci_low", "ci_high"]
    assert_frame_equal(few.effects[columns], fit(rows, **settings).effects[columns])


@pytest.mark.parametrize("cluster", ["unit", "state"])
def test_partitions_do_not_change_the_results(cluster):
    # One partition holds only units that are always treated, and another only units that never are.
    rows = panel([0] * 6 + COHORTS.tolist(), gaps=0.1)
    settings = {"model": {"heterogeneity": "size", "controls": "x"}, "inference": {"cluster": cluster}}
    whole, split = fit(rows, **settings), fit(rows, **settings, execution={"partition_rows": 40})
    assert_same_results(whole, split)
    assert_frame_equal(whole.event_study, split.event_study)


def test_the_warning_gives_advice_that_mends_the_estimate():
    drawn = get_scenario("growing-effects").draw(np.random.default_rng(0))
    truth = drawn.true_effects["truth"][0]
    plain = fit(drawn.frame, data={"lags": {"y": 1}}, model={"event_study": False})
    (advice,) = (each["message"] for each in plain.warnings if each["code"] == "staggered_adoption")
    assert advice.endswith("Set model.event_study: true, and remove data.lags.y.")
    assert effect(plain, "all")["ci_high"] < truth
    mended = effect(fit(drawn.frame), "all")
    assert abs(mended["estimate"] - truth) < 3 * mended["std_error"] < truth / 3


@pytest.mark.parametrize(
    "rows",
    [panel([5] * 20 + [NEVER] * 20, gaps=0.2), panel().with_columns(p=pl.col("p") * (pl.col("period") < 9))],
    ids=["one date, seen through gaps", "switches off"],
)
def test_other_treatments_get_no_such_warning(rows):
    assert "staggered_adoption" not in warning_codes(fit(rows, model={"event_study": False}))


@pytest.mark.parametrize(
    ("sections", "named"),
    [
        ({"data": {"lags": {"y": 1}}}, "data.lags.y"),
        ({"data": {"time": None}}, "data.time"),
        ({"model": {"treatment": ["p", "x"]}}, "a second model.treatment"),
        ({"model": {"window": 4, "time_effects": False}}, "time_effects: false.*\n.*window: 4"),
        ({"model": {"unit_effects": "none"}}, "unit_effects: none"),
        ({"model": {"outcome_link": "log"}}, "outcome_link: log"),
        ({"first_stage": {"learner": "boosting"}}, "first_stage.learner"),
        ({"model": {"instruments": "x"}}, "model.instruments"),
        ({"data": {"derive": {"z": "2 * y"}, "lags": {"z": 1}}}, "'z_lag1' is made from the outcome"),
        ({"inference": {"cluster": "time"}}, "cluster: time"),
        ({"inference": {"cluster": ["unit", "period"]}}, "cluster: .unit, period"),
    ],
)
def test_settings_that_cannot_work_are_refused(sections, named):
    with pytest.raises(ConfigError, match=f"model.event_study.*{named}"):
        fit(panel(), **sections)


@pytest.mark.parametrize(
    ("columns", "sections", "message"),
    [
        ({"p": pl.col("p") * 2.5}, {}, "'p' is 2.5 for unit 1 in 3"),
        ({"p": pl.col("p") * (pl.col("period") != 7)}, {}, "'p' goes back to 0 for unit 1 in 7"),
        ({"p": pl.col("period") > 4}, {}, "nothing to compare"),
        ({}, {"inference": {"cluster": "shift"}}, "'shift' changes within a unit"),
        ({"x": pl.col("x") * pl.col("effect")}, {"model": {"controls": "x"}}, "cannot learn what 'x' does"),
        (
            {"x": pl.col("period") + pl.col("effect")},
            {"model": {"controls": "x"}},
            "cannot learn what 'x' does",
        ),
    ],
)
def test_data_that_cannot_work_are_refused(columns, sections, message):
    with pytest.raises(DataError, match=message):
        fit(panel().with_columns(**columns), **sections)


def test_a_states_policy_on_county_rows_warns_and_its_advice_helps():
    frame = get_scenario("state-policy").draw(np.random.default_rng(0)).frame
    by_county, by_state = fit(frame), fit(frame, inference={"cluster": "state"})
    assert "shared_treatment" in warning_codes(by_county) and not by_state.warnings
    assert effect(by_state, "all")["std_error"] > 2 * effect(by_county, "all")["std_error"]


def test_a_control_that_the_periods_absorb_and_settings_of_folds_change_nothing():
    rows = panel().with_columns(rate=pl.col("period").sin())
    assert_same_results(fit(rows), fit(rows, model={"controls": "rate"}, folds={"repeats": 2}))


def test_the_scenario_is_scored_on_its_effects_and_its_path():
    found = calibrate("growing-effects", 20, overrides=["inference.draws=300"])
    assert not found.notes and len(found.event_study.rows) == 24
    for score in (found.effects, found.coefficients, found.event_study):
        assert score.coverage.value > 0.85 and 0.7 < score.width_ratio.value < 1.4


def test_the_minimum_wage_agrees_with_the_published_imputation():
    frame = pl.read_parquet(validation_data("minimum_wage.parquet"))
    results = fit(
        frame, data={"unit": "county", "time": "year"}, model={"outcome": "lemp", "treatment": "treated"}
    )
    assert effect(results, "all")["estimate"] == pytest.approx(-0.0477, abs=1e-4)
