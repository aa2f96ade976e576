import sys

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from scipy.special import expit

import orthopanel
from orthopanel import ConfigError, DataError
from small_panels import (
    assert_near_truth,
    assert_same_results,
    effect,
    fit,
    make_panel,
    settings,
    warning_codes,
)

QUICK = {
    "random_forest": {"n_estimators": 10},
    "boosting": {"max_iter": 30},
    "neural_network": {"hidden_layer_sizes": [8]},
}


@pytest.mark.parametrize("linear_part", ["auto", False])
@pytest.mark.parametrize("learner", QUICK)
def test_named_learners_find_the_effects(learner, linear_part):
    first_stage = {"learner": learner, "params": QUICK[learner], "linear_part": linear_part}
    results = fit(make_panel(), first_stage=first_stage, folds={"count": 6})
    assert_near_truth(results)
    assert results.summary["first_stage"]["held_out_r2"]["p"] > 0.5
    assert results.first_stage_coefficients.is_empty() == (linear_part is False)


@pytest.mark.parametrize("model", [{}, {"time_effects": True}])
def test_a_learner_removes_confounding_that_is_not_linear(model):
    curve = 2 * pl.col("x").abs()
    frame = make_panel(units=60).with_columns(
        p=curve + pl.col("z"), y=pl.col("size") - pl.col("z") + pl.col("w")
    )
    sections = {
        "data": {"lags": {}},
        "model": {"heterogeneity": [], "controls": ["x"], **model},
        "folds": {"count": 6},
    }
    assert effect(fit(frame, **sections), "all")["estimate"] > -0.6
    boosted = fit(frame, first_stage={"learner": "boosting"}, **sections)
    assert effect(boosted, "all")["estimate"] == pytest.approx(-1, abs=0.07)


@pytest.mark.parametrize("penalty", ["cv", {"value": 0.005}, {"constant": 0.05}])
@pytest.mark.parametrize("unit_effects", ["fixed", "sparse"])
def test_every_penalty_finds_the_effects(penalty, unit_effects):
    model = {"unit_effects": unit_effects}
    results = fit(make_panel(), first_stage={"penalty": penalty}, model=model, folds={"count": 6})
    assert_near_truth(results)
    assert results.first_stage_fits["converged"].all()


@pytest.mark.parametrize("unit_effects", ["fixed", "sparse", "none"])
def test_glmnet_gives_the_same_answer_as_our_solver(unit_effects):
    frame, model = make_panel(units=20), {"unit_effects": unit_effects}
    theirs = fit(frame, model=model, first_stage={"learner": "glmnet", "penalty": {"value": 0.02}})
    assert_same_results(theirs, fit(frame, model=model, first_stage={"penalty": {"value": 0.02}}), 1e-4)


def cross_section(seed=0, rows=1200):
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, rows))
    chance = expit(x - 0.5 * z)
    p = (rng.random(rows) < chance).astype(float)
    return pl.DataFrame({"x": x, "z": z, "p": p, "y": 1.5 * p + np.sin(2 * x) + z + noise, "chance": chance})


def cross_section_settings(**sections):
    return settings(data={"unit": [], "time": None, "lags": {}}, model={"heterogeneity": []}, **sections)


@pytest.mark.parametrize("name", ["linear", "neighbours", "classifier"])
def test_doubleml_agrees_given_the_same_folds_and_learners(name):
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.neighbors import KNeighborsRegressor

    outcome = KNeighborsRegressor(15) if name == "neighbours" else LinearRegression()
    treatment = LogisticRegression(tol=1e-12, solver="newton-cholesky") if name == "classifier" else outcome
    frame = cross_section()
    config = cross_section_settings(inference={"small_sample": False})
    results = orthopanel.fit(frame, config, learner={"treatment": treatment, "outcome": outcome})
    fold = results.residuals["fold"].to_numpy()
    data = doubleml.DoubleMLData(frame.to_pandas(), "y", "p", ["x", "z"])
    reference = doubleml.DoubleMLPLR(data, outcome, treatment, draw_sample_splitting=False)
    reference.set_sample_splitting(
        [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(10)]
    )
    reference.fit()
    row = effect(results, "all")
    assert row["estimate"] == pytest.approx(reference.coef[0], abs=1e-8)
    assert row["std_error"] == pytest.approx(reference.se[0], abs=1e-8)

    reference.sensitivity_analysis(cf_y=0.03, cf_d=0.03, rho=1.0)
    bounds = reference.sensitivity_params
    assert row["bound_low"] == pytest.approx(bounds["theta"]["lower"][0], abs=1e-8)
    assert row["bound_high"] == pytest.approx(bounds["theta"]["upper"][0], abs=1e-8)
    assert row["robustness_value"] == pytest.approx(bounds["rv"][0], abs=1e-4)
    if name == "linear":
        assert_same_results(results, orthopanel.fit(frame, config | {"first_stage": {"learner": "ols"}}))
        assert_same_results(results, orthopanel.fit(frame, config | {"first_stage": {"learner": outcome}}))


