"""The residuals of horizons and instruments that stage 4 hands on, with several treatments or any learner."""

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel.design.leads import LeadResiduals
from orthopanel.design.moment import combined_instruments
from orthopanel.stages.s4_residuals import compute_residuals
from small_panels import fit, make_panel, settings


class StageFourDoneError(Exception):
    """Carries the residuals out of a run."""


@pytest.fixture
def stage_four(monkeypatch):
    """Runs a model as far as stage 4. Gives the residuals, the instruments' weights and the horizons."""

    def compute_and_stop(panel, folds, *others):
        (partition,) = compute_residuals(panel, folds, *others).partitions(panel, folds, 0)
        frame, later = partition.residuals.load(), None
        if partition.leads:
            now = [frame[f"{name}_residual"].to_numpy() for name in panel.roles.treatments]
            later = LeadResiduals.from_zero(partition.leads, now, frame["y_residual"].to_numpy(), now)
        raise StageFourDoneError(frame, partition.instrument_weights, later)

    def run(frame, **sections):
        with pytest.raises(StageFourDoneError) as done:
            fit(frame, **sections)
        return done.value.args

    monkeypatch.setattr("orthopanel.pipeline.in_memory.check_combinations", lambda _: None)
    monkeypatch.setattr("orthopanel.pipeline.stages.compute_residuals", compute_and_stop)
    return run


@pytest.mark.parametrize("alone", [False, True], ids=["linear equations", "an estimator alone"])
def test_later_residuals_of_two_treatments_equal_least_squares(stage_four, alone):
    from sklearn.linear_model import LinearRegression

    learner = LinearRegression() if alone else "ols"
    frame = make_panel(gaps=0.04)
    model = {"treatment": ["p", "z"], "controls": ["x"], "heterogeneity": [], "unit_effects": "none"}
    sections = {"data": {"lags": {}}, "folds": {"scheme": "unit"}, "first_stage": {"learner": learner}}
    residuals, _, later = stage_four(frame, model=model | {"horizons": 2}, **sections)
    rows = residuals.join(frame, on=["unit", "week"]).sort("unit", "week")
    design, fold = rows.select(pl.lit(1.0), "x", "p", "z").to_numpy(), rows["fold"].to_numpy()
    expected = design - np.pad(rows["p_residual", "z_residual"].to_numpy(), [(0, 0), (2, 0)])
    if alone:
        design = expected = design[:, :2]
    for h in (1, 2):
        reaches = (pl.col("week").shift(-h).over("unit") == pl.col("week") + h).fill_null(False)
        reaches = rows.select(reaches).to_series().to_numpy()
        targets, twin = rows["p", "z", "y"].shift(-h).fill_null(0).to_numpy(), np.zeros((rows.height, 3))
        for each in np.unique(fold):
            train, held = reaches & (fold != each), reaches & (fold == each)
            twin[held] = (targets - expected @ np.linalg.lstsq(design[train], targets[train])[0])[held]
        assert np.vstack([later.treatments[:, h], later.outcomes[0, h]]) == pytest.approx(twin.T, abs=1e-5)
        assert later.instruments[:, h] == pytest.approx(later.instruments[:, 0] * reaches, abs=1e-5)


@pytest.mark.parametrize("instruments", [["c", "d"], ["c", "d", "e"]], ids=["two", "three"])
def test_each_treatment_gets_the_instruments_that_predict_it(stage_four, instruments):
    c, d, e = np.random.default_rng(1).normal(size=(3, 4000))
    frame = make_panel(units=100).with_columns(c=c, d=d, e=e, p=pl.col("p") + 2 * d, z=pl.col("z") - c)
    model = {"treatment": ["p", "z"], "controls": ["x"], "instruments": instruments, "horizons": 1}
    residuals, weights, later = stage_four(frame, model=model, data={"lags": {}})
    truth = np.array([[0, -1], [2, 0], [0, 0]])[: len(instruments)]
    assert weights.mean(axis=0) == pytest.approx(truth, abs=0.15)
    combined = combined_instruments(
        [residuals[f"{name}_residual"].to_numpy() for name in instruments],
        weights,
        residuals["fold"].to_numpy(),
    )
    for now, then in zip(combined, later.instruments[:, 1], strict=True):
        assert np.corrcoef(now[later.periods_ahead > 0], then[later.periods_ahead > 0])[0, 1] > 0.98


def lasting(results):
    return results.responses.filter(kind="lasting")["estimate", "std_error"].to_numpy()


def test_glmnet_gives_the_responses_of_our_own_lasso():
    ours, theirs = (
        lasting(fit(make_panel(gaps=0.04), model={"horizons": 2}, first_stage={"learner": each}))
        for each in ("lasso", "glmnet")
    )
    assert theirs == pytest.approx(ours, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "linear_part"), [({}, True), ({"time_effects": True}, True), ({"window": 20}, False)], ids=str
)
def test_an_estimator_removes_the_curvature_that_biases_linear_responses(model, linear_part):
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures

    # The price has no effect but in its own period. A curve in x moves it, and the next period's sales too.
    x, v, u = np.random.default_rng(0).normal(size=(3, 4000))
    unit, week = np.divmod(np.arange(4000), 40)
    p = x**2 + v
    frame = pl.DataFrame({"unit": unit, "week": week, "x": x, "p": p})
    frame = frame.with_columns(y=-p + np.roll(x**2, 1) + u + 3 * np.sin(week) * ("time_effects" in model))
    model = model | {"horizons": 1, "controls": ["x"], "heterogeneity": []}
    config = settings(model=model, data={"lags": {}})
    learner = make_pipeline(PolynomialFeatures(2), LinearRegression())
    curved = orthopanel.fit(frame, config | {"first_stage": {"linear_part": linear_part}}, learner=learner)
    estimate, error = lasting(curved)[-1]
    assert abs(estimate + 1) < 3 * error < 0.2
    assert lasting(orthopanel.fit(frame, config))[-1, 0] > -0.5
