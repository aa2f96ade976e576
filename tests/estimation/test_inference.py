import numpy as np
import polars as pl
import pytest
from scipy import sparse, stats

from orthopanel import ConfigError, DataError
from orthopanel.effects.bootstrap import Statistics, infer_families, line_band
from orthopanel.effects.covariance import Covariance, two_way
from orthopanel.solvers import clime
from small_panels import assert_near_truth, effect, fit, make_panel, warning_codes


def family(statistic, covariance, freedom=np.inf, draws=100_000):
    count = len(statistic)
    rows, covariance = sparse.eye_array(count, format="csr"), Covariance.of_matrix(covariance)
    asked = Statistics(np.array(statistic, float), rows, np.full(count, freedom))
    return infer_families([asked], covariance, 0.95, draws, 0)[0]


def test_critical_values_are_the_known_ones():
    assert family([1], np.eye(1), draws=100).simultaneous == pytest.approx(1.959964)
    assert family([1], np.eye(1), freedom=9).simultaneous == pytest.approx(stats.t.ppf(0.975, 9))
    assert family([1] * 10, np.eye(10)).simultaneous == pytest.approx(2.80, abs=0.02)
    assert family([1] * 10, np.ones((10, 10))).simultaneous == pytest.approx(1.96, abs=0.02)
    # Dunnett's two-sided value for five comparisons with a control.
    assert family([1] * 5, np.eye(5) + 1).simultaneous == pytest.approx(2.51, abs=0.02)


def test_step_down_p_values_are_holm_sidak_for_independent_tests():
    statistic = np.array([0.5, 3.0, -2.0, 2.5])
    p = 2 * stats.norm.sf(np.abs(statistic))
    expected = 1 - (1 - p) ** np.array([1, 4, 2, 3])
    assert family(statistic, np.eye(4)).p_adjusted == pytest.approx(expected, abs=0.004)
    assert family([2.0, 2.0], np.ones((2, 2))).p_adjusted == pytest.approx(p[2], abs=0.004)


def test_the_band_for_a_line_runs_from_pointwise_to_scheffe():
    ends = line_band(np.array([0.0, np.pi]), np.full(2, np.inf), 0.95)
    assert ends[0] == pytest.approx(1.959964)
    assert np.sqrt(stats.chi2.ppf(0.95, 2)) <= ends[1] < 2.57


def test_a_two_way_covariance_is_repaired_upwards_even_for_one_coefficient():
    repaired, changed = two_way(np.array([[1.0]]), np.array([[0.5]]), np.array([[2.0]]), False)
    assert changed and repaired[0, 0] == pytest.approx(1.0)
    kept, changed = two_way(np.array([[3.0]]), np.array([[2.0]]), np.array([[1.0]]), True)
    assert not changed and kept[0, 0] == pytest.approx(4.0)


def test_a_repair_is_reported():
    frame = make_panel(periods=12).with_columns(cell=pl.col("unit") % 13)
    sections = {"data": {"categorical": ["cell"]}, "model": {"heterogeneity": ["cell"]}}
    results = fit(frame, inference={"cluster": ["market", "week"]}, **sections)
    assert "covariance_repaired" in warning_codes(results)
    assert results.effects["std_error"].min() > 0.01


def test_the_tables_are_consistent():
    results = fit(make_panel())
    assert_near_truth(results)
    for table in (results.effects, results.coefficients):
        order = table["band_low", "ci_low", "estimate", "ci_high", "band_high"].to_numpy()
        assert (np.diff(order, axis=1) > 0).all()
        assert (table["p_adjusted"] >= table["p_value"]).all()
    assert results.coefficients["term"].to_list() == ["(baseline)", "group=b", "group=c", "group=d"]
    groups = results.effects[1:]
    assert effect(results, "all")["estimate"] == pytest.approx(
        np.average(groups["estimate"], weights=groups["rows"])
    )
    assert effect(results, "a")["lasso"] == effect(results, "c")["lasso"] != effect(results, "b")["lasso"]


