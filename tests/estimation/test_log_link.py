"""The exponential mean, against statsmodels' Poisson regression and real data."""

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel import ConfigError, DataError
from orthopanel.stages.s3_first_stage import fitting
from small_panels import assert_rows_add_up, effect, settings, validation_data


def counts(seed=0, units=30, periods=32):
    """The elasticity is −1 in group a, and −2 in b."""
    rng = np.random.default_rng(seed)
    unit, week = np.divmod(np.arange(units * periods), periods)
    x, z, noise = rng.normal(size=(3, len(unit)))
    level = rng.normal(size=units)[unit]
    p = 0.2 * level + 0.1 * x + 0.3 * noise
    mean = np.exp(0.3 + level - (1 + unit % 2) * p + 0.3 * x + 0.2 * np.sin(week))
    y = rng.poisson(mean * rng.gamma(4, 1 / 4, len(unit)))
    columns = {"x": x, "z": z, "p": p, "y": y, "w": rng.uniform(0.5, 2, len(unit))}
    return pl.DataFrame({"unit": unit, "week": week, "group": np.array(["a", "b"])[unit % 2], **columns})


def fit(frame, model=None, data=None, **sections):
    model, data = {"outcome_link": "log", **(model or {})}, {"lags": {}, **(data or {})}
    return orthopanel.fit(frame, settings(model=model, data=data, **sections))


def note_codes(results):
    return {note["code"] for note in results.summary["notes"]}


@pytest.mark.parametrize(
    ("model", "effects"),
    [
        ({"window": "all"}, "C(unit)"),
        ({"window": 16}, "C(spell)"),
        # The spells already tell the two windows apart, so each window's first week is the reference.
        ({"window": 16, "time_effects": True}, "C(spell) + C(week * (week % 16 > 0))"),
        ({"unit_effects": "none"}, "C(group)"),
    ],
)
def test_the_solver_equals_statsmodels(monkeypatch, model, effects):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    frame, solved, solve = counts(), [], fitting.with_exponential_mean
    monkeypatch.setattr(
        fitting, "with_exponential_mean", lambda *given: solved.append(solve(*given)) or solved[0]
    )
    plain = {"group_history": False, "group_slopes": False, "reference": {"group": "a"}}
    results = fit(frame, model | plain, {"weight": "w"}, first_stage={"learner": "ols"})
    rows = frame.with_columns(
        spell=pl.col("unit") * 2 + pl.col("week") // 16, b=pl.col("p") * (pl.col("group") == "b")
    )
    rows = rows.filter((pl.sum("y").over("spell") > 0) | ("spell" not in effects)).to_pandas()
    reference = smf.glm(
        f"y ~ p + b + x + z + {effects}", rows, family=sm.families.Poisson(), var_weights=rows["w"]
    )
    assert np.linalg.matrix_rank(reference.exog) == reference.exog.shape[1]
    reference = reference.fit(tol=1e-12)

    (dictionary,) = solved
    ours = dictionary.exponential_mean.coefficients[dictionary.design.treatment_columns[[0, 2]]]
    assert ours == pytest.approx(reference.params[["p", "b"]].to_numpy(), abs=1e-6)
    # The orthogonal score is another estimator, though a close one.
    assert abs(effect(results, "a")["estimate"] - reference.params["p"]) < effect(results, "a")["std_error"]


def test_it_finds_the_truth_that_dropping_zeros_misses():
    frame = counts(units=200)
    kept = fit(frame)
    dropped = orthopanel.fit(
        frame, settings(data={"derive": {"ly": "ln(y)"}, "lags": {}}, model={"outcome": "ly"})
    )
    assert_rows_add_up(kept)
    assert kept.summary["rows_used"] == frame.height
    assert abs(effect(kept, "b")["estimate"] + 2) < 3 * effect(kept, "b")["std_error"] < 0.3
    assert effect(dropped, "b")["ci_low"] > -1.7
    assert "model.outcome_link: log" in dropped.warnings[0]["message"]


def test_the_outcomes_unit_changes_nothing_even_with_lags():
    frame = counts()
    found = [
        fit(frame.with_columns(pl.col("y") * scale), data={"lags": {"y": 1}}) for scale in (1, 1e-4, 1e6)
    ]
    assert "ln(y_lag1)" in found[0].first_stage_coefficients["term"] and "lags_in_link" in note_codes(
        found[0]
    )
    for other in found[1:]:
        # The flag for zero then means something else, which moves what the Lasso offers it for each group.
        assert other.effects["estimate"].to_list() == pytest.approx(
            found[0].effects["estimate"].to_list(), abs=0.01
        )


