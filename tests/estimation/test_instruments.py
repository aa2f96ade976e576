"""The instrumented moment, against DoubleML, a plain Anderson–Rubin test and real data."""

import json

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel import ConfigError, DataError
from small_panels import assert_same_results, effect, settings, validation_data, warning_codes


def confounded(seed=0, units=60, periods=40, strength=1.0, groups=3):
    """A hidden shock raises both p and y. The effect is −1 − group / groups."""
    rng = np.random.default_rng(seed)
    unit, week = np.divmod(np.arange(units * periods), periods)
    cost, tax, shock, x, z, noise = rng.normal(size=(6, len(unit)))
    group, level = unit % groups, rng.normal(size=units)[unit]
    p = strength * (cost + 0.5 * tax) + shock + 0.5 * x + level
    y = (-1 - group / groups) * p + 1.5 * shock + x + level + 0.5 * noise
    labels = {"group": [f"g{each:03d}" for each in group], "top": [f"t{each % 2}" for each in group]}
    columns = {
        "cost": cost + x,
        "tax": tax,
        "x": x,
        "z": z,
        "p": p,
        "y": y,
        "w": rng.uniform(0.5, 2, len(unit)),
    }
    return pl.DataFrame({"unit": unit, "week": week, **labels, **columns})


def fit(frame, instruments=("cost",), model=None, **sections):
    return orthopanel.fit(
        frame, settings(model={"instruments": list(instruments), **(model or {})}, **sections)
    )


@pytest.mark.parametrize("name", ["linear", "neighbours"])
def test_doubleml_agrees_given_the_same_folds_and_learners(name):
    import doubleml
    from sklearn.linear_model import LinearRegression
    from sklearn.neighbors import KNeighborsRegressor

    learner = KNeighborsRegressor(15) if name == "neighbours" else LinearRegression()
    frame = confounded(units=20)
    config = {
        "model": {"outcome": "y", "treatment": "p", "controls": ["x", "z"], "instruments": "cost"},
        "inference": {"small_sample": False},
    }
    results = orthopanel.fit(frame, config, learner=learner)
    fold = results.residuals["fold"].to_numpy()
    data = doubleml.DoubleMLData(frame.to_pandas(), "y", "p", ["x", "z"], z_cols="cost")
    reference = doubleml.DoubleMLPLIV(data, learner, learner, learner, draw_sample_splitting=False)
    reference.set_sample_splitting(
        [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(10)]
    )
    reference.fit()

    assert effect(results, "all")["estimate"] == pytest.approx(reference.coef[0], abs=1e-8)
    assert effect(results, "all")["std_error"] == pytest.approx(reference.se[0], abs=1e-8)
    if name == "linear":
        assert_same_results(
            results, orthopanel.fit(frame, config | {"first_stage": {"learner": "ols"}}), 1e-7
        )


@pytest.mark.parametrize("cluster", ["time", "unit", "none"])
@pytest.mark.parametrize("strength", [1.0, 0.08])
def test_each_set_is_what_a_regression_on_the_instrument_does_not_reject(cluster, strength):
    import statsmodels.api as sm

    frame = confounded(strength=strength).sample(fraction=0.95, seed=0)
    results = fit(frame, data={"weight": "w"}, inference={"small_sample": False, "cluster": cluster})
    rows = results.residuals.join(frame, on=["unit", "week"])
    for (group,), own in rows.group_by("group"):
        found = effect(results, group)
        clusters = {"time": own["week"], "unit": own["unit"], "none": pl.int_range(own.height, eager=True)}[
            cluster
        ]

        def statistic(outcome, own=own, clusters=clusters):
            model = sm.WLS(outcome.to_numpy(), own["cost_residual"].to_numpy(), own["w"].to_numpy())
            options = {"groups": clusters.to_numpy(), "use_correction": False}
            return abs(model.fit(cov_type="cluster", cov_kwds=options).tvalues[0])

        assert found["first_stage_f"] == pytest.approx(statistic(own["p_residual"]) ** 2)
        ends = [found[f"robust_{end}"] for end in ("low", "high", "gap_low", "gap_high")]
        assert np.isinf(ends[0]) == (found["first_stage_f"] < 1.959964**2)
        for end in (each for each in ends if each is not None and np.isfinite(each)):
            assert statistic(own["y_residual"] - end * own["p_residual"]) == pytest.approx(1.959964)


@pytest.mark.parametrize("instruments", [["cost"], ["cost", "tax"]])
def test_it_finds_the_truth_that_least_squares_misses(instruments):
    frame = confounded()
    results, ordinary = fit(frame, instruments), orthopanel.fit(frame, settings())
    for group in range(3):
        row = effect(results, f"g{group:03d}")
        assert (
            abs(row["estimate"] + 1 + group / 3)
            < 3 * row["std_error"]
            < row["uninstrumented"] - row["estimate"]
        )
    assert results.effects["uninstrumented"].to_list() == pytest.approx(
        ordinary.effects["ols"].to_list(), abs=0.02
    )
    assert warning_codes(results) == set()


