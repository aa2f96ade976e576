"""A control whose levels are too thin for a Lasso gives what least squares with all their dummies gives."""

import numpy as np
import polars as pl
import pytest

from orthopanel.stages.s3_first_stage.dictionary import controls
from small_panels import effect, fit, warning_codes


def draw(units=40, weeks=30, levels=200, by_week=False):
    """Each level moves price and sales, but by too little to stand out from the noise of its few rows."""
    rng = np.random.default_rng(0)
    unit, week = np.divmod(np.arange(units * weeks), weeks)
    level = unit % 8 * weeks + week if by_week else rng.integers(levels, size=len(unit))
    shock = rng.normal(size=level.max() + 1)[level]
    x, price_noise, noise = rng.normal(size=(3, len(unit)))
    p = 0.5 * shock + price_noise
    columns = {"unit": unit, "week": week, "category": unit % 8, "level": level, "x": x, "p": p}
    return pl.DataFrame(columns | {"y": shock - 1.5 * p + noise, "w": rng.uniform(0.5, 2, len(unit))})


def least_squares(frame, *labels, weight=None):
    """The slope of y on p beside dummies, and its classical standard error."""
    root = np.sqrt(frame[[weight]].to_numpy()) if weight else 1.0
    dummies = root * frame[list(labels)].to_dummies().to_numpy().astype(float)
    both = root * frame["p", "y"].to_numpy()
    fitted, _, rank, _ = np.linalg.lstsq(dummies, both, rcond=1e-10)
    p, y = (both - dummies @ fitted).T
    slope = p @ y / (p @ p)
    return slope, np.linalg.norm(y - slope * p) / np.sqrt((len(p) - rank - 1) * (p @ p))


def run(frame, data=None, model=None, **sections):
    data = {"lags": {}, "categorical": ["level"], **(data or {})}
    model = {"controls": ["level"], "heterogeneity": [], "group_history": False, **(model or {})}
    return fit(frame, data=data, model=model, **sections)


def test_600_levels_on_6000_rows():
    frame = draw(units=100, weeks=60, levels=600)
    results = run(frame, model={"group_history": "auto", "window": "all"}, folds={"count": 4})
    expected, error = least_squares(frame, "level", "unit")
    assert effect(results, "all")["estimate"] == pytest.approx(expected, abs=0.25 * error)
    assert results.warnings == [] and "every_level_fitted" in {
        note["code"] for note in results.summary["notes"]
    }


@pytest.mark.parametrize(
    ("data", "model", "dummies"),
    [
        ({"weight": "w"}, {}, ["unit"]),
        ({}, {"time_effects": True}, ["unit", "week"]),
        ({"unit": [], "time": None}, {"group_history": "auto"}, []),
    ],
    ids=["weights", "time effects", "cross-section"],
)
def test_levels_that_training_never_sees_are_fitted_too(data, model, dummies):
    frame = draw(levels=300)
    results = run(frame, data, model, execution={"partition_rows": 500})
    expected, _ = least_squares(frame, "level", *dummies, weight=data.get("weight"))
    assert effect(results, "all")["estimate"] == pytest.approx(expected, abs=1e-8)
    assert results.warnings == []


def test_the_standard_error_pays_for_the_levels():
    frame = draw(levels=400)
    # Without that, it would be a fifth too small.
    _, expected = least_squares(frame, "level", "unit")
    row = effect(run(frame, inference={"cluster": "none"}), "all")
    assert row["std_error"] == pytest.approx(expected, rel=0.07)


@pytest.mark.parametrize("control", ["category:week", "level"])
def test_effects_by_category_and_week_are_fitted(control):
    frame = draw(by_week=True)
    results = run(frame, {"categorical": control.split(":")}, {"controls": [control]})
    row = effect(results, "all")
    assert row["estimate"] == pytest.approx(least_squares(frame, "level", "unit")[0], abs=1e-8)
    assert results.warnings == []
    if control != "level":
        stated = run(frame, {"categorical": ["category"]}, {"controls": [], "time_effects": ["category"]})
        assert row["std_error"] == pytest.approx(effect(stated, "all")["std_error"], rel=1e-6)


@pytest.mark.parametrize(
    "sections",
    [
        {"model": {"unit_effects": "fixed"}},
        {"model": {"controls": ["level", "x", "x:level"]}},
        {
            "model": {"controls": ["level", "x"]},
            "first_stage": {"learner": "boosting", "params": {"max_iter": 5}},
        },
    ],
    ids=["fixed effects", "slopes by level", "boosting"],
)
def test_other_models_come_near_least_squares(sections):
    frame, sections = draw(levels=100), sections | {"folds": {"count": 6}}
    expected, error = least_squares(frame, "level", "unit")
    assert effect(run(frame, **sections), "all")["estimate"] == pytest.approx(expected, abs=0.75 * error)


def test_a_control_too_large_to_fit_in_full_is_warned_of(monkeypatch):
    monkeypatch.setattr(controls, "MOST_LEVELS", 50)
    assert "too_many_levels" in warning_codes(run(draw(levels=60)))
