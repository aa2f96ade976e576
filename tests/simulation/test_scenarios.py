"""Each scenario's stated truth is what its data hold, by regressions that share no code with a fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from statsmodels.discrete.discrete_model import Poisson

from orthopanel.config.models import Config
from orthopanel.errors import ConfigError
from orthopanel.simulation.adoption import EVENT_STUDIES
from orthopanel.simulation.policies import POLICY_PANELS
from orthopanel.simulation.process import run
from orthopanel.simulation.scenarios import SCENARIOS, get_scenario

INSTRUMENTED = ("hidden-demand", "weak-instrument", "hidden-demand-rivals", "hidden-demand-two-way")
COUNTED = "zero-sales"
POLICIES = [scenario.name for scenario in POLICY_PANELS]
# These state their true residuals.
AUTOREGRESSIONS = [
    name
    for name in SCENARIOS
    if name not in (*POLICIES, *(each.name for each in EVENT_STUDIES), "price-test")
]
every_scenario = pytest.mark.parametrize("name", AUTOREGRESSIONS)
every_linear_scenario = pytest.mark.parametrize("name", [name for name in AUTOREGRESSIONS if name != COUNTED])


@cache
def drawn(name):
    return SCENARIOS[name].draw(np.random.default_rng(1))


def prepared(simulated):
    """The rows that have their lags, with the columns that the config makes and the true residuals."""
    data = Config.model_validate(simulated.config).data
    frame = simulated.frame.with_columns(**{name: pl.sql_expr(sql) for name, sql in data.derive.items()})
    for name, market in data.others_mean.items():
        others = ((pl.col(name).sum() - pl.col(name)) / (pl.len() - 1)).over(*market, data.time)
        frame = frame.with_columns(others.alias(f"{name}_others"))
    if not data.lags:
        return frame.hstack(simulated.true_residuals.select("^.*_residual$"))
    keys = [*data.unit, data.time]
    lags = frame.select(*data.unit, pl.col(data.time) + 1, pl.col(list(data.lags)).name.suffix("_lag1"))
    frame = frame.join(lags, on=keys, maintain_order="left")
    assert frame.select(keys).equals(simulated.true_residuals.select(keys))
    return frame.hstack(simulated.true_residuals.drop(keys))


def labels(rows, by):
    return rows["department"] + " / " + rows["category"] if by == "category" else rows[by]


def term_values(rows, term):
    if term == "(baseline)":
        return np.ones(rows.height)
    by, _, level = term.partition("=")
    return (labels(rows, by) == level if level else rows[term]).to_numpy().astype(float)


def technical_treatments(rows, coefficients, suffix=""):
    return np.column_stack(
        [rows[name + suffix].to_numpy() * term_values(rows, term) for name, term, _ in coefficients.rows()]
    )


def regress(rows, outcome, design, by_unit=False):
    """Least squares, with errors clustered by unit if asked, or by period where units can share shocks."""
    bread = np.linalg.pinv(design.T @ design, rcond=1e-13)
    estimate = bread @ design.T @ outcome
    scores = design * (outcome - design @ estimate)[:, None]
    if by_unit:
        scores = (rows["unit"].to_numpy() == rows["unit"].unique().to_numpy()[:, None]) @ scores
    elif "unit" in rows.columns and rows["period"].n_unique() >= 25:
        scores = (rows["period"].to_numpy() == rows["period"].unique().to_numpy()[:, None]) @ scores
    return estimate, np.sqrt(((scores @ bread) ** 2).sum(axis=0))


def estimable(simulated):
    """The true coefficients, without the tail of zeros that least squares has no rows for."""
    return simulated.true_coefficients.head(40)


def oracle(simulated):
    rows = prepared(simulated)
    design = technical_treatments(rows, estimable(simulated), "_residual")
    return regress(rows, rows["y_residual"].to_numpy(), design)


@pytest.mark.parametrize("name", [name for name in AUTOREGRESSIONS if name not in (*INSTRUMENTED, COUNTED)])
def test_the_true_residuals_give_the_true_coefficients(name):
    estimate, error = oracle(drawn(name))
    misses = (estimate - estimable(drawn(name))["truth"].to_numpy()) / error
    assert np.abs(misses).max() < 4
    assert error.max() < 0.3


@pytest.mark.parametrize("name", INSTRUMENTED)
def test_hidden_demand_is_tied_to_the_price_but_not_to_the_costs(name):
    simulated = drawn(name)
    rows, truth = prepared(simulated), estimable(simulated)
    effect = technical_treatments(rows, truth, "_residual") @ truth["truth"].to_numpy()
    demand = rows["y_residual"].to_numpy() - effect
    prices = [([f"{name}_residual"], True) for name in truth["treatment"].unique()]
    for columns, is_tied in (*prices, (simulated.config["model"]["instruments"], False)):
        estimate, error = regress(rows, demand, rows.select(columns).to_numpy())
        assert (np.abs(estimate / error).max() > 4) == is_tied


@pytest.mark.parametrize(
    "name", ["stockpiling", "stockpiling-rivals", "stockpiling-regions", "boosting-horizons"]
)
def test_true_responses_are_what_a_lasting_change_does_to_the_process(name, monkeypatch):
    processes = []
    monkeypatch.setattr(
        "orthopanel.simulation.simulated.run", lambda process: processes.append(process) or run(process)
    )
    simulated = SCENARIOS[name].draw(np.random.default_rng(1))
    (process,), start = processes, 50
    before = run(process)
    for position, treatment in enumerate(process.coefficients):
        moved = before.treatments.copy()
        moved[position, start:] += 1
        after = run(replace(process, assign=lambda _, step, __, moved=moved: (moved[:, step],) * 2))
        response = (after.outcome - before.outcome)[start:]
        for _, by, group, horizon, _, truth in simulated.true_responses.filter(treatment=treatment).rows():
            units = slice(None) if by == "overall" else process.heterogeneity.groupings[by] == group
            assert response[horizon, units].mean() == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize("name", POLICIES)
def test_a_two_way_regression_finds_a_policys_effect(name):
    estimates = []
    for seed in range(30):
        simulated = SCENARIOS[name].draw(np.random.default_rng(seed))
        frame, columns = simulated.frame, pl.col("y", "p", "last")
        has_lags = "lags" in simulated.config["data"]
        rows = frame.with_columns(last=has_lags * pl.col("y").shift()).join(
            simulated.true_residuals, on=["unit", "period"]
        )
        rows = rows.fill_null(0).with_columns(columns - columns.mean().over("unit"))
        rows = rows.with_columns(columns - columns.mean().over("period"))
        estimates.append(np.linalg.lstsq(rows["p", "last"].to_numpy(), rows["y"].to_numpy())[0][0])
    assert np.mean(estimates) == pytest.approx(simulated.true_effects["truth"][0], abs=0.15)


def test_a_poisson_regression_finds_the_truth_of_the_counts():
    simulated = drawn(COUNTED)
    rows, truth = prepared(simulated), estimable(simulated)
    last = pl.col("y_lag1")
    lags = rows.select("p_lag1", logged=last.clip(1).log(), zero=last == 0).to_numpy()
    design = np.column_stack([technical_treatments(rows, truth), lags, rows["unit"].to_dummies().to_numpy()])
    fit = Poisson(rows["y"].to_numpy(), design).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": rows["period"].to_numpy()}
    )
    assert (
        np.abs((fit.params[: truth.height] - truth["truth"].to_numpy()) / fit.bse[: truth.height]).max() < 4
    )
    assert 0.35 < (rows["y"] == 0).mean() < 0.45
    assert ((rows["y"].to_numpy() - fit.predict()) ** 2 / fit.predict()).mean() > 1.5


@every_linear_scenario
def test_a_regression_without_controls_does_not(name):
    simulated = drawn(name)
    rows = prepared(simulated)
    design = np.column_stack([technical_treatments(rows, estimable(simulated)), np.ones(rows.height)])
    estimate, _ = regress(rows, rows["y"].to_numpy(), design)
    misses = (estimate[:-1] - estimable(simulated)["truth"].to_numpy()) / oracle(simulated)[1]
    assert np.abs(misses).max() > 4


@every_linear_scenario
def test_the_true_residuals_are_the_part_of_the_data_that_the_past_cannot_predict(name):
    rows = prepared(drawn(name))
    predictors = rows.with_columns(constant=1.0).select("^z[12]$", "^.*_lag1$", "constant").to_numpy()
    for column in ["y", *drawn(name).true_coefficients["treatment"].unique()]:
        residual = rows[f"{column}_residual"].to_numpy()
        mean = rows[column].to_numpy() - residual
        # A policy stays on once adopted, so its residual persists within a unit.
        by_unit = name in ("common-trend", "three-cohorts")
        estimate, error = regress(rows, residual, np.column_stack([mean, predictors]), by_unit)
        assert np.abs(estimate / error).max() < 4.5


@every_scenario
def test_true_effects_are_means_over_the_rows_that_have_their_lags(name):
    simulated = drawn(name)
    rows = prepared(simulated)
    for treatment, by, group, truth in simulated.true_effects.rows():
        beta = simulated.true_coefficients.filter(pl.col("treatment") == treatment, pl.col("truth") != 0)
        effect = sum(
            (value * term_values(rows, term) for _, term, value in beta.rows()), np.zeros(rows.height)
        )
        chosen = effect if by == "overall" else effect[(labels(rows, by) == group).to_numpy()]
        assert chosen.mean() == pytest.approx(truth)


@pytest.mark.parametrize(
    "name", ["sparse", "dense", "shocks", "slopes", "wide", "ragged", "short", "ultra-wide"]
)
def test_effects_are_large_small_and_zero(name):
    sizes = np.abs(estimable(drawn(name))["truth"].to_numpy()) / oracle(drawn(name))[1]
    assert (sizes > 5).sum() >= 3
    assert ((sizes > 0.7) & (sizes < 3.5)).sum() >= 2
    assert (sizes == 0).mean() > 0.5


@every_linear_scenario
def test_the_dynamics_are_stable(name):
    assert drawn(name).frame["y"].abs().max() < 100


def test_shared_shocks_move_a_group_together():
    def variance_of_group_means(name):
        means = prepared(drawn(name)).group_by("group", "period").agg(pl.col("p_residual").mean())
        return means["p_residual"].var()

    assert variance_of_group_means("shocks") > 3 * variance_of_group_means("slopes")


def test_a_ragged_panel_has_entry_exit_and_gaps():
    period = pl.col("period")
    spells = drawn("ragged").frame.group_by("unit").agg(first=period.min(), last=period.max(), rows=pl.len())
    assert (spells["first"] > 5).mean() > 0.3
    assert (spells["last"] < 55).mean() > 0.3
    assert (spells["rows"] <= spells["last"] - spells["first"]).mean() > 0.8


@pytest.mark.parametrize(("name", "rows", "terms"), [("wide", 2000, 201), ("ultra-wide", 1000, 1500)])
def test_the_wide_scenarios_have_their_stated_sizes(name, rows, terms):
    assert (drawn(name).true_residuals.height, drawn(name).true_coefficients.height) == (rows, terms)


def test_a_seed_fixes_the_draw():
    same, other = (SCENARIOS["two-way"].draw(np.random.default_rng(seed)) for seed in (1, 2))
    assert same.frame.equals(drawn("two-way").frame)
    assert not other.frame.equals(same.frame)


def test_names_are_forgiving_and_a_wrong_one_gets_a_suggestion():
    assert get_scenario("ultra_wide").name == "ultra-wide"
    with pytest.raises(ConfigError, match="Did you mean 'shocks'"):
        get_scenario("shoks")
