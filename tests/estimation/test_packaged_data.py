"""Agreement with outside regressions on real data that statsmodels and linearmodels carry.

A regression that is cross-fitted on our folds must give our numbers. One on all rows at once is another
estimator, so it is only close, and only where there are many rows.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels import PanelOLS
from linearmodels.datasets import munnell, wage_panel

import orthopanel
from small_panels import effect

# One effect for each unit over all periods, as a within regression has.
WITHIN = {"unit_effects": "local", "window": "all", "local_trends": False, "group_history": False}


def grunfeld():
    rows = sm.datasets.grunfeld.load_pandas().data.astype({"year": int})
    model = {"outcome": "invest", "treatment": "value", "controls": ["capital"]}
    return rows, "firm", "year", model | {"time_effects": False}


def state_output():
    rows = munnell.load()
    rows = rows.assign(**{name: np.log(rows[name]) for name in ("GSP", "EMP", "PC", "P_CAP")})
    model = {"outcome": "GSP", "treatment": "EMP", "controls": ["PC", "P_CAP", "UNEMP"]}
    return rows, "STATE", "YR", model | {"time_effects": True}


def union_premium():
    model = {"outcome": "lwage", "treatment": "union", "controls": ["married", "expersq", "hours"]}
    return wage_panel.load(), "nr", "year", model | {"time_effects": True}


def fit_unpenalised(rows, unit, time, model):
    """Least squares in both stages, and the plain sandwich by unit."""
    config = {
        "data": {"unit": unit, "time": time},
        "model": model | WITHIN,
        "first_stage": {"learner": "ols"},
        "second_stage": {"estimator": "ols"},
        "inference": {"cluster": "unit", "small_sample": False},
    }
    results = orthopanel.fit(rows, config)
    assert results.summary["rows_used"] == len(rows)
    return results


def assert_close(row, estimate, error):
    """Within a fifth of a standard error, and with a standard error within 5%."""
    assert row["estimate"] == pytest.approx(estimate, abs=0.2 * error)
    assert row["std_error"] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("panel", [grunfeld, state_output, union_premium])
def test_a_within_regression_that_is_cross_fitted_on_our_folds_gives_our_numbers(panel):
    rows, unit, time, model = panel()
    results = fit_unpenalised(rows, unit, time, model)
    rows = rows.merge(results.residuals[unit, time, "fold"].to_pandas().astype({unit: rows[unit].dtype}))
    targets, controls = [model["outcome"], model["treatment"]], model["controls"]
    within = rows[targets + controls].astype(float)
    # The panels are balanced, so one pass over each kind of effect removes both.
    for key in [unit, time] if model.get("time_effects") else [unit]:
        within -= within.groupby(rows[key]).transform("mean")
    residuals = within[targets].copy()
    for fold in rows["fold"].unique():
        train, held = within[abs(rows["fold"] - fold) > 1], rows["fold"] == fold
        for name in targets:
            first_stage = sm.OLS(train[name], train[controls]).fit()
            residuals.loc[held, name] -= first_stage.predict(within.loc[held, controls])
    clusters = {"groups": rows[unit].factorize()[0], "use_correction": False}
    reference = sm.OLS(*(residuals[name] for name in targets)).fit(cov_type="cluster", cov_kwds=clusters)

    row = effect(results, "all")
    assert row["estimate"] == pytest.approx(reference.params.item(), rel=1e-8)
    assert row["std_error"] == pytest.approx(reference.bse.item(), rel=1e-8)


@pytest.mark.parametrize("panel", [state_output, union_premium])
def test_a_two_way_within_regression_is_close(panel):
    rows, unit, time, model = panel()
    indexed, treatment = rows.set_index([unit, time]), model["treatment"]
    regressors = indexed[[treatment, *model["controls"]]]
    reference = PanelOLS(indexed[model["outcome"]], regressors, entity_effects=True, time_effects=True).fit(
        cov_type="clustered", cluster_entity=True, debiased=False, auto_df=False, count_effects=False
    )
    row = effect(fit_unpenalised(rows, unit, time, model), "all")
    assert_close(row, reference.params[treatment], reference.std_errors[treatment])


def test_the_default_union_premium_is_close_to_a_pooled_regression():
    rows, controls = wage_panel.load(), ["educ", "black", "hisp", "exper", "expersq", "married"]
    config = {
        "data": {"unit": "nr", "time": "year"},
        "model": {"outcome": "lwage", "treatment": "union", "controls": controls, "unit_effects": "none"},
        "folds": {"scheme": "unit"},
        "inference": {"cluster": "unit"},
    }
    reference = sm.OLS(rows.lwage, sm.add_constant(rows[["union", *controls]]))
    reference = reference.fit(cov_type="cluster", cov_kwds={"groups": rows.nr})
    row = effect(orthopanel.fit(rows, config), "all")
    assert_close(row, reference.params["union"], reference.bse["union"])


def test_rands_default_coinsurance_effects_are_close_to_one_regression_for_each_group():
    rows = sm.datasets.randhie.load_pandas().data
    rows = rows.assign(health=np.where(rows.hlthg + rows.hlthf + rows.hlthp == 0, "excellent", "less"))
    controls = ["idp", "lpi", "fmde", "physlm", "disea"]
    model = {"outcome": "mdvis", "treatment": "lncoins", "heterogeneity": ["health"], "controls": controls}
    results = orthopanel.fit(rows, {"model": model})
    for health in ("excellent", "less"):
        own = rows[rows.health == health]
        reference = sm.OLS(own.mdvis, sm.add_constant(own[["lncoins", *controls]])).fit(cov_type="HC1")
        assert_close(effect(results, health), reference.params["lncoins"], reference.bse["lncoins"])
