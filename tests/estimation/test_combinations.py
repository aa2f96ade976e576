"""Horizons and instruments beside several treatments, a second grouping and two-way clusters."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import orthopanel
from orthopanel import ConfigError
from small_panels import fit, make_panel

TWO = {"treatment": ["p", "z"], "controls": ["x"]}
PLAIN = {"first_stage": {"learner": "ols"}, "second_stage": {"estimator": "ols"}}


def two_way_variances(influence, rows):
    """From each row's share of each estimate's error: by unit and week, and never below by unit alone."""
    by_unit, by_week = (
        np.array([np.bincount(rows[name], each) for each in influence]) for name in ("unit", "week")
    )
    return (by_unit**2).sum(axis=1) + np.maximum((by_week**2).sum(axis=1) - (influence**2).sum(axis=1), 0)


def test_a_slow_twin_agrees_on_horizons_with_two_treatments_two_groupings_and_two_way_clusters():
    frame = make_panel(units=30, gaps=0.03)
    model = TWO | {"horizons": 2, "unit_effects": "none", "heterogeneity": ["group", "season"]}
    model |= {"held_controls": []}
    results = orthopanel.fit(
        frame,
        {
            "data": {"unit": "unit", "time": "week", "weight": "w"},
            "model": {"outcome": "y", "group_slopes": False, **model},
            "inference": {"cluster": ["unit", "week"], "small_sample": False, "draws": 100},
            **PLAIN,
        },
    )
    rows = results.residuals.join(frame, on=["unit", "week"]).sort("unit", "week")
    levels = np.column_stack([np.ones(rows.height), rows["group", "season"].to_dummies().to_numpy()])
    modifiers, weight = levels[:, [0, 1, 2, 3, 5, 6]], rows["w"].to_numpy()

    def times_modifiers(series):
        return np.hstack([each[:, None] * modifiers for each in series])

    now = times_modifiers(rows["p", "z"].to_numpy().T)
    surprise = times_modifiers(rows["p_residual", "z_residual"].to_numpy().T)
    design = np.column_stack([now, modifiers, rows["x"]])
    at_mean = np.column_stack([now - surprise, modifiers, rows["x"]])
    reaches, later = [], {}
    for h in range(3):
        ahead = pl.col("week").shift(-h).over("unit") == pl.col("week") + h
        reaches.append(rows.select(ahead.fill_null(False)).to_series().to_numpy())
        for name in ("y", "p", "z"):
            target, later[name, h] = rows[name].shift(-h).fill_null(0).to_numpy(), np.zeros(rows.height)
            for fold, others in results.folds["fold", "training_folds"].rows():
                train = np.sqrt(weight) * reaches[h] * rows["fold"].is_in(others).to_numpy()
                beta = np.linalg.lstsq(design * train[:, None], target * train)[0]
                later[name, h] += (target - at_mean @ beta) * (rows["fold"] == fold).to_numpy()
    regressors = [surprise, *(times_modifiers([later["p", h], later["z", h]]) for h in (1, 2))]
    instruments = [surprise * (weight * each)[:, None] for each in reaches]
    paths = [np.hstack([regressors[h - j] * (j <= h) for j in range(3)]) for h in range(3)]
    system = np.vstack([z.T @ x for z, x in zip(instruments, paths, strict=True)])
    theta = np.linalg.solve(system, np.hstack([z.T @ later["y", h] for h, z in enumerate(instruments)]))
    scores = np.vstack([z.T * (later["y", h] - paths[h] @ theta) for h, z in enumerate(instruments)])
    means = (levels.T * weight) @ modifiers / (weight @ levels)[:, None]
    lasting = np.tile(np.kron(np.eye(2), means), 3)

    found = results.responses.filter(kind="lasting", horizon=2)
    assert found["estimate"].to_numpy() == pytest.approx(lasting @ theta, abs=1e-5)
    variances = two_way_variances(lasting @ np.linalg.solve(system, scores), rows)
    assert found["std_error"].to_numpy() == pytest.approx(np.sqrt(variances), rel=1e-4)
    assert found["rows"].to_list() == 2 * (reaches[2] @ levels).tolist()


def test_a_level_that_is_not_followed_leaves_null_what_rests_on_it():
    frame = make_panel().filter((pl.col("group") != "d") | (pl.col("week") % 3 != 0))
    model = {"horizons": 2, "heterogeneity": ["group", "season"]}
    last = fit(frame, model=model, data={"lags": {}}).responses.filter(kind="lasting", horizon=2)
    assert last.drop_nulls("estimate")["group"].to_list() == ["a", "b", "c"]
    assert set(last["note"].drop_nulls()) == {
        "cannot be followed this long: too little variation, or unstable equations"
    }


def instrumented(units=40, strength=1.0):
    """A hidden shock moves p, q and y. Cost moves both treatments, and only the tax tells them apart."""
    frame = make_panel(units=units)
    cost, tax, shock, one, other = np.random.default_rng(1).normal(size=(5, frame.height))
    p, q = cost + shock + one, cost + strength * tax + shock + other
    return frame.with_columns(cost=cost, tax=tax, p=p, q=q, y=q - 2 * p + shock + frame["z"].to_numpy())


INSTRUMENTED = {"treatment": ["p", "q"], "instruments": ["tax", "cost"], "controls": ["x"]}


def test_two_instrumented_treatments_are_two_stage_least_squares_with_its_conditional_f():
    results = fit(
        instrumented(),
        model=INSTRUMENTED | {"heterogeneity": []},
        inference={"cluster": ["unit", "week"], "small_sample": False},
    )
    rows = results.residuals
    z, v = (rows.select(f"{name}_residual" for name in names).to_numpy() for names in (["tax", "cost"], "pq"))
    weights, outcome = np.linalg.solve(z.T @ v, z.T), rows["y_residual"].to_numpy()
    beta = weights @ outcome
    assert results.effects["estimate"].to_numpy() == pytest.approx(beta)
    assert results.effects["uninstrumented"].to_numpy() == pytest.approx(np.linalg.lstsq(v, outcome)[0])
    fitted = z @ np.linalg.lstsq(z, v)[0]
    for k, row in enumerate(results.effects.iter_rows(named=True)):
        own = v[:, k] - v[:, 1 - k] * (fitted[:, 1 - k] @ v[:, k]) / (fitted[:, 1 - k] @ v[:, 1 - k])
        unexplained = own - z @ np.linalg.lstsq(z, own)[0]
        by_week = rows.with_columns(unit=pl.col("week"), week=pl.col("unit"))
        assert row["first_stage_f"] == pytest.approx(
            1 / two_way_variances(weights[[k]] * unexplained, by_week)[0]
        )
        assert row["robust_low"] < row["estimate"] < row["robust_high"]


def test_instruments_that_cannot_tell_two_treatments_apart_are_weak_for_both():
    effects = fit(instrumented(strength=0.0), model=INSTRUMENTED | {"heterogeneity": []}).effects
    assert effects["first_stage_f"].max() < 10 and set(effects["warnings"]) == {"weak_instruments"}


@pytest.mark.parametrize("cluster", ["time", ["market", "week"]], ids=str)
def test_leaves_give_what_one_matrix_does_with_two_instrumented_treatments(cluster, monkeypatch):
    sections = {"model": INSTRUMENTED | {"horizons": 1}, "inference": {"cluster": cluster}}
    dense = fit(instrumented(), **sections)
    monkeypatch.setattr("orthopanel.design.leaves.MANY_LEVELS", 1)
    found, columns = fit(instrumented(), **sections).effects, ["estimate", "first_stage_f", "robust_low"]
    assert_frame_equal(found[columns], dense.effects[columns], rel_tol=1e-5)
    # One matrix is repaired as a whole, which adds more than repairing each two-way variance does.
    ratios = (found["std_error"] / dense.effects["std_error"]).to_numpy()
    assert (
        ratios == pytest.approx(1, rel=1e-5) if cluster == "time" else 0.7 < ratios.min() < ratios.max() < 1
    )


def test_a_large_tree_repairs_each_two_way_variance_on_its_own(monkeypatch):
    monkeypatch.setattr("orthopanel.design.leaves.MANY_LEVELS", 1)
    frame = make_panel(units=30)
    results = fit(frame, inference={"cluster": ["unit", "week"], "small_sample": False}, **PLAIN)
    rows = results.residuals.join(frame, on=["unit", "week"])
    v = rows["group"].to_dummies().to_numpy() * rows["p_residual"].to_numpy()[:, None]
    weights, outcome = np.linalg.pinv(v), rows["y_residual"].to_numpy()
    means = np.vstack([(v != 0).mean(axis=0), np.eye(4)])
    variances = two_way_variances(means @ weights * (outcome - v @ weights @ outcome), rows)
    assert results.effects["std_error"].to_numpy() == pytest.approx(np.sqrt(variances))
    assert results.covariance.to_numpy().diagonal() == pytest.approx(variances)


CONTRASTS = {
    "sum": {"effects": {"p: overall": 1, "z: group=a": 2}},
    "a_c": {"effects": {"group=a": 1, "group=c": -1}},
    "a_c_of_p": {"effects": {"group=a": 2, "p: group=c": -2}, "treatment": "p"},
}


@pytest.mark.parametrize("by_leaves", [False, True])
def test_contrasts_span_treatments_and_are_tested_together(by_leaves, monkeypatch):
    monkeypatch.setattr("orthopanel.design.leaves.MANY_LEVELS", 1 if by_leaves else 300)
    tests = {"alike": ["a_c", "a_c_of_p"]}
    inference = {"contrasts": CONTRASTS, "joint_tests": tests, "small_sample": False}
    results = fit(make_panel(), model=TWO, inference=inference)
    covariance, estimates = results.covariance.to_numpy(), results.effects["estimate"].to_numpy()
    picks = np.eye(10)
    weights, row = picks[0] + 2 * picks[6], results.contrasts.row(0, named=True)
    assert results.contrasts["treatment"].to_list() == ["p, z", "p", "p", "z"]
    assert row["estimate"] == pytest.approx(weights @ estimates)
    assert row["std_error"] == pytest.approx(np.sqrt(weights @ covariance @ weights), rel=1e-5)
    both = picks[[1, 6]] - picks[[3, 8]]
    wald = both @ estimates @ np.linalg.solve(both @ covariance @ both.T, both @ estimates)
    (test,) = results.summary["joint_tests"]
    assert test["restrictions"] == 2 and test["p_value"] == pytest.approx(stats.chi2.sf(wald, 2), rel=1e-4)


def test_a_joint_test_needs_more_clusters_than_restrictions():
    contrasts = {name: {"effects": {f"group={name}": 1}} for name in "abcd"}
    tests = {"all": list("abcd"), "one": ["a"]}
    inference = {"contrasts": contrasts, "joint_tests": tests, "cluster": ["season"]}
    results = fit(make_panel(), inference=inference)
    several, one = results.summary["joint_tests"]
    assert several["p_value"] is None and "more restrictions" in several["note"]
    assert one["p_value"] == pytest.approx(results.contrasts["p_value"][0])


@pytest.mark.parametrize(
    ("inference", "message"),
    [
        ({"contrasts": {"c": {"effects": {"p: overall": 1, "overall": 1}}}}, "'overall' names no treatment"),
        ({"contrasts": {"c": {"effects": {"z: overal": 1}}}}, "Did you mean 'z: overall'"),
        ({"joint_tests": {"t": ["c"]}}, "'c' is not in inference.contrasts"),
    ],
)
def test_unclear_contrasts_are_refused(inference, message):
    with pytest.raises(ConfigError, match=message):
        fit(make_panel(units=10), model=TWO, inference=inference)
