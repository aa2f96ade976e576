"""Agreement with outside regressions on real data that statsmodels and linearmodels carry.

Both sides have the same terms and clusters. Only one is cross-fitted, so they are close and not equal.
"""

import numpy as np
import statsmodels.api as sm
from linearmodels import PanelOLS
from linearmodels.datasets import munnell, wage_panel

import orthopanel
from small_panels import effect


def assert_agrees(row, estimate, error):
    assert abs(row["estimate"] - estimate) < error
    assert 0.5 < row["std_error"] / error < 2


def compare_panel(rows, unit, time, cluster, model, **sections):
    config = {"data": {"unit": unit, "time": time}, "model": model, "inference": {"cluster": cluster}}
    results = orthopanel.fit(rows, config | sections)
    indexed, treatment = rows.set_index([unit, time]), model["treatment"]
    reference = PanelOLS(
        indexed[model["outcome"]],
        indexed[[treatment, *model["controls"]]].assign(constant=1.0),
        entity_effects=model["unit_effects"] != "none",
        time_effects=model.get("time_effects", False),
    ).fit(cov_type="clustered", cluster_entity=cluster == "unit", cluster_time=cluster == "time")
    assert results.summary["rows_used"] == reference.nobs
    assert_agrees(effect(results, "all"), reference.params[treatment], reference.std_errors[treatment])


def test_grunfelds_investment_agrees_with_a_within_regression():
    """These series trend. Fixed effects from other periods give 0.146, against 0.110 ± 0.017."""
    rows = sm.datasets.grunfeld.load_pandas().data.astype({"year": int})
    model = {"outcome": "invest", "treatment": "value", "controls": ["capital"], "unit_effects": "local"}
    compare_panel(rows, "firm", "year", "time", model)


def test_munnells_labour_elasticity_agrees_with_a_two_way_within_regression():
    rows = munnell.load()
    rows = rows.assign(**{name: np.log(rows[name]) for name in ("GSP", "EMP", "PC", "P_CAP")})
    model = {"outcome": "GSP", "treatment": "EMP", "controls": ["PC", "P_CAP", "UNEMP"]}
    compare_panel(rows, "STATE", "YR", "unit", model | {"unit_effects": "fixed", "time_effects": True})


def test_the_union_premium_agrees_with_a_two_way_within_regression():
    model = {"outcome": "lwage", "treatment": "union", "controls": ["married", "expersq", "hours"]}
    compare_panel(
        wage_panel.load(), "nr", "year", "unit", model | {"unit_effects": "fixed", "time_effects": True}
    )


def test_the_union_premium_agrees_with_a_pooled_regression():
    controls = ["educ", "black", "hisp", "exper", "expersq", "married"]
    model = {"outcome": "lwage", "treatment": "union", "controls": controls, "unit_effects": "none"}
    compare_panel(wage_panel.load(), "nr", "year", "unit", model, folds={"scheme": "unit"})


def test_rands_coinsurance_effects_agree_with_one_regression_for_each_group():
    rows = sm.datasets.randhie.load_pandas().data
    rows = rows.assign(health=np.where(rows.hlthg + rows.hlthf + rows.hlthp == 0, "excellent", "less"))
    controls = ["idp", "lpi", "fmde", "physlm", "disea"]
    model = {"outcome": "mdvis", "treatment": "lncoins", "heterogeneity": ["health"], "controls": controls}
    results = orthopanel.fit(rows, {"model": model})
    for health in ("excellent", "less"):
        own = rows[rows.health == health]
        reference = sm.OLS(own.mdvis, sm.add_constant(own[["lncoins", *controls]])).fit(cov_type="HC1")
        assert_agrees(effect(results, health), reference.params["lncoins"], reference.bse["lncoins"])