def test_units_that_never_sell_are_counted_and_change_nothing():
    frame = counts()
    idle = frame.filter(pl.col("unit") < 2).with_columns(pl.col("unit") + 100, y=pl.lit(0, pl.Int64))
    plain = {"group_history": False, "window": "all"}
    with_idle, without = (
        fit(each, plain, first_stage={"learner": "ols"}) for each in (pl.concat([frame, idle]), frame)
    )
    assert effect(with_idle, "a")["ols"] == pytest.approx(effect(without, "a")["ols"], abs=1e-6)
    assert "64 rows are in a window" in next(
        n["message"] for n in with_idle.summary["notes"] if n["code"] == "only_zeros"
    )


def test_zeros_that_a_control_predicts_perfectly_are_set_aside():
    frame = counts().with_columns(closed=(pl.col("z") > 1.5).cast(pl.Float64))
    frame = frame.with_columns(y=pl.col("y") * (1 - pl.col("closed")))
    plain = {"group_history": False, "window": "all", "group_slopes": False}
    results = fit(frame, plain | {"controls": ["x", "closed"]}, first_stage={"learner": "ols"})
    open_only = fit(frame.filter(closed=0), plain | {"controls": ["x"]}, first_stage={"learner": "ols"})
    message = next(note["message"] for note in results.summary["notes"] if note["code"] == "separated_zeros")
    assert message.startswith(f"{int(frame['closed'].sum())} rows")
    assert effect(results, "b")["ols"] == pytest.approx(effect(open_only, "b")["ols"], abs=1e-6)


@pytest.mark.parametrize("learner", ["lasso", "ols"])
def test_a_treatment_that_separates_has_no_estimate(learner):
    high = (pl.col("group") == "b") & (pl.col("z") > 0)
    frame = counts().with_columns(p=pl.when(group="b").then(high * 1.0).otherwise("p"), y=pl.col("y") * ~high)
    model, first = {"controls": ["x"], "window": "all"}, {"learner": learner}
    results = fit(frame, model, first_stage=first)
    assert effect(results, "b")["estimate"] is None and "predicts perfectly" in effect(results, "b")["note"]
    assert effect(results, "a")["ci_low"] < -1 < effect(results, "a")["ci_high"]
    with pytest.raises(DataError, match="no finite estimate"):
        fit(frame.filter(group="b"), model, first_stage=first)


def test_fixed_effects_are_fitted_on_all_rows_with_a_note():
    fixed, one_window = (
        fit(counts(), {"unit_effects": "fixed"}),
        fit(counts(), {"window": "all", "group_history": False}),
    )
    assert fixed.effects.equals(one_window.effects) and "fixed_on_all_rows" in note_codes(fixed)


def test_a_cross_section():
    model = {"outcome": "y", "treatment": "p", "controls": ["x", "unit"], "outcome_link": "log"}
    frame = counts(units=40, periods=100).filter(group="a")
    row = effect(orthopanel.fit(frame, {"data": {"categorical": "unit"}, "model": model}), "all")
    assert abs(row["estimate"] + 1) < 3 * row["std_error"] < 0.4


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"data": {"derive": {"y": "y - 1"}}}, "zero or more, but 'y' holds -1"),
        ({"data": {"derive": {"ly": "ln(y)"}}, "model": {"outcome": "ly"}}, "takes the logarithm itself"),
        ({"model": {"unit_effects": "sparse"}}, "unit_effects: sparse"),
        ({"model": {"horizons": 2}}, "model.horizons does not work with model.outcome_link"),
        ({"first_stage": {"learner": "boosting"}}, "learner: boosting"),
    ],
)
def test_what_cannot_work_is_refused_by_name(sections, message):
    with pytest.raises((ConfigError, DataError), match=message):
        fit(counts(), **sections)


def test_weekly_m5_is_within_an_error_of_a_poisson_regression():
    weeks = (
        pl.read_parquet(validation_data("m5_tiny.parquet"))
        .drop_nulls("sell_price")
        .group_by("item_id", "store_id", "wm_yr_wk")
        .agg(pl.min("date"), units=pl.sum("value"), price=pl.first("sell_price"), days=pl.len())
        .filter(days=7)
    )
    config = {
        "data": {"unit": ["item_id", "store_id"], "time": "date", "derive": {"p": "ln(price)"}},
        "model": {
            "outcome": "units",
            "treatment": "p",
            "outcome_link": "log",
            "time_effects": True,
            "window": "all",
        },
        "inference": {"cluster": "unit"},
    }
    row = effect(orthopanel.fit(weeks, config), "all")
    assert (row["estimate"], row["std_error"]) == pytest.approx((-1.320, 0.502), abs=0.1)


def test_glmnet_solves_the_same_weighted_problem():
    ours, theirs = (fit(counts(), {}, {}, first_stage={"learner": each}) for each in ("lasso", "glmnet"))
    for column in ("estimate", "std_error"):
        assert theirs.effects[column].to_list() == pytest.approx(ours.effects[column].to_list(), abs=1e-4)