def test_the_left_out_level_can_be_named_and_does_not_change_least_squares_effects():
    frame, sections = make_panel(), {"first_stage": {"learner": "ols"}, "second_stage": {"estimator": "ols"}}
    named = fit(frame, model={"reference": {"group": "d"}}, **sections)
    assert named.coefficients["term"].to_list() == ["(baseline)", "group=a", "group=b", "group=c"]
    pl.testing.assert_frame_equal(named.effects.drop("lasso"), fit(frame, **sections).effects.drop("lasso"))
    with pytest.raises(ConfigError, match="no usable row has the level 'e'"):
        fit(frame, model={"reference": {"group": "e"}})


def test_a_hierarchy_leaves_out_the_largest_child_of_each_parent():
    family_of = pl.col("group").replace_strict({"a": "big", "b": "big", "c": "big", "d": "small"})
    results = fit(
        make_panel().with_columns(family=family_of),
        model={"heterogeneity": [], "hierarchy": ["family", "group"]},
    )
    assert results.coefficients["term"].to_list() == [
        "(baseline)",
        "family=small",
        "group=big / b",
        "group=big / c",
    ]
    assert results.effects["by"].to_list() == ["overall", "family", "family", *["group"] * 4]
    assert effect(results, "small / d")["std_error"] == pytest.approx(effect(results, "small")["std_error"])
    assert effect(results, "big / b")["estimate"] == pytest.approx(-2, abs=0.2)


def test_contrasts_are_weighted_sums_with_their_own_errors():
    contrasts = {
        "b_less_a": {"effects": {"group=b": 1, "group=a": -1}},
        "twice": {"coefficients": {"group=d": 2}},
    }
    results = fit(make_panel(), inference={"contrasts": contrasts})
    expected = results.coefficients["estimate", "std_error"].to_numpy()[[1, 3]] * [[1], [2]]
    np.testing.assert_allclose(results.contrasts["estimate", "std_error"], expected)
    assert [row["contrast"] for row in results.summary["contrasts"]] == list(contrasts)
    with pytest.raises(ConfigError, match="Did you mean 'group=b'"):
        fit(make_panel(), inference={"contrasts": {"wrong": {"effects": {"group=bb": 1}}}})


def test_the_joint_test_tells_heterogeneity_from_none():
    frame = make_panel()
    assert fit(frame).summary["heterogeneity_test"][0]["p_value"] < 1e-6
    alike = fit(frame.filter(pl.col("group").is_in(["a", "c"])), model={"heterogeneity": ["season", "z"]})
    assert alike.summary["heterogeneity_test"][0]["p_value"] > 0.01
    assert alike.differences["group"].to_list() == ["dry", "mild", "wet", "(slope)"]
    assert fit(frame, model={"heterogeneity": []}).summary["heterogeneity_test"] == []


def test_curves_follow_the_coefficients():
    frame = (
        make_panel()
        .filter(pl.col("group") == "a")
        .with_columns(y=pl.col("y") + 0.4 * pl.col("p") * pl.col("w"))
    )
    results = fit(frame, data={"lags": {}}, model={"heterogeneity": ["w"]})
    baseline, slope = results.coefficients["estimate"]
    curves = results.curves
    np.testing.assert_allclose(curves["estimate"], baseline + slope * curves["value"].to_numpy())
    assert slope == pytest.approx(0.4, abs=0.15)
    assert (curves["band_high"] > curves["ci_high"]).all()


