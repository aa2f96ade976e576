"""With least squares in both stages, everything equals a slow computation with explicit dummies."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

from estimation.time_twin import surprise_in_time_effects
from orthopanel.design.unit_effects import shared_effects_inflation
from small_panels import fit, make_panel


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


def dense_residuals(frame, unit_effects, time_effects, slopes, weighted, treatments, continuous):
    rows = frame.to_pandas()
    earlier = rows[["unit", "week", "y", "p"]].assign(week=rows.week + 1)
    rows = rows.merge(earlier, on=["unit", "week"], suffixes=("", "_lag")).sort_values(["unit", "week"])
    blocks = np.array_split(np.sort(rows.week.unique()), 10)
    fold = rows.week.map({week: k for k, block in enumerate(blocks) for week in block}).to_numpy()
    weight = rows.w.to_numpy() if weighted else np.ones(len(rows))
    groups = dummies(rows.group)
    modifiers = np.column_stack([np.ones(len(rows)), groups[:, 1:], rows[continuous]])
    numbers = rows[["x", "z", "y_lag", "p_lag"]].to_numpy()
    pieces = [modifiers, numbers, dummies(rows.season), numbers[:, :1] * dummies(rows.season)]
    if slopes:
        pieces += [groups * column[:, None] for column in (*numbers.T, *dummies(rows.season).T)]
    if unit_effects == "fixed":
        pieces.append(dummies(rows.unit))
    controls = np.hstack(pieces)
    periods = dummies(rows.week) if time_effects else np.zeros((len(rows), 0))

    def held_out(regressors, target, k):
        train = np.abs(fold - k) > 1
        root = np.sqrt(weight[train])[:, None]
        design = np.hstack([regressors, periods])[train] * root
        solution = np.linalg.lstsq(design, target[train] * root[:, 0], rcond=1e-10)[0]
        return solution[: regressors.shape[1]]

    def less_period_means(values):
        totals = weight @ periods
        return values - periods @ ((weight * values) @ periods / totals)

    prices, outcome = rows[treatments].to_numpy(), rows.y.to_numpy()
    technical = np.hstack([modifiers * price[:, None] for price in prices.T])
    price_errors, errors, slope = np.zeros(prices.shape), np.zeros(len(rows)), np.zeros(prices.shape)
    for k in range(10):
        here = fold == k
        for j, price in enumerate(prices.T):
            price_errors[here, j] = (price - controls @ held_out(controls, price, k))[here]
        both = np.hstack([technical, controls])
        solution = held_out(both, outcome, k)
        errors[here] = (outcome - both @ solution)[here]
        slope[here] = modifiers[here] @ solution[: technical.shape[1]].reshape(len(treatments), -1).T
    price_errors = np.column_stack([less_period_means(column) for column in price_errors.T])
    outcome_residual = less_period_means(errors) + (price_errors * slope).sum(axis=1)
    regressors, target = (
        np.hstack([modifiers * column[:, None] for column in price_errors.T]),
        outcome_residual,
    )
    if time_effects:
        units = dummies(rows.unit) if unit_effects == "fixed" else np.zeros((len(rows), 0))
        plain = np.hstack([numbers, dummies(rows.season)])
        common = periods @ surprise_in_time_effects(prices, plain, units, periods, weight)
        regressors = np.hstack([regressors + modifiers * common[:, None], periods])
        target = outcome_residual + common * slope[:, 0]
    return rows, fold, weight, modifiers, price_errors, outcome_residual, sm.WLS(target, regressors, weight)


VARIANTS = {
    "plain": {},
    "by week": {"cluster": "time"},
    "by unit": {"cluster": "unit"},
    "by market": {"cluster": ["market"]},
    "slopes": {"slopes": True, "cluster": "time"},
    "pooled": {"unit_effects": "none", "continuous": ["size"]},
    "two-way effects": {"time_effects": True, "cluster": "time"},
    "time effects alone": {"time_effects": True, "unit_effects": "none"},
    "weights": {"weighted": True, "cluster": "time", "time_effects": True},
    "two treatments": {"treatments": ["p", "q"], "continuous": ["size"], "cluster": "unit"},
}


def compare(
    cluster="none",
    unit_effects="fixed",
    time_effects=False,
    slopes=False,
    weighted=False,
    treatments=("p",),
    continuous=(),
):
    frame = make_panel(1, units=60, periods=34, gaps=0.06)
    frame = frame.with_columns(
        q=pl.col("p") ** 2 / 4 + np.random.default_rng([0, 1]).normal(size=frame.height)
    )
    treatments, continuous = list(treatments), list(continuous)
    results = fit(
        frame,
        data={"weight": "w" if weighted else None},
        model={
            "treatment": treatments,
            "heterogeneity": ["group", *continuous],
            "controls": ["x", "z", "season", "x:season"],
            "unit_effects": unit_effects,
            "time_effects": time_effects,
            "group_slopes": slopes,
        },
        first_stage={"learner": "ols"},
        second_stage={"estimator": "ols"},
        inference={"cluster": cluster, "small_sample": False},
    )
    twin = dense_residuals(frame, unit_effects, time_effects, slopes, weighted, treatments, continuous)
    return results, treatments, *twin


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_residuals_estimates_and_errors_match(variant):
    results, treatments, rows, fold, weight, modifiers, price_errors, outcome, model = compare(**variant)
    residuals = results.residuals
    assert residuals["unit", "week"].rows() == list(zip(rows.unit, rows.week, strict=True))
    assert residuals["fold"].to_list() == fold.tolist()
    np.testing.assert_allclose(
        residuals[[f"{name}_residual" for name in treatments]], price_errors, atol=1e-8
    )
    np.testing.assert_allclose(residuals["y_residual"], outcome, atol=1e-8)

    cluster = variant.get("cluster", "none")
    if cluster == "none":
        reference = model.fit(cov_type="HC0")
    else:
        groups = rows[{"time": "week", "unit": "unit"}.get(str(cluster), "market")].to_numpy()
        reference = model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    table = results.coefficients
    beta, covariance = (
        reference.params[: table.height],
        reference.cov_params()[: table.height, : table.height],
    )
    np.testing.assert_allclose(table["estimate"], beta, atol=1e-8)
    np.testing.assert_allclose(table["ols"], beta, atol=1e-8)
    np.testing.assert_allclose(table["std_error"], np.sqrt(covariance.diagonal()), rtol=1e-8)
    np.testing.assert_allclose(
        table["ci_high"], beta + stats.norm.ppf(0.975) * np.sqrt(covariance.diagonal())
    )

    members = np.column_stack([np.ones(len(rows)), dummies(rows.group)]) * weight[:, None]
    means = np.kron(np.eye(len(treatments)), members.T @ modifiers / members.sum(axis=0)[:, None])
    np.testing.assert_allclose(results.effects["estimate"], means @ beta, atol=1e-8)
    np.testing.assert_allclose(
        results.effects["std_error"], np.sqrt(np.diag(means @ covariance @ means.T)), rtol=1e-8
    )


@pytest.mark.parametrize("columns", [["unit", "week"], ["market", "week"]])
def test_two_way_errors_match_statsmodels(columns):
    frame = make_panel(2, units=80, periods=40, gaps=0.05)
    results = fit(
        frame,
        model={"heterogeneity": []},
        second_stage={"estimator": "ols"},
        inference={"cluster": columns, "small_sample": False},
    )
    rows = results.residuals.join(frame, on=["unit", "week"]).to_pandas()
    options = {"groups": rows[columns].to_numpy(), "use_correction": False}
    reference = sm.OLS(rows.y_residual, rows.p_residual).fit(cov_type="cluster", cov_kwds=options)
    np.testing.assert_allclose(results.coefficients["std_error"], reference.bse, rtol=1e-8)


@pytest.mark.parametrize("method", ["inverse", "ridge", "clime"])
def test_debiasing_follows_the_papers_formulas(method):
    from orthopanel.solvers import clime

    frame = make_panel(3)
    results = fit(
        frame,
        second_stage={"penalty": {"constant": 3}, "standardize": False, "penalize_all": True},
        debias={"method": method, "penalty": {"value": 0.05}, "standardize": False, "rescale": False},
        inference={"cluster": "none", "small_sample": False},
    )
    rows = results.residuals.join(frame, on=["unit", "week"]).to_pandas()
    v = (
        np.column_stack([np.ones(len(rows)), dummies(rows.group)[:, 1:]])
        * rows.p_residual.to_numpy()[:, None]
    )
    n, lasso = len(rows), results.coefficients["lasso"].to_numpy()
    gram, errors = v.T @ v / n, rows.y_residual.to_numpy() - v @ lasso
    # The optimality conditions of mean square + λ‖β‖₁.
    slope, penalty = 2 * v.T @ errors / n, 3 * np.sqrt(np.log(4) / n)
    np.testing.assert_allclose(slope[lasso != 0], penalty * np.sign(lasso[lasso != 0]))
    assert (lasso == 0).any() and (np.abs(slope) <= penalty + 1e-9).all()
    omega = {
        "inverse": np.linalg.inv(gram),
        "ridge": np.linalg.inv(gram + 0.05 * np.eye(4)),
        "clime": clime(gram, 0.05).T,
    }[method]
    np.testing.assert_allclose(results.coefficients["estimate"], lasso + omega @ v.T @ errors / n, atol=1e-8)
    scores = v * errors[:, None] @ omega.T / n
    np.testing.assert_allclose(results.coefficients["std_error"], np.sqrt((scores**2).sum(axis=0)))


def test_fold_correction_equals_its_matrix_definition():
    counts = np.array([[3, 2, 0, 4, 1, 2], [1, 1, 1, 1, 1, 1], [0, 2, 2, 0, 3, 0]], dtype=float)
    trains = np.abs(np.subtract.outer(np.arange(6), np.arange(6))) > 1
    whole = diagonal = 0.0
    for unit in counts:
        block = np.repeat(np.arange(6), unit.astype(int))
        uses = trains[np.ix_(block, block)]
        a = np.eye(len(block)) - uses / uses.sum(axis=1, keepdims=True)
        whole += ((a @ a.T) ** 2).sum()
        diagonal += (np.diag(a @ a.T) ** 2).sum()
    assert shared_effects_inflation(counts, trains) == pytest.approx(whole / diagonal)