def binary_panel(seed=0, units=30, periods=40):
    # A stream of its own: the panel's would make this noise a copy of its columns.
    rng = np.random.default_rng([seed, 1])
    frame = make_panel(seed, units, periods)
    level = np.where(frame["unit"].to_numpy() < 3, 2.5, 0.0)
    p = (rng.random(frame.height) < expit(frame["x"].to_numpy() + level - 0.5)).astype(float)
    return frame.with_columns(p=p, y=2 * p + level + frame["x"].to_numpy() + rng.normal(size=frame.height))


def test_the_logistic_first_stage_matches_glmnet():
    from glmnet import LogitNet

    frame, penalty = binary_panel(), 0.01
    first_stage = {"treatment_link": "logit", "penalty": {"value": penalty}, "standardize": False}
    model = {"unit_effects": "sparse", "heterogeneity": []}
    results = fit(frame, data={"lags": {}}, model=model, first_stage=first_stage)
    rows = results.residuals.join(frame, on=["unit", "week"])
    design = np.hstack([rows["x", "z"].to_numpy(), np.eye(30)[rows["unit"]]])
    factors = np.concatenate([[1.0, 1.0], np.full(30, 30**-0.5)])
    train, test = rows["fold"].to_numpy() > 1, rows["fold"].to_numpy() == 0
    reference = LogitNet(
        lambda_path=np.array([penalty * factors.mean()]), standardize=False, n_splits=0, tol=1e-14
    )
    reference.fit(sparse.csr_matrix(design[train]), rows["p"].to_numpy()[train], relative_penalties=factors)
    theirs = expit(design[test] @ reference.coef_path_[0, :, 0] + reference.intercept_path_[0, 0])
    assert np.count_nonzero(reference.coef_path_[0, 2:, 0]) >= 3
    np.testing.assert_allclose((rows["p"] - rows["p_residual"]).to_numpy()[test], theirs, atol=1e-5)


@pytest.mark.parametrize(
    "first_stage",
    [
        {},
        {"penalty": "cv"},
        *(
            {"learner": "boosting", "params": QUICK["boosting"], "linear_part": part}
            for part in (True, False)
        ),
    ],
)
def test_a_binary_treatment_reports_overlap(first_stage):
    sections = {"first_stage": {"treatment_link": "logit", **first_stage}, "folds": {"count": 6}}
    results = fit(binary_panel(), model={"heterogeneity": []}, **sections)
    row, overlap = effect(results, "all"), results.summary["overlap"][0]
    assert abs(row["estimate"] - 2) < 4 * row["std_error"] < 0.5
    assert 0 < overlap["quantile_05"] < overlap["median"] < overlap["quantile_95"] < 1
    assert "poor_overlap" not in warning_codes(results)


def test_separation_gives_finite_estimates_and_a_warning():
    frame = binary_panel().with_columns(
        p=pl.when(pl.col("unit") < 2)
        .then(1.0)
        .when(pl.col("x").abs() > 0.05)
        .then(pl.col("x") > 0)
        .otherwise("p")
    )
    results = fit(frame, model={"heterogeneity": []}, first_stage={"treatment_link": "logit"})
    assert np.isfinite(effect(results, "all")["std_error"])
    assert "poor_overlap" in warning_codes(results)


def test_the_logit_link_needs_zeros_and_ones():
    with pytest.raises(DataError, match="0 or 1"):
        fit(make_panel(), first_stage={"treatment_link": "logit"})


@pytest.mark.parametrize(("learner", "module", "extra"), [("boosting", "sklearn", "ml"), ("glmnet",) * 3])
def test_a_missing_extra_gives_its_install_command(learner, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ConfigError, match=rf"pip install 'orthopanel\[{extra}\]'"):
        fit(make_panel(), first_stage={"learner": learner})


@pytest.mark.parametrize(
    ("first_stage", "message"),
    [
        ({"learner": "sklearn.svm.SVR"}, "learner"),
        ({"learner": "random_forest", "params": {"n_estimator": 5}}, "Did you mean 'n_estimators'"),
        ({"learner": "random_forest", "params": {"n_estimators": "many"}}, "n_estimators"),
        ({"params": {"alpha": 1}}, "first_stage.params"),
    ],
)
def test_wrong_learner_settings_are_config_errors(first_stage, message):
    with pytest.raises(ConfigError, match=message):
        fit(make_panel(), first_stage=first_stage)


def test_a_learner_that_stops_early_is_reported():
    params = {"max_iter": 1, "early_stopping": False}
    results = fit(
        make_panel(), first_stage={"learner": "neural_network", "params": params}, folds={"count": 4}
    )
    assert "not_converged" in warning_codes(results)