def test_a_second_instrument_adds_precision():
    one, two = (effect(fit(confounded(units=200), each), "all") for each in (["tax"], ["tax", "cost"]))
    assert two["std_error"] < 0.6 * one["std_error"]


def test_many_groups_give_what_dense_matrices_do(monkeypatch):
    frame, model = (
        confounded(units=640, periods=16, groups=320),
        {"heterogeneity": [], "hierarchy": ["top", "group"]},
    )
    by_leaves = fit(frame, model=model | {"group_slopes": False})
    monkeypatch.setattr("orthopanel.design.leaves.MANY_LEVELS", 10**6)
    dense = fit(frame, model=model | {"group_slopes": False})
    for column in ("estimate", "std_error", "first_stage_f", "robust_low", "uninstrumented"):
        assert by_leaves.effects[column].to_list() == pytest.approx(dense.effects[column].to_list(), rel=1e-6)


def test_weak_instruments_are_marked_and_stored_as_valid_json(tmp_path):
    confounded(strength=0.02).write_parquet(tmp_path / "panel.parquet")
    config = settings(data={"path": "panel.parquet"}, model={"instruments": "cost"})
    (tmp_path / "job.yaml").write_text(json.dumps(config))
    results = orthopanel.run(tmp_path / "job.yaml", output=tmp_path / "run")

    weak = results.effects.filter(pl.col("first_stage_f") < 10)
    assert weak.height and weak["warnings"].str.contains("weak_instruments").all()
    stored = json.loads((tmp_path / "run" / "effects.json").read_text(), parse_constant=pytest.fail)
    assert -np.inf in [row["robust_low"] for row in stored["effects"]]
    assert "any value" in (tmp_path / "run" / "report.html").read_text()


def test_an_instrument_that_is_nearly_the_treatment_is_warned_of():
    frame = confounded()
    frame = frame.with_columns(cost=pl.col("p") + 0.1 * pl.col("tax"))
    assert "instrument_is_treatment" in warning_codes(fit(frame))


def test_a_group_whose_instrument_never_moves_has_no_effect():
    frame = confounded().with_columns(tax=pl.when(group="g001").then(1.0).otherwise("tax"))
    row = effect(fit(frame, ["tax"]), "g001")
    assert row["estimate"] is None and "no instrument varies" in row["note"]


def test_crossed_groupings_get_strengths_and_a_note_in_place_of_sets():
    frame = confounded().with_columns(top=(pl.col("unit") // 30).cast(pl.String))
    results = fit(frame, model={"heterogeneity": ["group", "top"]})
    assert results.effects["first_stage_f"].min() > 10 and results.effects["robust_low"].is_null().all()
    assert "no_robust_intervals" in [note["code"] for note in results.summary["notes"]]


def test_a_lag_that_is_an_instrument_is_no_control():
    frame = confounded().with_columns(early=pl.col("cost").shift(-1).over("unit"))
    results = fit(frame, ["early_lag1"], data={"lags": {"y": 1, "early": 1}})
    assert effect(results, "all")["first_stage_f"] > 100


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"model": {"treatment": ["p", "tax"]}}, "at least as many columns"),
        ({"model": {"controls": ["cost"]}}, "cannot also be a control"),
        ({"model": {"outcome_link": "log"}}, "does not work with model.outcome_link"),
        ({"second_stage": {"estimator": "group_lasso"}}, "group_lasso"),
        ({"second_stage": {"penalty": "cv"}}, "solved exactly"),
        ({"debias": {"method": "ridge"}}, "solved exactly"),
        ({"data": {"derive": {"cost": "2 * p"}}}, "computed from the same values as the treatment"),
        ({"data": {"derive": {"cost": "unit * 1.0"}}}, "instrument 'cost' never varies within a unit"),
    ],
)
def test_what_cannot_work_is_refused_by_name(sections, message):
    with pytest.raises((ConfigError, DataError), match=message):
        fit(confounded(units=20), **sections)


def test_fish_are_within_an_error_of_the_published_estimate():
    config = {"model": {"outcome": "lquan", "treatment": "lprice", "instruments": "stormy"}}
    row = effect(orthopanel.fit(pl.read_parquet(validation_data("fulton_fish.parquet")), config), "all")
    assert row["estimate"] == pytest.approx(-1.082, abs=0.466)
    assert row["uninstrumented"] == pytest.approx(-0.541, abs=0.1)


def test_orange_juice_with_costs_is_within_an_error_of_two_stage_least_squares():
    sales, costs = (
        pl.read_parquet(validation_data(f"orange_juice{part}.parquet")) for part in ("", "_costs")
    )
    derive = {"y": "ln(move)", "p": "ln(price)", "z": "ln(cost)"}
    model = {
        "outcome": "y",
        "treatment": "p",
        "controls": ["deal", "feat"],
        "time_effects": True,
        "window": "all",
    }
    config = {
        "data": {"unit": ["store", "product"], "time": "week", "derive": derive},
        "model": model | {"instruments": "z"},
    }
    row = effect(orthopanel.fit(sales.join(costs, on=["store", "product", "week"]), config), "all")
    assert row["estimate"] == pytest.approx(-3.315, abs=0.33)