@pytest.mark.parametrize("penalty", ["plugin", "cv"])
@pytest.mark.parametrize("method", ["clime", "ridge"])
def test_more_coefficients_than_rows(penalty, method):
    rng = np.random.default_rng([0, 1])
    frame = make_panel(units=6, periods=35)
    names = [f"k{j}" for j in range(260)]
    frame = frame.hstack(pl.DataFrame(rng.normal(size=(frame.height, 260)), schema=names))
    frame = frame.with_columns(
        y=pl.col("p") * (2 * pl.col("k0") - 1) + rng.normal(size=frame.height), twin=-pl.col("k1")
    )
    model = {"heterogeneity": [*names, "twin"]}
    results = fit(
        frame, data={"lags": {}}, model=model, second_stage={"penalty": penalty}, debias={"method": method}
    )
    table = results.coefficients
    assert table["ols"].null_count() == 262
    assert table["estimate"][1] == pytest.approx(2, abs=0.4) and table["p_adjusted"][1] < 0.01
    assert (table[2:-1]["p_value"] < 0.05).mean() < 0.12
    assert "redundant" in table["note"][-1]
    if (penalty, method) == ("plugin", "clime"):
        for sections in ({"debias": {"method": "inverse"}}, {"second_stage": {"estimator": "ols"}}):
            with pytest.raises(DataError, match="lasso"):
                fit(frame, data={"lags": {}}, model=model, **sections)


def test_symmetrised_clime_keeps_its_diagonal_and_the_smaller_of_each_pair():
    frame = make_panel()
    debias = {"symmetrize": True, "rescale": False, "standardize": False, "penalty": {"value": 0.05}}
    results = fit(frame, debias=debias)
    rows = results.residuals.join(frame, on=["unit", "week"])
    modifiers = np.column_stack([np.ones(rows.height), *(rows["group"] == level for level in "bcd")])
    v, lasso = modifiers * rows[["p_residual"]].to_numpy(), results.coefficients["lasso"].to_numpy()
    plain = clime(v.T @ v / rows.height, 0.05).T
    omega = np.where(np.abs(plain) < np.abs(plain.T), plain, plain.T)
    scores = v.T @ (rows["y_residual"].to_numpy() - v @ lasso) / rows.height

    correction = results.coefficients["estimate"].to_numpy() - lasso
    np.testing.assert_allclose(correction, omega @ scores, atol=1e-10)
    for wrong in (plain, omega - np.diag(np.diag(omega))):
        assert np.abs(correction - wrong @ scores).max() > 1e-6


def test_a_penalty_that_debiases_nothing_is_refused():
    with pytest.raises(DataError, match=r"Lower debias\.penalty"):
        fit(make_panel(), debias={"penalty": {"value": 1}})


def test_the_group_lasso_selects_main_effects_and_interactions_together():
    rng = np.random.default_rng([0, 1])
    frame = make_panel()
    names = [f"k{j}" for j in range(6)]
    frame = frame.hstack(pl.DataFrame(rng.normal(size=(frame.height, 6)), schema=names))
    signal = pl.col("p") * (0.5 * pl.col("k0") - 1) + pl.col("k1") + pl.col("x")
    frame = frame.with_columns(y=signal + rng.normal(size=frame.height))
    model, group_lasso = {"heterogeneity": names}, {"estimator": "group_lasso"}
    results = fit(frame, model=model, second_stage=group_lasso)
    chosen = [True, True, False, False, False, False]
    assert (
        (results.coefficients["lasso"][1:] != 0).to_list()
        == (results.main_effects["lasso"] != 0).to_list()
        == chosen
    )
    assert results.coefficients["estimate"][:3].to_list() == pytest.approx([-1, 0.5, 0], abs=0.1)
    assert results.main_effects["estimate"][1] == pytest.approx(1, abs=0.1)

    nothing = fit(frame, model=model, second_stage=group_lasso | {"penalty": {"value": 1e6}})
    assert nothing.coefficients["lasso"][1:].to_list() == [0.0] * 6
    validated = fit(frame, model=model, second_stage=group_lasso | {"penalty": "cv"})
    assert validated.coefficients["lasso"][1] == pytest.approx(0.5, abs=0.1)


def test_the_group_lasso_says_when_fixed_effects_absorb_the_main_effects():
    results = fit(make_panel(), second_stage={"estimator": "group_lasso"})
    message = next(w["message"] for w in results.warnings if w["code"] == "absorbed_main_effects")
    assert "unit_effects: sparse" in message
    assert results.main_effects["estimate"].null_count() == 3
    assert_near_truth(results)
